// Node has no names for real-time signals, and reports a child that died of one as having exited with 0. Only /proc
// knows better, and only until libuv reaps the child. libuv's handler of SIGCHLD writes to a pipe, and each turn of the
// event loop reads that pipe last. So a watcher on the pipe is called while the child is still there to be looked at.
import { type FSWatcher, readdirSync, readlinkSync, watch } from "node:fs";
import { orNothing } from "../../common/errors.js";
import { FIRST_REALTIME_SIGNAL, nameOfRealtimeSignal } from "../../common/signals.js";
import { statFields } from "./process-tree.js";

const DESCRIPTORS = "/proc/self/fd";
const EXIT_STATUS_FIELD = 52;

const watched = new Set<RealtimeSignalWatch>();
let watchers: FSWatcher[] = [];

/** Tells whether a child of this process died of a real-time signal. */
export class RealtimeSignalWatch {
  #signal: string | undefined;

  /** Make it before the child, which may die at once. */
  constructor(private readonly pid: () => number | undefined) {
    if (watched.size === 0) watchers = ownPipes().flatMap((path) => orNothing(() => watchPipe(path)) ?? []);
    watched.add(this);
  }

  /** Call it also when one of the child's pipes closes, which comes first too, and needs no watcher. */
  look(): void {
    const pid = this.pid();
    if (pid === undefined || !watched.has(this)) return;
    const signal = Number(statFields(pid)?.(EXIT_STATUS_FIELD)) & 0x7f;
    if (signal >= FIRST_REALTIME_SIGNAL) this.#signal = nameOfRealtimeSignal(signal);
  }

  /** Call it when Node reports the exit, or the child could not be started. */
  finish(): string | undefined {
    watched.delete(this);
    if (watched.size === 0) for (const watcher of watchers.splice(0)) watcher.close();
    return this.#signal;
  }
}

function watchPipe(path: string): FSWatcher {
  const lookAtAll = (): void => {
    for (const child of watched) child.look();
  };
  return watch(path, { persistent: false }, lookAtAll).on("error", () => {});
}

/** The pipes of which this process holds both ends. */
function ownPipes(): string[] {
  const seen = new Set<string>();
  const paths = (orNothing(() => readdirSync(DESCRIPTORS)) ?? []).map((fd) => `${DESCRIPTORS}/${fd}`);
  return paths.filter((path) => {
    const target = orNothing(() => readlinkSync(path)) ?? "";
    const isSecondEnd = target.startsWith("pipe:") && seen.has(target);
    seen.add(target);
    return isSecondEnd;
  });
}
