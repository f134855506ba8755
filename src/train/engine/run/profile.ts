// Records what ran when, in the Trace Event format that Perfetto and chrome://tracing open.
import { open } from "node:fs/promises";

export type Track = "operators" | "host" | "collectives" | "optimizer";

interface Span {
  name: string;
  track: Track;
  /** Microseconds on the monotonic clock, which all processes of a host share. */
  start: number;
  end: number;
  /** The same on the thread's CPU clock, which stands still while another process has the core. */
  cpu?: { start: number; end: number };
  details?: Record<string, string>;
}

/** Later ones are left out, and counted. */
const MAX_SPANS = 500_000;

const recordings = new Set<{ spans: Span[]; dropped: number }>();

export function isProfiling(): boolean {
  return recordings.size > 0;
}

export function microseconds(): number {
  return Number(process.hrtime.bigint()) / 1000;
}

export function addSpan(span: Span): void {
  for (const recording of recordings) {
    if (recording.spans.length < MAX_SPANS) recording.spans.push(span);
    else recording.dropped++;
  }
}

/** Calls `work`. If a profile is being recorded, it shows there, until it returns or the promise that it gives settles. */
export function span<T>(name: string, track: Track, work: () => T): T {
  if (!isProfiling()) return work();
  const start = microseconds();
  const finish = (): void => addSpan({ name, track, start, end: microseconds() });
  const result = work();
  if (result instanceof Promise) result.then(finish, finish);
  else finish();
  return result;
}

/** Spans that overlap go on rows of their own, since a row can show them only nested. */
function toEvents(spans: readonly Span[], rank: number): object[] {
  const events: object[] = [{ ph: "M", name: "process_name", pid: rank, args: { name: `rank ${rank}` } }];
  const rows: { track: Track; busyUntil: number }[] = [];
  for (const { name, track, start, end, cpu, details } of spans.toSorted((a, b) => a.start - b.start)) {
    let row = rows.findIndex((each) => each.track === track && each.busyUntil <= start);
    if (row < 0) {
      row = rows.push({ track, busyUntil: end }) - 1;
      events.push({ ph: "M", name: "thread_name", pid: rank, tid: row + 1, args: { name: track } });
    }
    rows[row]!.busyUntil = end;
    const times = { ts: start, dur: end - start, ...(cpu && { tts: cpu.start, tdur: cpu.end - cpu.start }) };
    events.push({ ph: "X", name, cat: track, pid: rank, tid: row + 1, ...times, args: details });
  }
  return events;
}

/** Runs `body`, and writes what this process's programs did meanwhile to `path`, even if `body` fails. */
export async function recordProfile<T>(path: string, body: () => Promise<T>, { rank = 0 } = {}): Promise<T> {
  // Opened first, so that a wrong path costs no training.
  const file = await open(path, "w");
  const recording = { spans: [], dropped: 0 };
  recordings.add(recording);
  try {
    return await body();
  } finally {
    recordings.delete(recording);
    const profile = { traceEvents: toEvents(recording.spans, rank), otherData: { droppedSpans: recording.dropped } };
    await file.writeFile(JSON.stringify(profile)).finally(() => file.close());
  }
}
