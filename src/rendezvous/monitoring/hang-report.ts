import { formatSeconds } from "../../common/deadline.js";
import { countOf, listOf } from "../../common/wording.js";
import { MAX_TEXT_LENGTH } from "../schema-parts.js";
import type { Verdict } from "./culprit.js";
import type { Call } from "./telemetry.js";
import { findMismatch, type Suspect } from "./wait-graph.js";

const CALLS_SHOWN = 3;
const LINES_OF_RANKS = 16;
const CULPRITS_WITH_STACKS = 2;

const seconds = (milliseconds: number): string => formatSeconds(Math.round(milliseconds / 100) * 100);
const ranksOf = (ranks: readonly Suspect[]): string =>
  `${ranks.length === 1 ? "rank" : "ranks"} ${listOf(ranks.map(({ rank }) => rank).sort((a, b) => a - b))}`;

/**
 * What follows the line that names the culprit: why it is the one, where it is, and what every rank last did.
 * There is no `timeoutMs` if it was PyTorch's own timeout that ran out.
 */
export function writeHangReport(verdict: Verdict, ranks: readonly Suspect[], timeoutMs: number | undefined): string {
  const { culprits } = verdict;
  const { rank, quietMs, exit } = culprits[0]!;
  const limit = timeoutMs === undefined ? "until PyTorch timed out" : `(--hang-timeout ${timeoutMs / 1000})`;
  const what = exit === "finished" ? "exited early" : `made no progress for ${seconds(quietMs)} ${limit}`;
  const blamed = new Set(culprits);
  const others = ranks.filter((rank) => !blamed.has(rank));
  const lines = [
    `rank ${rank} ${what}${explain(verdict, others)}`,
    ...(verdict.basis === "mismatch" ? describeMismatch(ranks) : []),
    ...culprits.slice(0, CULPRITS_WITH_STACKS).flatMap(whereabouts),
    "what each rank was last seen doing:",
    ...describeRanks([...culprits, ...others]),
  ];
  return lines.join("\n").slice(0, MAX_TEXT_LENGTH);
}

function explain({ basis, culprits }: Verdict, others: readonly Suspect[]): string {
  const likewise = culprits.length > 1 ? `; the same goes for ${ranksOf(culprits.slice(1))}` : "";
  const waiting = others.filter(({ pendingMs }) => pendingMs !== undefined);
  if (basis === "stopped") return `: it was stopped by a signal or a debugger${likewise}`;
  if (basis === "awaited") return `, and kept ${ranksOf(waiting)} waiting${likewise}`;
  if (basis === "mismatch") return ": the ranks disagree on a call, and must all make the same calls in one order";
  if (basis === "deadlock") return `: ${ranksOf(culprits)} wait for one another; make their calls in one order`;
  if (others.every(({ exit }) => exit)) return "";
  if (basis === "outlier") return "; it is the likely cause, as it is not occupied as the others are";
  if (culprits[0]!.pendingMs !== undefined) return "; every rank is in a call that cannot finish, so check the network";
  return "; of the ranks in no collective it has been silent the longest, but it may be waiting for another";
}

function describeMismatch(ranks: readonly Suspect[]): string[] {
  const parties = (findMismatch(ranks) ?? []).slice(0, LINES_OF_RANKS);
  return parties.map(
    ({ call, ranks }) => `    ${ranksOf(ranks)} called ${describeCall({ ...call, isPending: false })}`,
  );
}

function whereabouts({ rank, mainThread }: Suspect): string[] {
  if (!mainThread) return [];
  const { state, stack, resources } = mainThread;
  const frames = stack === "" ? [] : stack.split("\n").map((frame) => `    ${frame.trim()}`);
  if (state === "python") return [`rank ${rank}'s Python stack:`, ...frames];
  if (state === "busy") return [`rank ${rank} is running:`, ...frames];
  const doing =
    state === "idle"
      ? `is idle, awaiting something that has not come${resources && ` (still open: ${resources})`}`
      : "is blocked in native code, such as a kernel, a synchronous read or a child process";
  return [`rank ${rank} ${doing}${frames.length > 0 ? "; it made a recent collective:" : ""}`, ...frames];
}

/** Ranks that did the same share a line. */
function describeRanks(ranks: readonly Suspect[]): string[] {
  const alike = new Map<string, Suspect[]>();
  for (const rank of ranks) {
    const calls = rank.calls.slice(-CALLS_SHOWN).map(describeCall).join(", ");
    const count = rank.callCount ? countOf(rank.callCount, "collective") : "no collectives";
    const doing = (calls || count + describeProcess(rank)) + (rank.exit ? `; then it ${rank.exit}` : "");
    if (!alike.has(doing)) alike.set(doing, []);
    alike.get(doing)!.push(rank);
  }
  const lines = [...alike].slice(0, LINES_OF_RANKS).map(([doing, same]) => {
    const hosts = listOf([...new Set(same.map(({ host }) => host))]);
    const quietMs = Math.min(...same.map((rank) => rank.quietMs));
    return `    ${ranksOf(same)} (${hosts}), quiet for ${seconds(quietMs)}: ${doing}`;
  });
  return alike.size > LINES_OF_RANKS ? [...lines, `    and ${alike.size - LINES_OF_RANKS} more lines`] : lines;
}

function describeCall({ group, sequence, peer, label, isPending }: Call): string {
  const place = sequence === undefined ? "" : `#${sequence} `;
  const partner = peer === undefined ? "" : ` with rank ${peer}`;
  return `${place}${label}${partner}${group && ` in subgroup ${group}`}${isPending ? " (waiting)" : ""}`;
}

export function describeProcess({ process }: Suspect): string {
  return process ? `; process ${process.state}${process.waitChannel && ` in ${process.waitChannel}`}` : "";
}
