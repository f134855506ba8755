import { once } from "node:events";
import { createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { dial } from "../../src/store/connection/dial.js";
import { connectStore } from "../../src/store/index.js";
import { startRelay } from "../support/relay.js";
import { until } from "../support/until.js";
import { joinJob, startServer } from "./support.js";

const alone = { settings: { minNodes: 1, maxNodes: 1 } };
const crash = (exitCode) => [{ kind: "worker", host: "h", exitCode, message: "x".repeat(20_000), time: Date.now() }];

test("two nodes run, restart once, fail together, and the job is cleared with its keys", async () => {
  const server = await startServer();
  const store = await connectStore({ port: server.port, token: "secret", jobId: "job" });
  const [a, b] = [joinJob(server), joinJob(server)];
  await Promise.all([a.next("run"), b.next("run")]);
  await store.multiSet(["generation/1/address", "kept"], ["", ""]);

  for (const [generation, then] of [
    [1, "run"],
    [2, "end"],
  ]) {
    a.report(generation, "idle", crash(42));
    await b.next("stop");
    b.report(generation, "idle");
    const [first, second] = await Promise.all([a.next(then), b.next(then)]);
    expect(first.assignment ?? first.outcome).toMatchObject({ restarts: 1 });
    expect(first.outcome?.exitCode).toBe(then === "end" ? 42 : undefined);
    expect(second.outcome).toEqual(first.outcome);
    expect(await store.listKeys()).toEqual(["kept"]);
  }

  await a.client.close();
  await expect(server.drained({ timeoutMs: 10 })).rejects.toThrow(`(agent pid ${process.pid}) to leave`);
  await b.client.close();
  await server.drained({ timeoutMs: 30_000 });
  expect(await store.listKeys()).toEqual([]);
  await store.close();
});

test("jobs are kept apart by id, and an id can be used again", async () => {
  const server = await startServer();
  const [one, two] = ["one", "two"].map((jobId) => joinJob(server, { ...alone, jobId }));
  await Promise.all([one.next("run"), two.next("run")]);
  one.client.cancel("enough", 130);
  expect((await one.next("end")).outcome).toMatchObject({ status: "cancelled", exitCode: 130 });
  const again = joinJob(server, { ...alone, jobId: "one" });
  await one.client.close();
  expect((await again.next("run")).assignment.generation).toBe(1);
  expect(two.heard).toEqual([]);
});

test.each([
  [{ token: "wrong" }, "wrong token"],
  [{ jobId: "other" }, 'this port serves job "job", not "other"'],
  [{ settings: { maxRestarts: 9 } }, "--max-restarts 9"],
])("a node with %j is told why it cannot join", async (options, cause) => {
  const server = await startServer({ onlyJob: "job" });
  await joinJob(server).next("wait");
  expect((await joinJob(server, options).next("end")).outcome.reason).toContain(cause);
});

test("a port held by something that never answers is named", async () => {
  const mute = createServer((socket) => socket.destroy());
  await once(mute.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => mute.close());
  expect((await joinJob(mute.address(), { portIsTaken: true }).next("end")).outcome.reason).toContain("port is taken");
});

test("a job of one node does not wait for a server that took its port and has since gone", async () => {
  const server = await startServer();
  const { port } = server;
  await server.close();
  const { outcome } = await joinJob({ port }, { ...alone, portIsTaken: true }).next("end");
  expect(outcome.reason).toContain("the port was taken");
});

test("a malformed message costs only that connection", async () => {
  const server = await startServer();
  const member = joinJob(server, alone);
  await member.next("run");
  const { socket } = await dial(server, "/rendezvous", { token: "secret", jobId: "job" }, { timeoutMs: 30_000 });
  socket.send('{"type":"cancel","reason":"","exitCode":1}');
  expect(String((await once(socket, "close"))[1])).toContain("cancel before join");
  member.report(1, "succeeded");
  expect((await member.next("end")).outcome.status).toBe("succeeded");
});

test("a server with no token takes no orders", async () => {
  const server = await startServer({ token: undefined });
  await joinJob(server, { ...alone, token: undefined }).next("run");
  const { socket } = await dial(server, "/control", { jobId: "job" }, { timeoutMs: 30_000 });
  socket.send('{"type":"drain","node":"0","force":true}');
  expect(String((await once(socket, "close"))[1])).toContain("no token");
});

test("a broken connection is ridden out, and a report made meanwhile arrives", async () => {
  const relay = await startRelay(await startServer());
  const node = joinJob(relay, alone);
  await node.next("run");
  relay.cut();
  await until(() => node.notices.some((notice) => notice.startsWith("reconnected")), "a reconnection");
  relay.cut();
  node.report(1, "succeeded");
  await until(() => node.heard.length > 0, "a directive");
  expect(node.heard).toMatchObject([{ kind: "end", outcome: { status: "succeeded", restarts: 0 } }]);
});

test("in a partition one side goes on and the other stops, then hears how the job ended", async () => {
  const server = await startServer();
  const relay = await startRelay(server);
  const settings = { minNodes: 1 };
  const [near, far] = [joinJob(server, { settings }), joinJob(relay, { settings, silenceMs: 1500 })];
  await Promise.all([near.next("run"), far.next("run")]);

  relay.isMuted = true;
  expect((await far.next("stop")).cause).toBe("disconnected");
  far.report(1, "idle");
  expect((await near.next("stop")).reason).toContain("sent no heartbeat");
  near.report(1, "idle");
  expect((await near.next("run")).assignment).toMatchObject({ generation: 2, worldSize: 1 });
  near.report(2, "succeeded");
  await near.next("end");
  await near.client.close();
  await server.drained({ timeoutMs: 30_000 });

  relay.isMuted = false;
  relay.cut();
  expect((await far.next("end")).outcome.status).toBe("succeeded");
});

test("a server that is gone for good ends the job, by name", async () => {
  const server = await startServer();
  const node = joinJob(server, { ...alone, silenceMs: 1000 });
  await node.next("run");
  await server.close();
  expect((await node.next("end")).outcome.reason).toMatch(/lost the rendezvous server.*nothing is listening/);
});

test("a generation is announced only once the journal has it", async () => {
  const saved = [];
  const save = async (record) => {
    if (saved.push(record) > 1) throw new Error("no longer the leader");
  };
  const server = await startServer({
    onlyJob: "job",
    journal: { initial: { runId: "r", generation: 4, restarts: 0 }, save },
  });
  const node = joinJob(server, { ...alone, silenceMs: 1000 });
  expect((await node.next("run")).assignment.generation).toBe(5);
  node.report(5, "stopping", crash(1));
  await node.next("stop");
  node.report(5, "idle", crash(1));
  await once(server, "deposed");
  await until(() => node.heard.length > 0, "a directive");
  expect(node.heard).toMatchObject([{ kind: "end" }]);
  expect(saved.map(({ generation, restarts }) => [generation, restarts])).toEqual([
    [5, 0],
    [6, 1],
  ]);
});
