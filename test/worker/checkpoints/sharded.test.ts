import { execFileSync } from "node:child_process";
import { readdirSync, rmSync, truncateSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { Checkpoints, loadCheckpoint, readSafetensors, writeSafetensors } from "../../../src/train/index.js";
import { planSave } from "../../../src/worker/checkpoints/save-plan.js";
import { describeWith } from "../../support/peers.js";
import { onRanks } from "../../support/rank-groups.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { scratchFolder } from "../../support/scratch.js";
import { ShardedWeights, valueAt } from "./fixtures/sharded-weights.js";
import { fixture, leaveRoomFor, warnings } from "./support.js";

const SIZES = [10, 1, 7];
/** Over the size from which a save goes to the background, and a rank's part to a thread. */
const LARGE = [9_000_001, 5];

const stateOf = (group, version = 0, { sizes = SIZES, over } = {}) => ({
  model: new ShardedWeights(sizes, { group, version, over }),
  counts: Int16Array.of(version, -1, 3),
});

function saveSteps(worldSize, folderOf, steps, options = {}) {
  return onRanks(worldSize, async (group) => {
    const checkpoints = new Checkpoints(folderOf(group.rank), options);
    for (const step of steps) await checkpoints.save(stateOf(group, step), { step, group });
  });
}

/** The version that every rank restored, having checked every element. */
async function restoredVersion(groups, folderOf, shape = {}) {
  const versions = await onEach(groups, async (group) => {
    const state = stateOf(group, -1, shape);
    await new Checkpoints(folderOf(group.rank)).restore(state, { group });
    expect([state.model.isWhole, state.counts[0]]).toEqual([true, state.model.version]);
    return state.model.version;
  });
  expect(new Set(versions).size).toBe(1);
  return versions[0];
}

test("what any world size saved, with any replicas, loads at any other", async () => {
  const jobs = await Promise.all([1, 2, 3, 4].map((worldSize) => openGroups(worldSize)));
  const layout = fc.record({ job: fc.nat(3), over: fc.constantFrom(1, 2, undefined) });
  const sizes = fc.array(fc.nat(12), { minLength: 1, maxLength: 4 });
  const property = fc.asyncProperty(sizes, layout, layout, async (sizes, from, to) => {
    const folder = scratchFolder();
    await onEach(jobs[from.job], (group) =>
      new Checkpoints(folder).save(stateOf(group, 5, { sizes, over: from.over }), { step: 5, group }),
    );
    expect(await restoredVersion(jobs[to.job], () => folder, { sizes, over: to.over })).toBe(5);
  });
  await fc.assert(property, { seed: 3, numRuns: 40 });
});

test("each element is written once, and the ranks share the work", () => {
  const tensor = (name, size) => ({ name, dtype: "F32", shape: [size] });
  const half = (rank) => ["a", "b"].map((name) => ({ name, start: 5 * (rank % 2), end: 5 * (rank % 2) + 5 }));
  const namesOf = (plan) => plan.extents.map((own) => own.map(({ name }) => name).join(""));
  const replicated = planSave([tensor("a", 10), tensor("b", 10), tensor("c", 3)], [0, 1, 2, 3].map(half));
  expect(namesOf(replicated)).toEqual(["ac", "a", "b", "b"]);
  const unsharded = (size) => planSave([tensor("a", size), tensor("b", size)], [[], []]);
  expect([namesOf(unsharded(2 ** 28)), namesOf(unsharded(2 ** 30))]).toEqual([
    ["ab", ""],
    ["a", "b"],
  ]);
});

test("retention counts folders and files alike, and saving a step again replaces it", async () => {
  const folder = scratchFolder();
  await saveSteps(1, () => folder, [1, 2]);
  await saveSteps(3, () => folder, [2, 3, 4]);
  await onRanks(2, (group) => new Checkpoints(folder).save(stateOf(group, 9), { step: 4, group }));
  expect(readdirSync(folder)).toEqual(["step-000000002", "step-000000003", "step-000000004"]);
  expect(readdirSync(join(folder, "step-000000004"))).toHaveLength(2);
  expect(await restoredVersion(await openGroups(2), () => folder)).toBe(9);
});

test("a NaN in one rank's shard keeps the checkpoint before it", async () => {
  const [folder, warned] = [scratchFolder(), warnings()];
  await onRanks(2, async (group) => {
    const [checkpoints, state] = [new Checkpoints(folder, { keepLast: 1 }), stateOf(group)];
    for (const step of [1, 2, 3]) {
      await checkpoints.save(state, { step, group });
      if (group.rank === 1) state.model.shards[2].data[0] = Number.NaN;
    }
  });
  expect(readdirSync(folder)).toEqual(["step-000000001", "step-000000003"]);
  expect(warned()).toMatch(/^tsrun: step 2 has NaN or an infinity in model\.w2;[^\n]*$/);
});

test.each([
  ["lost", (part) => rmSync(part), /a part is missing, with the elements 4 to 8 of model\.w0/],
  ["cut short", (part) => truncateSync(part, 300), /part-00001\..*: it is cut short/],
])("a checkpoint with one part %s is passed over, and takes no good one's place", async (_, spoil, message) => {
  const [folder, warned] = [scratchFolder(), warnings()];
  await saveSteps(3, () => folder, [1, 2]);
  const newest = join(folder, "step-000000002");
  spoil(join(newest, readdirSync(newest)[1]));
  expect(await restoredVersion(await openGroups(2), () => folder)).toBe(1);
  expect(warned()).toMatch(message);
  await expect(readSafetensors(newest)).rejects.toThrow(message);
  await saveSteps(3, () => folder, [3], { keepLast: 2 });
  expect(readdirSync(folder)).toHaveLength(3);
});

test("nodes that share no disk each keep and prune their own parts, and load them in any order", async () => {
  const disks = [scratchFolder(), scratchFolder()];
  await saveSteps(4, (rank) => disks[rank >> 1], [1, 2, 3, 3], { keepLast: 2 });
  for (const disk of disks) expect(readdirSync(disk)).toEqual(["step-000000002", "step-000000003"]);
  const [three, empty] = [await openGroups(3), scratchFolder()];
  expect(await restoredVersion(three, (rank) => [empty, disks[1], disks[0]][rank])).toBe(3);
  await expect(restoredVersion(three, () => disks[0])).rejects.toThrow(/only damaged.*all that saved must take part/s);
});

test("sharded state that is saved without its group is refused", async () => {
  const save = new Checkpoints(scratchFolder()).save(stateOf({ rank: 0, worldSize: 2 }), { step: 1 });
  await expect(save).rejects.toThrow(/no rank has the elements 5 to 10 of model\.w0; .* pass the `group`/);
});

test("a large state is read from its files as it is loaded, and what a Stateful keeps unread stays readable", async () => {
  const folder = scratchFolder();
  await onRanks(3, (group) => new Checkpoints(folder).save(stateOf(group, 2, { sizes: LARGE }), { step: 2, group }));
  await onRanks(2, async (group) => {
    const state = stateOf(group, 0, { sizes: LARGE });
    let kept = {};
    state.model.loadStateDict = ({ tensors }) => {
      expect(Object.getOwnPropertyDescriptor(tensors.w0, "data").get).toBeDefined();
      kept = tensors.w0;
    };
    await new Checkpoints(folder).restore(state, { group });
    const { start, end } = state.model.shardRange("w0", [LARGE[0]]);
    expect([kept.start, kept.data.length, kept.data.at(-1)]).toEqual([start, end - start, valueAt(2, 0, end - 1)]);
  });
});

describe("in the background", () => {
  test("the state is copied before save resolves, collectives go on meanwhile, and it exports to one file", async () => {
    const folder = scratchFolder();
    const path = join(folder, "step-000000007");
    await onRanks(2, async (group) => {
      const [checkpoints, state] = [new Checkpoints(folder), stateOf(group, 7, { sizes: LARGE })];
      expect(await checkpoints.save(state, { step: 7, group, background: true })).toMatchObject({ path });
      expect(readdirSync(folder)).not.toContain("step-000000007");
      state.model.shards[0].data.fill(0);
      await group.allReduce(new Float32Array(100));
      await checkpoints.flush();
      expect(readdirSync(path)).toHaveLength(2);
    });
    expect(await restoredVersion(await openGroups(3), () => folder, { sizes: LARGE })).toBe(7);
    const plain = join(scratchFolder(), "plain.safetensors");
    await writeSafetensors(plain, await readSafetensors(path));
    const { data } = (await readSafetensors(plain)).tensors["model.w0"];
    expect([data.length, data.findIndex((value, i) => value !== valueAt(7, 0, i))]).toEqual([LARGE[0], -1]);
    const state = stateOf({ rank: 0, worldSize: 1 }, 0, { sizes: LARGE });
    await loadCheckpoint(plain, state);
    expect([state.model.version, state.model.isWhole]).toEqual([7, true]);
  });

  test("closing the group waits for the parts", async () => {
    const folder = scratchFolder();
    await onRanks(2, async (group) => {
      await new Checkpoints(folder).save(stateOf(group, 1, { sizes: LARGE }), { step: 1, group, background: true });
      await group.close();
    });
    expect(readdirSync(folder)).toEqual(["step-000000001"]);
  });

  test("a host without room for all its ranks' copies writes at once", async () => {
    const [folder, warned] = [scratchFolder(), warnings()];
    leaveRoomFor(25e6);
    await onRanks(2, async (group) => {
      await new Checkpoints(folder).save(stateOf(group, 1, { sizes: LARGE }), { step: 1, group, background: true });
      expect(readdirSync(folder)).toContain("step-000000001");
    });
    expect(warned()).toMatch(/^tsrun: \S+ has no memory for a copy of the state, so training waits[^\n]*$/);
  });

  test("rank 0 finishes a plain file by itself, even after the group has closed", async () => {
    const folder = scratchFolder();
    await onRanks(2, async (group) => {
      const [checkpoints, weights] = [new Checkpoints(folder), new Float32Array(5_000_000).fill(1)];
      await checkpoints.save({ weights }, { step: 1, group, background: true });
      weights.fill(2);
      await group.close();
      await checkpoints.flush();
    });
    const state = { weights: null };
    await new Checkpoints(folder).restore(state);
    expect([state.weights.at(-1), readdirSync(folder)]).toEqual([1, ["step-000000001.safetensors"]]);
  });

  test("a save that a rank's death cuts short leaves no checkpoint, and the next save clears it away", async () => {
    const [folder, warned] = [scratchFolder(), warnings()];
    await onRanks(2, async (group) => {
      const checkpoints = new Checkpoints(folder);
      // This call comes once the parts are written, and before they are put in place.
      const die = async () => group.abort(new Error("killed"));
      if (group.rank === 1) vi.spyOn(checkpoints.folder, "confirmClaim").mockImplementationOnce(die);
      await checkpoints.save(stateOf(group, 1, { sizes: LARGE }), { step: 1, group, background: true });
      await expect(checkpoints.flush()).rejects.toThrow("killed");
    });
    expect(readdirSync(folder)).toEqual([expect.stringMatching(/\.partial$/)]);
    expect(warned()).toContain("was cut short");
    expect(await new Checkpoints(folder).restore({})).toBeUndefined();
    await saveSteps(2, () => folder, [2]);
    expect(readdirSync(folder)).toEqual(["step-000000002"]);
  });

  describeWith(["root"], "on a small file system", () => {
    test("one rank's full disk warns, rejects every flush, and leaves nothing on any disk", async () => {
      const [disks, warned] = [[scratchFolder(), scratchFolder()], warnings()];
      execFileSync("mount", ["-t", "tmpfs", "-o", "size=1m", "tsrun-test", disks[1]]);
      try {
        await onRanks(2, async (group) => {
          const checkpoints = new Checkpoints(disks[group.rank]);
          await checkpoints.save(stateOf(group, 1, { sizes: LARGE }), { step: 1, group, background: true });
          await expect(checkpoints.flush()).rejects.toMatchObject({ code: "ENOSPC" });
          await group.barrier();
        });
        expect(warned()).toMatch(/^tsrun: rank 1 .* could not save .*ENOSPC.*training goes on/);
        expect(disks.map((disk) => readdirSync(disk))).toEqual([[], []]);
      } finally {
        execFileSync("umount", [disks[1]]);
      }
    });
  });
});

test("a checkpoint of format version 2 loads", async () => {
  await onRanks(2, async (group) => {
    const state = stateOf(group);
    await loadCheckpoint(fixture("version-2"), state, { group });
    expect(state).toMatchObject({ model: { version: 4, isWhole: true }, counts: Int16Array.of(4, -1, 3), best: 1 / 0 });
  });
  const { tensors, values } = await readSafetensors(fixture("version-2"));
  expect([[...tensors["model.w1"].data], values.step, values.score]).toEqual([[4100], 40, 0.5]);
});
