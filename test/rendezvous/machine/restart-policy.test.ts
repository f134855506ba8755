import { expect, test } from "vitest";
import { running, script } from "../script.js";

const elastic = { minNodes: 1, maxRestarts: 0 };
const cannotStart = { fatal: true, exitCode: 1, message: "python: No module named trainer" };

test("a lost node is free while the minimum remains, even if its peers' workers fail first", () => {
  const s = running(["a", "b"], elastic);
  s.fail("a", { exitCode: 1 });
  s.pass(0.1);
  s.disconnect("b");
  expect(s.pass(3)).toEqual(["a run g2 rank 0/1 restarts 0"]);
});

test("and if they fail just after its connection has closed, with an error that does not blame a peer", () => {
  const s = running(["a", "b"], elastic);
  s.disconnect("b");
  s.pass(0.1);
  s.fail("a", { exitCode: 1 });
  expect(s.pass(3)).toEqual(["a run g2 rank 0/1 restarts 0"]);
});

test("but a node that is lost long after a failure does not excuse it", () => {
  const s = running(["a", "b"], elastic);
  s.fail("a", { exitCode: 7 });
  s.pass(5);
  s.disconnect("b");
  expect(s.pass(3)).toEqual(["a failed 7"]);
});

test("below the minimum it costs a restart, though a new agent takes its place at once", () => {
  const s = running(["a", "b"]);
  s.disconnect("b");
  s.pass(1);
  s.join("c");
  s.pass(2);
  expect(s.idle("a")).toContain("a run g2 rank 0/2 restarts 1");
});

test.each([
  [{ signal: "SIGTERM" }, { minNodes: 2, maxRestarts: 3 }],
  [{ exitCode: 143 }, { minNodes: 2, maxRestarts: 0 }],
  [{ exitCode: 1 }, elastic],
])("a preemption that reaches the worker first (%j) is free, with %j", (failure, settings) => {
  const s = running(["a", "b"], settings);
  s.fail("b", failure);
  expect(s.idle("a")).toEqual([]);
  s.pass(0.9);
  s.send({ type: "leave", nodeId: "b" });
  s.join("c");
  expect(s.job()).toMatchObject({ generation: 2, restarts: 0 });
});

test.each([
  [0.5, elastic, ["a stop resize", "b stop resize"]],
  [5, elastic, []],
  [0.5, {}, []],
])("workers that exit with 0, %d s before their agent leaves a job with %j", (seconds, settings, told) => {
  const s = running(["a", "b"], settings);
  s.report("b", "succeeded");
  s.pass(seconds);
  expect(s.send({ type: "leave", nodeId: "b" })).toEqual(told);
  s.disconnect("b");
  if (told.length > 0) expect(s.idle("a")).toEqual(["a run g2 rank 0/1 restarts 0"]);
  expect(s.report("a", "succeeded")).toEqual(["a succeeded 0"]);
});

test("a SIGTERM that only the worker gets is a failure, a second later", () => {
  const s = running(["a", "b"]);
  s.fail("b", { signal: "SIGTERM" });
  s.idle("a");
  expect(s.pass(1)).toContain("a run g2 rank 0/2 restarts 1");
});

test("when every node falls silent, none has failed", () => {
  const s = running(["a", "b"], { maxRestarts: 0 });
  s.send({ type: "silent", nodeId: "a" });
  expect(s.job().phase.final).toBe(false);
  s.pass(4);
  s.send({ type: "silent", nodeId: "b" });
  expect(s.job()).toMatchObject({ phase: { name: "gathering" }, restarts: 0 });
});

test("a node that cannot start the script is set aside for nothing", () => {
  const s = running(["a", "b"], elastic);
  s.fail("b", cannotStart);
  expect(s.idle("a")).toEqual(["b cannotStart", "a run g2 rank 0/1 restarts 0", "b out"]);
  expect(s.job().nodes.get("b").setAside.reason).toContain("No module named trainer");
  expect(s.fail("a", cannotStart)).toEqual(["b readmitted", "a failed 1", "b failed 1"]);
});

test("its agent exits with its own failure once the others have run for a while, unless it hosts the server", () => {
  const s = script({ ...elastic, maxNodes: 3 });
  s.join("host", { hostsServer: true });
  s.join("a");
  s.join("b");
  s.pass(1);
  for (const id of ["host", "b"]) s.fail(id, { ...cannotStart, exitCode: 127 });
  s.idle("a");
  expect(s.pass(4.9)).toEqual([]);
  expect(s.pass(0.1)).toEqual(["b failed 127"]);
  expect(s.disconnect("b")).toEqual([]);
  expect(s.report("a", "succeeded")).toEqual(["host succeeded 0", "a succeeded 0"]);
});

test.each([
  "Traceback (most recent call last):\nModuleNotFoundError: No module named 'torch'",
  "Error [ERR_MODULE_NOT_FOUND]: Cannot find package 'left-pad'\n    at resolve (file.js:1:1)",
  "sh: 1: train: not found",
  "ModuleNotFoundError: No module named 'torch'\nhint: the interpreter was /usr/bin/python3",
  '  File "a.py", line 1\n    import numpy\nImportError: the C extensions failed.\n\nOriginal error was: bad ELF header',
  "OSError: libcudnn.so.9: cannot open shared object file: No such file or directory",
])("so is one that lacks what the script needs, unless they all do: %j", (message) => {
  const s = running(["a", "b"], { minNodes: 1, maxRestarts: 2, backoffMs: 0 });
  s.fail("b", { exitCode: 1, message });
  expect(s.idle("a")).toEqual(["b cannotStart", "a run g2 rank 0/1 restarts 0", "b out"]);
  expect(s.fail("a", { exitCode: 1, message })).toContain("b readmitted");
  s.fail("b", { exitCode: 1, message });
  expect(s.idle("a")).toEqual([expect.stringMatching(/^a run .* restarts 2/), expect.stringMatching(/^b run/)]);
});

test("the shell's code for a missing program is enough, whatever the words", () => {
  const s = running(["a", "b"], elastic);
  s.fail("b", { exitCode: 127, message: "env: 'python3': No such file or directory" });
  expect(s.idle("a")).toEqual(["b cannotStart", "a run g2 rank 0/1 restarts 0", "b out"]);
});

test("a warning about an import, above another error, is not a failure to start", () => {
  const s = running(["a", "b"], { minNodes: 1 });
  s.fail("b", { exitCode: 1, message: "ImportError: no apex, going on without\nRuntimeError: out of memory" });
  expect(s.idle("a")).toContain("b run g2 rank 1/2 restarts 1");
});

test("a code among --no-restart-exit-codes ends the job, and is the job's code, whoever failed first", () => {
  const s = running(["a", "b"], { minNodes: 1, maxRestarts: 9, noRestartExitCodes: [78, 93] });
  s.fail("a", { exitCode: 1 });
  s.pass(0.1);
  expect(s.fail("b", { exitCode: 93 })).toEqual(["a failed 93", "b failed 93"]);
  expect(s.job().phase.outcome).toMatchObject({ restarts: 0, reason: expect.stringContaining("--no-restart-exit") });
});

/** Fails the job's one node, and gives the seconds until it runs again. */
function pauseAfterFailure(s, rest = {}) {
  s.report("a", "idle", [{ kind: "worker", host: "a", message: "", time: 0, exitCode: 1 }], rest);
  let tenths = 0;
  for (; s.job().phase.name === "gathering"; tenths++) s.pass(0.1);
  return tenths / 10;
}

test("the first restart is immediate, and later ones back off up to a minute", () => {
  const s = running(["a"], { maxRestarts: 99, joinTimeoutMs: 1000 });
  const pauses = Array.from({ length: 15 }, () => pauseAfterFailure(s));
  expect(pauses).toEqual([0, 0.5, 0.8, 1.2, 1.7, 2.6, 3.8, 5.7, 8.6, 12.9, 19.3, 28.9, 43.3, 60, 60]);
});

test("a commit, or a minute of running, starts the back-off again; restart_backoff=0 turns it off", () => {
  const s = running(["a"], { maxRestarts: 99 });
  expect([pauseAfterFailure(s), pauseAfterFailure(s), pauseAfterFailure(s, { committed: true })]).toEqual([0, 0.5, 0]);
  expect(pauseAfterFailure(s)).toBe(0.5);
  s.pass(60);
  expect([pauseAfterFailure(s), pauseAfterFailure(s)]).toEqual([0, 0.5]);

  const hasty = running(["a"], { maxRestarts: 99, backoffMs: 0 });
  expect(Array.from({ length: 5 }, () => pauseAfterFailure(hasty))).toEqual([0, 0, 0, 0, 0]);
});
