import { closeSync } from "node:fs";
import type { Values } from "../../process-group.js";
import type { Addon } from "../../transport/addon.js";
import { encodePlan, type Plan } from "../plans/plan.js";
import { COMPLETED, type Executor, newStatus, type Runner } from "./executor.js";

/** An event loop that takes longer than this to come round has other work, which turns would only delay. */
const BUSY_LOOP_MS = 0.15;

/** Runs plans in the addon: on this thread while its event loop is idle, and otherwise in the background. */
export class NativeExecutor implements Executor {
  readonly #addon: Addon;
  readonly #driver: unknown;
  readonly #onProgress: () => void;
  readonly #encoded = new WeakMap<Plan, Float64Array>();
  #nextTurn: NodeJS.Immediate | undefined;
  #askedAt = 0;
  /** What the last lap of the event loop since a submit was like. */
  #lastLap: "none" | "quick" | "slow" = "none";

  constructor(addon: Addon, onProgress: () => void) {
    this.#addon = addon;
    this.#onProgress = onProgress;
    this.#driver = addon.start(onProgress);
  }

  openRunner(size: number): Runner {
    const [addon, driver] = [this.#addon, this.#driver];
    const status = newStatus();
    const stream = addon.openStream(driver, status, size);
    let submitted = 0;
    return {
      status,
      attach: (peer, { connection, segment }) => {
        try {
          addon.attach(
            driver,
            stream,
            peer,
            connection.fd,
            segment?.fd ?? -1,
            segment?.ringBytes ?? 0,
            segment?.side ?? 0,
          );
        } finally {
          connection.close();
          if (segment) closeSync(segment.fd);
        }
      },
      submit: (plan, input, output) => {
        const isAmongOthers = addon.submit(driver, stream, this.#encode(plan), input, output);
        submitted = (submitted + 1) | 0;
        if (!isAmongOthers && Atomics.load(status, COMPLETED) === submitted) return;
        this.#lastLap = "none";
        this.#askForTurn();
      },
      close: () => addon.closeStream(driver, stream),
    };
  }

  /** Shrinking a buffer unmaps its end, pinned or not. */
  isSafeWith({ buffer }: Values): boolean {
    return this.#addon.pinsArrays
      ? !(buffer as { resizable?: boolean }).resizable
      : buffer instanceof SharedArrayBuffer;
  }

  close(): void {
    clearImmediate(this.#nextTurn);
    this.#addon.stop(this.#driver);
  }

  #encode(plan: Plan): Float64Array {
    let encoded = this.#encoded.get(plan);
    if (!encoded) {
      encoded = encodePlan(plan);
      this.#encoded.set(plan, encoded);
    }
    return encoded;
  }

  #askForTurn(): void {
    this.#askedAt = performance.now();
    this.#nextTurn ??= setImmediate(this.#takeTurn);
  }

  readonly #takeTurn = (): void => {
    this.#nextTurn = undefined;
    const isBusy = performance.now() - this.#askedAt > BUSY_LOOP_MS;
    // After two slow laps in a row, the event loop is busy, so the work is left to the background thread.
    // The first lap never sleeps: callbacks that were queued just after the call have not run yet.
    const goOn = isBusy ? this.#lastLap !== "slow" : this.#addon.takeTurn(this.#driver, this.#lastLap !== "none");
    this.#lastLap = isBusy ? "slow" : "quick";
    if (goOn) this.#askForTurn();
    this.#onProgress();
  };
}
