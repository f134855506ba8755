import { constants } from "node:os";

/** Linux numbers them from here, but the C library keeps the first two for itself. */
export const FIRST_REALTIME_SIGNAL = 32;
const SIGRTMIN = 34;

/** As `kill -l` takes it. Node has no names for these. */
export function nameOfRealtimeSignal(signal: number): string {
  const offset = signal - SIGRTMIN;
  return offset === 0 ? "SIGRTMIN" : `SIGRTMIN${offset > 0 ? "+" : ""}${offset}`;
}

export function numberOfSignal(name: string | undefined): number | undefined {
  const realtime = /^SIGRTMIN([+-]\d\d?)?$/.exec(name ?? "");
  if (realtime) return SIGRTMIN + Number(realtime[1] ?? 0);
  return Object.entries(constants.signals).find(([known]) => known === name)?.[1];
}
