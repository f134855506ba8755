import { expect, test } from "vitest";
import { running } from "../script.js";

const patient = { minNodes: 1, maxRestarts: 20, backoffMs: 0 };
const setAside = (s) => [...s.job().nodes].filter(([, node]) => node.setAside).map(([id]) => id);

/** Fails a generation on one node, `times` over. */
function failOn(s, id, times = 1, failure = { exitCode: 1 }) {
  for (let time = 0; time < times; time++) {
    const others = s.members().filter((other) => other !== id);
    s.fail(id, failure);
    s.idle(...others);
  }
}

test("a node on which three failures begin gives its place to a spare", () => {
  const s = running(["a", "bad"], { ...patient, minNodes: 2 });
  s.join("spare");
  failOn(s, "bad", 1, { signal: "SIGSEGV" });
  failOn(s, "bad");
  expect(s.members()).toEqual(["a", "bad"]);
  failOn(s, "bad");
  expect(s.members()).toEqual(["a", "spare"]);
  expect(s.job().nodes.get("bad").setAside.reason).toMatch(/^3 failures began on it.*exited with code 1/);
});

test("two are enough if only one restart is left, and none with set_aside_after=0", () => {
  const short = running(["a", "bad"], { ...patient, maxRestarts: 2 });
  failOn(short, "bad", 2);
  expect(short.members()).toEqual(["a"]);
  const never = running(["a", "bad"], { ...patient, setAsideAfter: 0 });
  failOn(never, "bad", 20);
  expect(never.members()).toEqual(["a", "bad"]);
});

test("a job that cannot do without a bad node keeps it, and recalls it when it falls short", () => {
  const s = running(["a", "bad"], { ...patient, minNodes: 2 });
  failOn(s, "bad", 4);
  expect(setAside(s)).toEqual([]);
  s.join("spare");
  failOn(s, "bad");
  expect(s.members()).toEqual(["a", "spare"]);
  s.send({ type: "leave", nodeId: "spare" });
  s.disconnect("spare");
  expect(s.idle("a")).toEqual(["bad readmitted", expect.stringMatching(/^a run/), expect.stringMatching(/^bad run/)]);
});

test("of two nodes under suspicion, a job that needs one takes the one that failed longer ago", () => {
  const s = running(["worse", "bad", "a"], { ...patient, minNodes: 2 });
  failOn(s, "bad", 3, { exitCode: 2 });
  s.pass(5);
  failOn(s, "worse", 3, { exitCode: 3 });
  expect(s.members()).toEqual(["bad", "a"]);
});

test("a hang counts against the node that holds the rank", () => {
  const s = running(["a", "bad"], patient);
  for (const generation of [1, 2, 3]) {
    const failure = { kind: "hang", host: "bad", rank: 1, message: "", time: 0 };
    s.send({ type: "hang", generation, failure, ranks: [1] });
    s.idle("a", "bad");
  }
  expect(setAside(s)).toEqual(["bad"]);
});

test("a failure that follows the job to another node is the script's, and nobody is blamed for it again", () => {
  const s = running(["a", "b"], patient);
  failOn(s, "a", 3);
  expect(setAside(s)).toEqual(["a"]);
  failOn(s, "b");
  expect(s.members()).toEqual(["a", "b"]);
  failOn(s, "b", 6);
  expect(setAside(s)).toEqual([]);
});

test("so is one that moves between nodes, or comes on all at once, and the victims of a failure are never blamed", () => {
  const s = running(["a", "b"], patient);
  for (const id of "abaabaab") failOn(s, id);
  for (let time = 0; time < 4; time++) for (const id of "ab") s.fail(id, { exitCode: 1 });
  failOn(s, "a", 4, { exitCode: 1, secondary: true });
  expect([s.job().generation, setAside(s)]).toEqual([17, []]);
});

test("two bad nodes among five are both set aside", () => {
  const s = running(["a", "b", "c", "bad1", "bad2"], patient);
  failOn(s, "bad1", 3);
  failOn(s, "bad2", 3);
  expect(s.members()).toEqual(["a", "b", "c"]);
});

test("once the job has done well without a node, a like failure elsewhere does not bring it back", () => {
  const s = running(["a", "bad"], patient);
  failOn(s, "bad", 3);
  s.pass(61);
  failOn(s, "a");
  expect(setAside(s)).toEqual(["bad"]);
});

test("a host whose agents keep dying is set aside, until one has stayed for ten minutes", () => {
  const s = running(["a"], { ...patient, maxNodes: 2 });
  for (const id of ["b1", "b2", "b3"]) {
    s.join(id, { host: "flaky" });
    s.idle("a");
    expect(s.members()).toEqual(["a", id]);
    s.send({ type: "silent", nodeId: id });
    s.idle("a");
  }
  expect(s.join("b4", { host: "flaky" })).toEqual(["b4 unstable", "b4 out"]);
  expect(s.pass(599)).toEqual([]);
  expect(s.pass(1)).toEqual(["b4 readmitted", "a stop resize", "b4 wait"]);
  expect(s.job().restarts).toBe(0);
});
