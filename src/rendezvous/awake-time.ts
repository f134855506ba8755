// Time in which this process was able to run. A job that is suspended as a whole, by a scheduler or by SIGSTOP, wakes to
// find every deadline past, although no node has been any slower than the rest. So its timeouts count awake time.
import { MAX_TIMER_MS } from "../common/deadline.js";

const TICK_MS = 100;
/** Whatever a gap between two readings has beyond this was spent asleep. */
const LONGEST_GAP_MS = 3 * TICK_MS;
/** Longer than a busy machine keeps a process waiting. */
const SUSPENSION_MS = 1000;

let watchers = 0;
let ticker: NodeJS.Timeout | undefined;
let readAt = 0;
let asleepMs = 0;
let resumedAt = Number.NEGATIVE_INFINITY;

/** Only a ticking timer can tell being stopped from being idle. It ticks until every caller has called the result. */
export function watchForSuspension(): () => void {
  timeAsleep();
  if (watchers++ === 0) ticker = setInterval(timeAsleep, TICK_MS).unref();
  let isWatching = true;
  return () => {
    if (isWatching && --watchers === 0) clearInterval(ticker);
    isWatching = false;
  };
}

/** How long this process has been stopped for, in all, while that was being watched for. */
export function timeAsleep(): number {
  const now = performance.now();
  const gapMs = watchers > 0 ? now - readAt : 0;
  readAt = now;
  asleepMs += Math.max(gapMs - LONGEST_GAP_MS, 0);
  if (gapMs >= SUSPENSION_MS) resumedAt = now;
  return asleepMs;
}

/** Like `performance.now()`, but it stands still while the process is stopped. */
export function awakeNow(): number {
  const asleep = timeAsleep();
  return performance.now() - asleep;
}

/** Infinity if the process has never been suspended. */
export function timeSinceResumed(): number {
  timeAsleep();
  return performance.now() - resumedAt;
}

/** Calls back once, when `limitMs` of awake time have passed since it was made or last restarted. */
export class AwakeTimer {
  #startedAt = awakeNow();
  #timer: NodeJS.Timeout | undefined;
  #verdict: NodeJS.Immediate | undefined;

  constructor(
    private readonly limitMs: number,
    private readonly onTimeout: () => void,
  ) {
    this.#checkAfter(limitMs);
  }

  restart(): void {
    this.#startedAt = awakeNow();
  }

  stop(): void {
    clearImmediate(this.#verdict);
    clearTimeout(this.#timer);
  }

  #checkAfter(delayMs: number): void {
    // What would restart the timer may be waiting in a socket, and sockets are read before immediates run.
    const checkSoon = (): void => {
      this.#verdict = setImmediate(() => this.#check());
    };
    this.#timer = setTimeout(checkSoon, Math.min(Math.max(Math.ceil(delayMs), 0), MAX_TIMER_MS));
  }

  #check(): void {
    const leftMs = this.#startedAt + this.limitMs - awakeNow();
    if (leftMs > 0) this.#checkAfter(leftMs);
    else this.onTimeout();
  }
}
