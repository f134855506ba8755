import { deferred } from "../../common/deadline.js";

/**
 * Keeps calls in the order in which they were made. A call on objects takes two exchanges, and a later call that slipped
 * between them on some ranks only would be a mismatch.
 */
export class CallOrder {
  #waiting = 0;
  #lastStarted: Promise<unknown> = Promise.resolve();
  #lastSettled: Promise<unknown> = Promise.resolve();

  /** Whether a call may simply start. */
  get isFree(): boolean {
    return this.#waiting === 0;
  }

  get drained(): Promise<unknown> {
    return this.#lastSettled;
  }

  /** Later calls start once this one has started or, if it is `exclusive`, once it has settled. */
  enqueue<T>(start: () => Promise<T>, { exclusive }: { exclusive: boolean }): Promise<T> {
    this.#waiting++;
    const turn = this.#lastStarted;
    const work = turn.then(start);
    const { promise, resolve, reject } = deferred<T>();
    this.#lastStarted = exclusive ? work.catch(() => {}) : turn.then(() => {});
    this.#lastSettled = Promise.allSettled([work, this.#lastSettled]).then(([outcome]) => {
      this.#waiting--;
      if (outcome.status === "fulfilled") resolve(outcome.value);
      else reject(outcome.reason);
    });
    // As on a stream: one fault rejects every call in flight, while only one of them may be awaited.
    promise.catch(() => {});
    return promise;
  }
}
