// One rank of the checkpoint benchmark, with its share of a sharded state of the given number of MiB.
import { Checkpoints, runElastic } from "@tsrun/elastic/worker";
import { median } from "../support.js";

const TENSORS = 64;
const REPEATS = 3;
const [folder, mebibytes] = [process.argv[2]!, Number(process.argv[3])];
const size = (mebibytes * 2 ** 20) / Float32Array.BYTES_PER_ELEMENT / TENSORS;
const [rank, worldSize] = [Number(process.env.RANK), Number(process.env.WORLD_SIZE)];
const range = { start: Math.floor((size * rank) / worldSize), end: Math.floor((size * (rank + 1)) / worldSize) };
const shards = Array.from({ length: TENSORS }, () => new Float32Array(range.end - range.start).fill(rank + 1));

const shardedStateDict = () => ({
  tensors: Object.fromEntries(shards.map((data, index) => [index, { data, shape: [size], start: range.start }])),
  values: {},
});
const state = {
  model: {
    stateDict: shardedStateDict,
    shardedStateDict,
    shardRange: () => range,
    loadStateDict({ tensors }: ReturnType<typeof shardedStateDict>) {
      for (const [index, data] of shards.entries()) data.set(tensors[index]!.data);
    },
  },
};

await runElastic(state, async ({ group, commit }) => {
  const checkpoints = new Checkpoints(folder, { keepLast: 1 });
  const times = new Map<string, number[]>();
  const time = async (name: string, work: () => unknown): Promise<void> => {
    await group.barrier();
    const start = performance.now();
    await work();
    await group.barrier();
    times.set(name, [...(times.get(name) ?? []), performance.now() - start]);
  };
  for (let step = 0; step < 2 * REPEATS; step += 2) {
    await time("Copying the state into new arrays", () => shards.map((data) => data.slice()));
    await time("The stall of a background save", () => checkpoints.save(state, { step, group, background: true }));
    await checkpoints.flush();
    await time("A save that training waits for", () => checkpoints.save(state, { step: step + 1, group }));
    await time("A restore", () => checkpoints.restore(state, { group }));
    await time("A commit, with its backup on another rank", commit);
  }
  if (rank === 0) console.log(JSON.stringify(Array.from(times, ([name, all]) => [name, median(all)])));
});
