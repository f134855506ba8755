import { describe, expect, test } from "vitest";
import { withSchedulerDefaults } from "../../../src/launcher/schedulers/scheduler-defaults.js";
import { srunTask } from "../../deploy/support/srun-task.js";

const nodes = (min, max = min) => ({ nnodes: { min, max } });
const second = srunTask({ nodes: "127.0.0.[1-2]", node: 1 });
const crowded = srunTask({ nodes: "127.0.0.[1-2]", tasksPerNode: "2(x2)", tasks: 4, node: 1, rank: 3, localRank: 1 });
const azure = { MASTER_ADDR: "192.0.2.1", MASTER_PORT: "6105", WORLD_SIZE: "3", NODE_RANK: "2", LOCAL_RANK: "0" };
const mpirun = { OMPI_COMM_WORLD_RANK: "1", OMPI_COMM_WORLD_SIZE: "3", OMPI_COMM_WORLD_LOCAL_SIZE: "1" };

describe("under srun", () => {
  test("everything comes from the step", async () => {
    expect(await withSchedulerDefaults({}, second)).toMatchObject({
      ...nodes(2),
      nodeRank: 1,
      rdzvId: "slurm-4211.0",
      masterAddr: "127.0.0.1",
      masterPort: expect.any(Number),
      rdzvConf: { is_host: false },
      origin: "this is node 1 of 2, going by Slurm's step 4211.0",
    });
  });

  test("explicit options win", async () => {
    const given = {
      ...nodes(1, 4),
      nodeRank: 3,
      rdzvId: "x",
      masterAddr: "h",
      masterPort: 1,
      rdzvConf: { timeout: 1 },
    };
    expect(await withSchedulerDefaults(given, second)).toEqual(given);
  });

  test("a step that joins a larger job elsewhere claims no node rank, and looks up no host", async () => {
    const given = { ...nodes(1, 4), rdzvEndpoint: "server" };
    expect(await withSchedulerDefaults(given, srunTask())).toEqual({ ...given, rdzvId: "slurm-4211.0", rdzvConf: {} });
  });

  test.each([
    { ...nodes(2), masterAddr: "head" },
    { ...nodes(1, 2), rdzvEndpoint: "head" },
  ])("one step for each node makes one job of them, with %j", async (given) => {
    const step = (SLURM_STEP_ID) => ({ ...srunTask({ nodes: "n1", tasksPerNode: "1", tasks: 1 }), SLURM_STEP_ID });
    const [first, second] = await Promise.all(["0", "1"].map((id) => withSchedulerDefaults(given, step(id))));
    expect(first).toEqual(second);
    expect(first.rdzvId).toBe("slurm-4211");
    expect(first).not.toHaveProperty("nodeRank");
  });

  test("nodes beyond --nnodes have no rank, and so stand by", async () => {
    const third = srunTask({ nodes: "127.0.0.[1-3]", tasksPerNode: "1(x3)", tasks: 3, node: 2 });
    expect(await withSchedulerDefaults(nodes(2), third)).not.toHaveProperty("nodeRank");
  });

  test("several agents on a node are refused, unless the flags show that it is meant", async () => {
    for (const given of [{}, nodes(2), nodes(1)]) {
      await expect(withSchedulerDefaults(given, crowded)).rejects.toThrow("--ntasks-per-node=1");
    }
    expect(await withSchedulerDefaults(nodes(4), crowded)).toMatchObject({ nodeRank: 3 });
    expect(await withSchedulerDefaults({ standalone: true }, crowded)).toEqual({ standalone: true });
  });

  test("variables that the batch script exported for every node alike are passed over", async () => {
    expect(await withSchedulerDefaults({}, { ...second, ...azure })).toMatchObject({ ...nodes(2), nodeRank: 1 });
  });
});

describe("under other systems", () => {
  test("Azure ML's variables give the job", async () => {
    const expected = { ...nodes(3), nodeRank: 2, masterAddr: "192.0.2.1", masterPort: 6105 };
    expect(await withSchedulerDefaults({}, azure)).toMatchObject(expected);
  });

  test("mpirun comes before the step that runs its daemons", async () => {
    const found = await withSchedulerDefaults({}, { ...second, ...mpirun, MASTER_ADDR: "head" });
    expect(found).toMatchObject({ ...nodes(3), nodeRank: 1, masterAddr: "head" });
  });

  test.each([
    [{ ...azure, LOCAL_RANK: "1" }, "start one process per node"],
    [{ ...azure, NODE_RANK: "3" }, 'NODE_RANK must be a whole number from 0 to 2, not "3"'],
    [{ ...azure, MASTER_PORT: "http" }, "MASTER_PORT must be"],
    [mpirun, "mpirun -x MASTER_ADDR=HOST"],
  ])("%j is a usage error", async (env, message) => {
    const expected = { name: "UsageError", message: expect.stringContaining(message) };
    await expect(withSchedulerDefaults({}, env)).rejects.toMatchObject(expected);
  });
});

test.each([
  ["a leftover MASTER_ADDR", {}, { MASTER_ADDR: "head", MASTER_PORT: "1", WORLD_SIZE: "8" }],
  ["a launch from inside a worker", {}, { ...second, ...azure, TORCHELASTIC_RUN_ID: "outer" }],
  ["--nnodes 1", nodes(1), second],
])("with %s the agent runs alone", async (_name, given, env) => {
  expect(await withSchedulerDefaults(given, env)).toEqual(given);
});
