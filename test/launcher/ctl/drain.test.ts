import { expect, test } from "vitest";
import { viewKeyOf } from "../../../src/rendezvous/status/view-key.js";
import { countElastically, endlessJob, training } from "../../deploy/support/jobs.js";
import { freePort, isAlive, startTsrun } from "../../support/tsrun.js";
import { entered, exitCodes, fixture, newJob } from "../support.js";
import { runCtl } from "./support.js";

const env = { TSRUN_TOKEN: "secret" };

test("the hosting node is drained at a commit and readmitted, with the state kept and no restart", async () => {
  const [job, endpoint] = [endlessJob(countElastically), `127.0.0.1:${await freePort()}`];
  const start = (rank) =>
    startTsrun(
      [
        "--nnodes=1:2",
        `--node-rank=${rank}`,
        `--rdzv-endpoint=${endpoint}`,
        "--rdzv-conf=last_call_timeout=60",
        ...job.command,
      ],
      { env },
    );
  const host = start(0);
  await host.waitFor("hosting");
  const other = start(1);
  const [drainedWorker, survivor] = await training([host, other], 2);

  const drained = await runCtl(["drain", "0", `--endpoint=${endpoint}`, "--reason=new fan"], env);
  expect([drained.exitCode, drained.stdout]).toEqual([0, expect.stringContaining(`pid ${host.pid}) is drained`)]);
  expect(isAlive(drainedWorker.pid)).toBe(false);
  const [alone] = await training([other], 1, 1);
  expect(alone).toMatchObject({ pid: survivor.pid, restarts: 0 });
  expect(alone.firstStep).toBeGreaterThan(0);
  await other.waitFor("is set aside: it was drained with tsrunctl (new fan)");

  const [, name] = /^(\S+) \(agent/.exec(drained.stdout);
  expect((await runCtl(["readmit", `${name}:${host.pid}`, `--endpoint=${endpoint}`], env)).exitCode).toBe(0);
  const [returned] = await training([host, other], 2, 2);
  expect(returned.firstStep).toBeGreaterThan(alone.firstStep);
  job.finish();
  expect(await exitCodes(host, other)).toEqual([0, 0]);
});

test.each(["running", "suspended"])(
  "drain does not return while a worker that was %s is still there",
  async (state) => {
    const [job, endpoint] = [endlessJob(fixture("count-and-linger.ts")), `127.0.0.1:${await freePort()}`];
    const start = (rank) =>
      startTsrun(
        ["--nnodes=2", "--max-restarts=1", `--node-rank=${rank}`, `--rdzv-endpoint=${endpoint}`, ...job.command],
        { env },
      );
    const host = start(0);
    await host.waitFor("hosting");
    const other = start(1);
    const [worker] = await training([host, other], 2);
    if (state === "suspended") {
      other.kill("SIGKILL");
      await host.waitFor(/waiting for 1 more/);
    }

    const drain = (...flags) => runCtl(["drain", "0", `--endpoint=${endpoint}`, "--force", ...flags], env);
    expect(await drain("--timeout=0.3")).toMatchObject({
      exitCode: 1,
      stderr: expect.stringContaining("still stopping"),
    });
    expect(isAlive(worker.pid)).toBe(true);
    job.finish();
    expect((await drain()).exitCode).toBe(0);
    expect(isAlive(worker.pid)).toBe(false);
  },
);

test("the status key, a wrong token, an unknown node and a node that the job needs are all refused", async () => {
  const job = await newJob(2);
  const agents = [await job.startHost(), job.start()];
  await Promise.all(agents.map((agent) => entered(agent, 1)));
  const endpoint = `--endpoint=127.0.0.1:${job.port}`;
  const attempts = [
    [["drain", "1", `--endpoint=${agents[0].statusPage}`], {}, "only lets you look"],
    [["readmit", "1", endpoint, "--job=none"], { TSRUN_TOKEN: viewKeyOf("secret") }, "wrong token"],
    [["drain", "gpu-99\u00a0", endpoint], env, `the job has no node "gpu-99\\u00a0"; choose from`],
    [["drain", "1", endpoint], env, "the job needs 2 nodes, and would have 1"],
  ];
  for (const [args, given, cause] of attempts) {
    expect(await runCtl(args, given)).toMatchObject({ exitCode: 1, stderr: expect.stringContaining(cause) });
  }
  expect(agents.map(({ records }) => records.length)).toEqual([1, 1]);
  expect((await runCtl(["drain", "1", endpoint, "--force"], env)).exitCode).toBe(0);
  await agents[0].waitFor("is set aside: it was drained");
});
