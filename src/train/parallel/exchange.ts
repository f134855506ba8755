import type { ProcessGroup } from "../../worker/process-group.js";
import type { Bucket } from "./gradients.js";
import type { GradientHook } from "./hooks/hook.js";

/** Waits for all, so that none is still writing to an array when the first failure is thrown. */
export async function allSettled(calls: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(calls)) if (outcome.status === "rejected") throw outcome.reason;
}

export interface ExchangeSettings {
  group: ProcessGroup | undefined;
  hook: GradientHook | undefined;
  lossScale: number;
  /** Start each bucket as soon as it is ready. */
  overlap: boolean;
}

/** Calls `fill`, which reports each bucket as it becomes ready, and reduces the buckets over the ranks. */
export async function exchangeBuckets<T>(
  buckets: readonly Bucket[],
  { group, hook, lossScale, overlap }: ExchangeSettings,
  fill: (onReady: (index: number) => void) => Promise<T>,
): Promise<T> {
  const reduce = async (index: number): Promise<void> => {
    const { values, parameters } = buckets[index]!;
    if (!hook) return group?.allReduce(values);
    return hook.reduce({ index, isLast: index === buckets.length - 1, values, parameters, lossScale }, group!);
  };
  const started: Promise<void>[] = [];
  const start = (index: number): void => {
    started.push(reduce(index));
    // Its failure is thrown below, but may come while the backward pass is still running.
    started.at(-1)!.catch(() => {});
  };

  let result: T;
  try {
    result = await fill(overlap ? start : () => {});
  } catch (error) {
    await Promise.allSettled(started);
    throw error;
  }
  await allSettled(started);
  for (let index = started.length; index < buckets.length; index++) await reduce(index);
  return result;
}
