// Weights change in place, so a program that ran meanwhile would see some from one step and some from the next.
// Programs that talk to other ranks take no part in this, since waiting for one could deadlock.
const readers = new Set<Promise<unknown>>();
const writers = new Set<Promise<unknown>>();

function listedIn<T>(list: Set<Promise<unknown>>, work: Promise<T>): Promise<T> {
  const listed = work.finally(() => list.delete(listed));
  list.add(listed);
  return listed;
}

/** Starts `run` once no change is waiting. */
export async function readingWeights<T>(run: () => Promise<T>): Promise<T> {
  while (writers.size > 0) await Promise.allSettled(writers);
  return listedIn(readers, run());
}

/** Calls `change`, which must not be async, once the programs that are running have ended. */
export async function changingWeights(change: () => void): Promise<void> {
  if (readers.size === 0) return change();
  return listedIn(writers, Promise.allSettled(readers).then(change));
}
