// How figures are written, in the terminal and on the page alike.
import type { Metrics, NodeStatus } from "./job-status.js";

export function formatDuration(milliseconds: number): string {
  const seconds = Math.max(Math.round(milliseconds / 1000), 0);
  if (seconds < 120) return `${seconds} s`;
  const minutes = Math.floor(seconds / 60);
  return minutes < 120 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function formatMetric(value: Metrics[string]): string {
  if (typeof value === "string") return value;
  const size = Math.abs(value);
  if (size >= 1e12 || (size < 1e-4 && size > 0)) return value.toExponential(2);
  return size >= 1000 ? Math.round(value).toLocaleString("en-US") : String(Number(value.toPrecision(4)));
}

export function formatNodeState(state: NodeStatus["state"]): string {
  return state === "setAside" ? "set aside" : state;
}

export function formatShare(share: number | null): string {
  return share === null ? "" : `${Math.round(share * 100)}%`;
}

export function formatRange(first: number, last: number): string {
  return first === last ? `${first}` : `${first}-${last}`;
}
