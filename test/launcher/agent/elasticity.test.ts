import { expect, test } from "vitest";
import { startRelay } from "../../support/relay.js";
import { isAlive, startTsrun } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { entered, exitCodes, newJob, shell } from "../support.js";

const QUICK_HEARTBEAT = "keep_alive_interval=1,keep_alive_max_attempt=3";

test("the job grows at no cost, and shrinks when an agent dies though no worker notices", async () => {
  const job = await newJob("1:3", { conf: "last_call_timeout=0" });
  const host = await job.startHost();
  expect(await entered(host, 1)).toMatchObject({ worldSize: 1 });
  const second = job.start();
  expect(await entered(second, 2)).toMatchObject({ worldSize: 2, rank: 1, restarts: 0 });
  const third = job.start();
  expect(await entered(third, 3)).toMatchObject({ worldSize: 3, rank: 2, restarts: 0 });
  second.kill("SIGKILL");
  expect(await entered(host, 4)).toMatchObject({ worldSize: 2, rank: 0, restarts: 0 });
  expect(await entered(third, 4)).toMatchObject({ worldSize: 2, rank: 1, restarts: 0 });
  job.finish();
  expect(await exitCodes(host, third)).toEqual([0, 0]);
});

test("staggered joiners land in one generation, and a spare takes the place of a node that leaves", async () => {
  const job = await newJob("1:3", { conf: "last_call_timeout=60" });
  const host = await job.startHost();
  const second = job.start();
  await second.waitFor("2 of at most 3 nodes are here");
  const third = job.start();
  expect(await entered(host, 1)).toMatchObject({ worldSize: 3 });
  const [spare, unused] = [job.start(), await entered(third, 1)];
  await spare.waitFor("standing by as a spare");
  expect([host.records.length, isAlive(unused.pid)]).toEqual([1, true]);

  second.kill("SIGTERM");
  expect(await entered(spare, 2)).toMatchObject({ worldSize: 3, rank: 2, restarts: 0 });
  const idleSpare = job.start();
  await idleSpare.waitFor("standing by as a spare");
  job.finish();
  expect(await exitCodes(host, second, third, spare, idleSpare)).toEqual([0, 143, 0, 0, 0]);
  expect(idleSpare.records).toEqual([]);
});

test("a silent node is dropped; below the minimum the job says who is gone, and resumes when it is back", async () => {
  const job = await newJob("2:3", { flags: ["--max-restarts=1"], conf: `${QUICK_HEARTBEAT},last_call_timeout=0` });
  const [host, frozen] = [await job.startHost(), job.start()];
  const { pid } = await entered(frozen, 1);
  frozen.kill("SIGSTOP");
  await host.waitFor("sent no heartbeat");
  await host.waitFor(new RegExp(`waiting for 1 more node.*gone: .*pid ${frozen.pid}`));
  frozen.kill("SIGCONT");
  expect(await entered(frozen, 2)).toMatchObject({ worldSize: 2, restarts: 1 });
  expect(isAlive(pid)).toBe(false);
  job.finish();
  expect(await exitCodes(host, frozen)).toEqual([0, 0]);
});

test("--shutdown-timeout applies to a resize", async () => {
  const { port } = await newJob("1:2");
  const flags = ["--nnodes=1:2", `--rdzv-endpoint=localhost:${port}`, "--rdzv-conf=last_call_timeout=0"];
  const args = [
    ...flags,
    "--shutdown-timeout=0.1",
    ...shell('[ $WORLD_SIZE = 2 ] && exit; trap "" TERM; echo ready; sleep 300'),
  ];
  const host = startTsrun(args);
  await host.waitFor("ready");
  expect(await exitCodes(host, startTsrun(args))).toEqual([0, 0]);
  expect(host.stderr).toContain("did not stop within 0.1 s");
});

test("a brief loss of the connection is ridden out", async () => {
  const job = await newJob(2);
  const host = await job.startHost();
  const relay = await startRelay(job);
  const guest = job.start([`--rdzv-endpoint=127.0.0.1:${relay.port}`]);
  await entered(guest, 1);
  const before = relay.connections;
  relay.cut();
  await until(() => relay.connections > before, "a new connection");
  job.finish();
  expect(await exitCodes(host, guest)).toEqual([0, 0]);
  expect([host.records.length, guest.records.length]).toEqual([1, 1]);
});

test("if the server is gone for good, agents stop their workers and say so", async () => {
  const job = await newJob("1:2", { conf: "read_timeout=0.5,last_call_timeout=60" });
  const [host, guest] = [await job.startHost(), job.start()];
  const { pid } = await entered(guest, 1);
  host.kill("SIGKILL");
  expect([await guest.exited, isAlive(pid)]).toEqual([1, false]);
  expect(guest.stderr).toContain("job failed: lost the rendezvous server");
});
