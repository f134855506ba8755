import { expect, test, vi } from "vitest";
import { assignBackups, Backups } from "../../../src/worker/elastic/backups.js";
import { chooseCommit } from "../../../src/worker/elastic/choose-commit.js";
import { Committer } from "../../../src/worker/elastic/committer.js";
import { Disk } from "../../../src/worker/elastic/disk.js";
import { History } from "../../../src/worker/elastic/history.js";
import { Requests } from "../../../src/worker/elastic/requests.js";
import { takeSnapshot } from "../../../src/worker/elastic/snapshot.js";
import { Checkpoints } from "../../../src/worker/index.js";
import { onRanks } from "../../support/rank-groups.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { scratchFolder } from "../../support/scratch.js";
import { ShardedWeights } from "../checkpoints/fixtures/sharded-weights.js";
import { warnings } from "../checkpoints/support.js";
import { savedSteps } from "./support.js";

/** A process of a job, without the process. */
function newWorker(folder, over) {
  const state = { model: new ShardedWeights([11, 2, 1], { over }), whole: new Int32Array(2) };
  const disk = folder && new Disk(new Checkpoints(folder), state, 2);
  return { state, disk, history: new History(state, disk), resolved: 0 };
}

let generation = 0;

/** Agrees, then makes `commits` commits. `disturb` may wrap a rank's group. Gives each rank's error, if any. */
async function runGeneration(workers, commits, disturb = (group) => group) {
  generation++;
  const groups = await openGroups(workers.length, () => ({ TSRUN_GENERATION: String(generation) }));
  const errors = await onEach(groups, async (plain, rank) => {
    const [group, worker, requests] = [disturb(plain), workers[rank], new Requests(undefined)];
    const { state, history, disk } = worker;
    requests.close();
    try {
      await history.agree(group);
      expect([state.model.version, state.model.isWhole, state.whole[0]]).toEqual([history.count, true, history.count]);
      const committer = new Committer(group, history, requests, disk);
      for (let made = 0; made < commits; made++) {
        state.model.fill(++state.whole[0]);
        await committer.commit();
        worker.resolved = history.count;
      }
    } catch (error) {
      plain.abort(error);
      if (error.name === "AssertionError") throw error;
      return error;
    } finally {
      // As a step that updates in place would leave it.
      for (const { data } of state.model.shards) data.fill(-1);
      state.whole.fill(-1);
      await disk?.close(false);
    }
  });
  await onEach(groups, (group) => group.close());
  return errors;
}

/** Has the group end as `rank` is about to make its call number `fatal`, or with `isAfter`, just as that call ends. */
function failAt(rank, fatal, isAfter, isCounted = () => true) {
  let calls = 0;
  const wrap =
    (group) =>
    (name) =>
    async (...args) => {
      if (!isCounted() || ++calls !== fatal) return group[name](...args);
      if (isAfter) await group[name](...args);
      group.abort(Object.assign(new Error("struck"), { name: "PeerError" }));
      return group.barrier();
    };
  const names = ["allReduce", "barrier", "broadcast", "broadcastObject", "allGatherObject", "send", "recv"];
  const disturb = (group) => {
    if (group.rank !== rank) return group;
    const wrapped = Object.fromEntries(names.map((name) => [name, wrap(group)(name)]));
    return { ...group, ...wrapped, abort: (reason) => group.abort(reason) };
  };
  return { disturb, hasStruck: () => calls >= fatal };
}

test.each([
  ["before", false],
  ["after", true],
])(
  "a fault %s any call of a resize or a commit, and the loss of any rank, costs no resolved commit",
  async (_, isAfter) => {
    let workers = [newWorker(), newWorker(), newWorker()];
    await runGeneration(workers, 1);
    for (let fatal = 1; ; fatal++) {
      const { disturb, hasStruck } = failAt(fatal % 2, fatal, isAfter);
      await runGeneration(workers.reverse(), 2, disturb);
      const resolved = Math.max(...workers.map((worker) => worker.resolved));
      // The rank that is lost is not always the one that saw the fault first.
      workers = [
        ...workers.toSpliced(fatal % 3, 1),
        ...Array.from({ length: 5 - workers.length - (fatal % 2) }, () => newWorker()),
      ];
      expect(await runGeneration(workers, 0)).toEqual(workers.map(() => undefined));
      expect([resolved, resolved + 1]).toContain(workers[0].history.count);
      if (!hasStruck()) return expect(fatal).toBeGreaterThan(20);
    }
  },
);

test("survivors that are told to stop save the last resolved commit, whichever call of a commit was struck", async () => {
  for (let fatal = 1; ; fatal++) {
    const folder = scratchFolder();
    const workers = [0, 1, 2].map(() => newWorker(folder));
    await runGeneration(workers, 0);
    // Calls are counted from the start of the first commit.
    const { disturb, hasStruck } = failAt(0, fatal, true, () => workers[0].state.whole[0] === 1);
    await runGeneration(workers, 1, disturb);
    const accepted = Math.max(...workers.map(({ history }) => history.count));
    for (const { history } of [workers[0], workers[2]]) await history.saveAlone();
    const saved = await new Checkpoints(folder).restore({});
    expect(saved?.step ?? 0).toBeGreaterThanOrEqual(accepted);
    if (!hasStruck()) return expect(accepted).toBe(1);
  }
});

test("a periodic save that a fault cuts short is made up for at the next commit", async () => {
  const folder = scratchFolder();
  const workers = [newWorker(folder), newWorker(folder)];
  await runGeneration(workers, 1);
  const warned = warnings();
  const groups = [];
  const { folder: shared } = new Checkpoints(folder);
  const strike = () => groups[0].abort(Object.assign(new Error("struck"), { name: "PeerError" }));
  vi.spyOn(shared, "sweep").mockImplementationOnce(async () => strike());
  await runGeneration(workers, 1, (group) => groups.push(group) && group);
  expect([warned(), savedSteps(folder)]).toEqual([expect.stringContaining("was cut short"), []]);
  await runGeneration([workers[1], newWorker(folder)], 3);
  expect(savedSteps(folder)).toEqual([3, 4]);
});

test("losing both copies of a shard goes back to the checkpoint, or is an error without one", async () => {
  const warned = warnings();
  for (const folder of [scratchFolder(), undefined]) {
    const workers = [0, 1, 2].map(() => newWorker(folder));
    await runGeneration(workers, 3);
    const [error] = await runGeneration([workers[2], newWorker(folder)], 0);
    if (folder) expect([error, workers[2].history.count]).toEqual([undefined, 2]);
    else expect(error.message).toMatch(/both copies of the elements 0 to 4 of model\.w0 were lost.* no checkpoint/);
  }
  expect(warned()).toMatch(/commit 3 is gone; going back to commit 2$/);
});

test("replicas stand in for backups, so a whole replica may be lost", async () => {
  const workers = [0, 1, 2, 3].map(() => newWorker(undefined, 2));
  await runGeneration(workers, 2);
  expect(await runGeneration([newWorker(undefined, 2), workers[3], workers[0]], 0)).toEqual(Array(3).fill(undefined));
  expect(workers[0].history.count).toBe(2);
});

test("a survivor's old commit loses to a later checkpoint, and its later commit beats an old one", async () => {
  const folder = scratchFolder();
  const [frozen, other] = [newWorker(folder), newWorker(folder)];
  await runGeneration([frozen, other], 1);
  await runGeneration([other], 4);
  await runGeneration([frozen], 0);
  expect(frozen.history.count).toBe(4);
  await runGeneration([frozen, other], 0);
  expect(frozen.history.count).toBe(5);

  await new Checkpoints(folder).save({ savedByHand: true }, { step: 1000 });
  expect([await runGeneration([other], 0), other.history.count]).toEqual([[undefined], 5]);
});

test.each([1, 1000])("a checkpoint that the script saved as step %d counts by the commits behind it", async (step) => {
  const folder = scratchFolder();
  const [frozen, other] = [newWorker(folder), newWorker(folder)];
  const entered = (worker) =>
    onRanks(1, async (group) => {
      await worker.history.agree(group);
      await worker.disk.close(false);
      return worker.state.model.version;
    });
  const saveByHand = () =>
    onRanks(1, async (group) => {
      await other.history.agree(group);
      await new Checkpoints(folder).save(other.state, { step, group });
    });
  warnings();
  await runGeneration([frozen, other], 2);
  await runGeneration([other], 1);
  await saveByHand();
  expect([await entered(frozen), await entered(newWorker(folder))]).toEqual([[3], [3]]);
  await runGeneration([other], 1);
  expect(await entered(newWorker(folder))).toEqual([4]);
  await runGeneration([other], 1);
  expect(await entered(other)).toEqual([5]);
});

test("an array with several names is copied and backed up once, until the names part ways", async () => {
  const tied = { data: Float32Array.of(1, 2), shape: [4], start: 0 };
  const first = takeSnapshot({ tensors: { a: tied, b: tied }, values: {} });
  expect([first.tensors.a.data === first.tensors.b.data, first.tensors.a.data === tied.data]).toEqual([true, false]);
  const parted = { a: tied, b: { ...tied, data: Float32Array.of(3, 4) } };
  expect(takeSnapshot({ tensors: parted, values: {} }, first).tensors).toEqual(parted);
  await onRanks(2, async (group) => {
    const backups = new Backups(group);
    const exchange = (tensors) => backups.prepare({ tensors }).then(() => backups.exchange({ tensors }));
    const ofRank = (rank) => ({ data: Float32Array.of(rank, 7), shape: [4], start: 2 * rank });
    const [own, other] = [ofRank(group.rank), ofRank(1 - group.rank)];
    const { a, b } = Object.fromEntries(await exchange({ a: own, b: own }));
    expect([a, a.data === b.data, backups.bytes]).toEqual([other, true, 2 * other.data.byteLength]);
    const changed = await exchange({ a: own, b: { ...own, data: Float32Array.of(8, 9) } });
    expect(Object.fromEntries(changed)).toEqual({ a: other, b: { ...other, data: Float32Array.of(8, 9) } });
  });
});

test("the commit with the most work wins, then the later generation's", () => {
  const rootOf = (...ids) => {
    const ranks = ids.map((id) => ({ accepted: id && { id: { serial: 0, ...id }, sharded: [] }, shards: [] }));
    return chooseCommit(ranks).choice?.root;
  };
  expect(rootOf(undefined, undefined)).toBeUndefined();
  expect(rootOf(undefined, { generation: 3, count: 7 }, { generation: 1, count: 183 })).toBe(2);
  expect(rootOf({ generation: 1, count: 8 }, { generation: 3, count: 8 })).toBe(1);
});

test.each([
  ["aaa", "012", [1, 2, 0]],
  ["aabb", "0123", [2, 3, 0, 1]],
  ["aaab", "0123", [3, 3, 3, 0]],
  ["abab", "0101", [1, 0, 3, 2]],
  ["aabb", "0101", Array(4).fill(undefined)],
  ["a", "0", [undefined]],
])("on the nodes %s, the shards %s are backed up on the ranks %j", (nodes, shards, holders) => {
  expect(assignBackups([...nodes].map((node, rank) => ({ node, shards: [shards[rank]] })))).toEqual(holders);
});
