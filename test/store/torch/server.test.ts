import { once } from "node:events";
import { connect } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { TorchStoreServer } from "../../../src/store/torch/server.js";
import { describeWith, python } from "../../support/peers.js";
import { Program } from "../../support/tsrun.js";
import { encode, HELLO } from "./support.js";

async function startStore(options = {}) {
  const problems = [];
  const store = new TorchStoreServer({ onProblem: (problem) => problems.push(problem), ...options });
  onTestFinished(() => store.close());
  store.admit(["127.0.0.1"]);
  return { store, problems, port: await store.listen(0, "127.0.0.1") };
}

/** Whether a client is still served after sending these requests. */
async function isServed(port, requests, localAddress = "127.0.0.1") {
  const socket = connect({ port, host: "127.0.0.1", localAddress }).on("error", () => {});
  socket.write(Buffer.concat([HELLO, ...[...requests, { op: "ping", nonce: Buffer.from("pong") }].map(encode)]));
  const isAnswered = await new Promise((resolve) => {
    socket.on("data", (reply) => reply.includes("pong") && resolve(true)).on("close", () => resolve(false));
  });
  if (isAnswered) await once(socket.end(), "close");
  return isAnswered;
}

test.runIf(process.platform === "linux")("only the addresses of the job's nodes are admitted", async () => {
  const { store, port, problems } = await startStore();
  const [late, stranger] = ["127.0.0.2", "127.0.0.3"].map((address) => isServed(port, [], address));
  expect(await isServed(port, [])).toBe(true);
  store.admit(["127.0.0.2", "a-host-name"]);
  expect([await late, await stranger]).toEqual([true, false]);
  expect(problems).toEqual(["closed a connection from 127.0.0.3: it is not one of the job's nodes"]);
});

test("a client that breaks a limit is cut off, with the reason, and the others go on", async () => {
  const { port, problems } = await startStore({ maxTotalBytes: 3000 });
  const set = (key, size) => ({ op: "set", key, value: Buffer.alloc(size) });
  expect(await isServed(port, [set("a", 1000), set("b", 2000)])).toBe(false);
  expect(await isServed(port, [{ op: "add", key: "a", amount: 1n }])).toBe(false);
  expect(await isServed(port, [{ op: "wait", keys: [..."bcdefghijklmnopqrstuvwxyz"] }])).toBe(false);
  expect(problems).toEqual([/is full/, /not an integer/, /is full/].map((why) => expect.stringMatching(why)));
  expect(await isServed(port, [set("b", 1000)])).toBe(true);
});

test("a wait that is cancelled or replaced gives its room back", async () => {
  const { port } = await startStore({ maxTotalBytes: 300 });
  const wait = { op: "wait", keys: ["a", "b"] };
  expect(await isServed(port, [wait, wait, { op: "cancelWait" }, wait])).toBe(true);
});

describeWith(["pytorch"], "with PyTorch's own client", () => {
  test("every operation gives what PyTorch's own server gives", async () => {
    const { port, problems } = await startStore();
    const client = new Program([python, packageFile("test/store/torch/operations.py"), port]);
    expect(await client.exited).toBe(0);
    const [{ ours, theirs }] = client.records;
    expect(ours).toEqual(theirs);
    expect(ours).toMatchObject({
      "two consumers of a queue": "[b'a', b'b']",
      "get times out": "['DistStoreError', 1]",
    });
    expect(problems).toEqual([]);
  });
});
