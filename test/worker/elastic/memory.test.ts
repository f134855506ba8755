import { expect, test } from "vitest";
import { History } from "../../../src/worker/elastic/history.js";
import { Checkpoints, runElastic } from "../../../src/worker/index.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { scratchFolder } from "../../support/scratch.js";
import { ShardedWeights } from "../checkpoints/fixtures/sharded-weights.js";
import { leaveRoomFor } from "../checkpoints/support.js";
import { savedSteps } from "./support.js";

const MIB = 2 ** 20;

test("a rank without room for its copies says how much they take", async () => {
  leaveRoomFor(20 * MIB);
  const error = "runElastic needs 48 MiB on this rank for its copies of the last commit, and there is no room";
  await onEach(await openGroups(2), async (group) => {
    const history = new History({ model: new ShardedWeights([8 * MIB]) }, undefined);
    await expect(history.agree(group)).rejects.toThrow(error);
  });
});

test("a worker that runs out of memory saves the last commit, since all the others may have run out too", async () => {
  const folder = scratchFolder();
  const body = async ({ state, commit }) => {
    for (state.step = 1; state.step <= 3; state.step++) await commit();
    throw Object.assign(new Error("no room"), { name: "OutOfMemoryError" });
  };
  await expect(runElastic({ step: 0 }, body, { checkpoints: new Checkpoints(folder) })).rejects.toThrow("no room");
  const state = { step: 0 };
  await new Checkpoints(folder).restore(state);
  expect([savedSteps(folder), state.step]).toEqual([[3], 3]);
});
