import { expect, test } from "vitest";
import { findProgram } from "../../support/peers.js";
import { isAlive, Program, startTsrun, tsrunPath, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { shell } from "../support.js";

const IDLE = "echo ready $$; while :; do sleep 0.05; done";
const STUBBORN = `trap "echo ignoring" INT TERM; ${IDLE}`;

test.each([
  ["SIGINT", 130],
  ["SIGTERM", 143],
])("%s reaches the workers, which get time to finish, and is not retried", async (signal, code) => {
  const worker = `trap "sleep 0.1; echo saved; exit 1" ${signal.slice(3)}; ${IDLE}`;
  const agent = startTsrun(["--nproc-per-node=2", "--max-restarts=3", ...shell(worker)]);
  await agent.waitFor("ready", 2);
  agent.kill(signal);
  expect(await agent.exited).toBe(code);
  expect([agent.matches("saved").length, agent.matches("ready").length]).toEqual([2, 2]);
});

test("a program under a wrapper script gets that time too", async () => {
  const inner = writeScript("inner.sh", `#!/bin/sh\ntrap "sleep 0.5; echo saved; exit" TERM; ${IDLE}`);
  const agent = startTsrun(shell(`"${inner}"; echo unreachable`));
  await agent.waitFor("ready");
  agent.kill("SIGTERM");
  await agent.exited;
  expect(agent.stdout).toContain("saved");
});

test("a second Ctrl-C kills at once", async () => {
  const agent = startTsrun(["--shutdown-timeout=600", ...shell(STUBBORN)]);
  const [, pid] = await agent.waitFor(/ready (\d+)/);
  agent.kill("SIGINT");
  await agent.waitFor("ignoring");
  agent.kill("SIGINT");
  expect([await agent.exited, isAlive(Number(pid))]).toEqual([130, false]);
});

test("--shutdown-timeout ends a worker that ignores the signal", async () => {
  const agent = startTsrun(["--shutdown-timeout=0.2", ...shell(STUBBORN)]);
  await agent.waitFor("ready");
  agent.kill("SIGTERM");
  expect(await agent.exited).toBe(143);
  expect(agent.stderr).toContain("rank 0 did not stop within 0.2 s of SIGTERM");
});

test("time for which the agent was suspended does not count toward that timeout", async () => {
  const save = "kill -STOP $PPID; sleep 2.2; kill -CONT $PPID; sleep 0.2; echo saved; exit";
  const agent = startTsrun(["--shutdown-timeout=2", ...shell(`trap '${save}' TERM; ${IDLE}`)]);
  await agent.waitFor("ready");
  agent.kill("SIGTERM");
  expect([await agent.exited, agent.matches("saved").length]).toEqual([143, 1]);
});

test("SIGUSR1 and SIGUSR2 reach Node workers, open no debugger, and harm none without a handler", async () => {
  const script = writeScript(
    "worker.js",
    `if (process.env.RANK === "0") for (const name of ["SIGUSR1", "SIGUSR2"]) process.on(name, () => console.log("got", name));
    process.on("SIGTERM", () => setTimeout(() => { console.log("still here"); process.exit(); }, 50));
    setInterval(() => {}, 1000);
    console.log("ready");`,
  );
  const agent = startTsrun(["--nproc-per-node=2", script]);
  await agent.waitFor("ready", 2);
  for (const signal of ["SIGUSR1", "SIGUSR2"]) {
    agent.kill(signal);
    await agent.waitFor(`got ${signal}`);
  }
  agent.kill("SIGTERM");
  await agent.exited;
  expect(agent.matches("still here")).toHaveLength(2);
  expect(agent.output).not.toMatch(/debugger|inspector/i);
});

test.runIf(process.platform === "linux")("SIGUSR1 spares other programs that have no handler for it", async () => {
  // A shell blocks every signal while it forks, so one that forks all the time is often caught looking prepared.
  const worker = `[ $RANK = 0 ] && trap "echo got it" USR1; echo ready; while :; do sleep 0; done`;
  const agent = startTsrun(["--nproc-per-node=2", ...shell(worker)]);
  await agent.waitFor("ready", 2);
  for (let sent = 1; sent <= 30; sent++) {
    agent.kill("SIGUSR1");
    await Promise.all([agent.waitFor("got it", sent), agent.waitFor("rank 1 has no handler for SIGUSR1", sent)]);
  }
  agent.kill("SIGTERM");
  expect(await agent.exited).toBe(143);
});

test("a job under nohup survives a hang-up, unless SIGHUP is asked for", async () => {
  const agent = startTsrun(shell(IDLE), { wrapper: ["nohup"] });
  const listed = startTsrun(["--signals-to-handle=SIGHUP", ...shell(IDLE)]);
  const [[, pid]] = await Promise.all([agent.waitFor(/ready (\d+)/), listed.waitFor("ready")]);
  for (const each of [agent, listed]) each.kill("SIGHUP");
  await agent.waitFor("ignoring SIGHUP");
  expect([await listed.exited, isAlive(Number(pid)), agent.hasExited]).toEqual([129, true, false]);
});

const hasScript = process.platform === "linux" && findProgram("script");

test.runIf(hasScript)("on a terminal, a prompt shows, input arrives, and a hang-up stops the job", async () => {
  const worker = writeScript(
    "ask.sh",
    `#!/bin/sh\nprintf 'name? '; read -r name; echo "hello $name from $PPID"; ${IDLE}`,
  );
  const command = `exec "${process.execPath}" "${tsrunPath}" --no-python "${worker}"`;
  const terminal = new Program(["script", "-qec", command, "/dev/null"], { stdio: "pipe" });
  await until(() => terminal.stdout.includes("name? "), "the prompt");
  terminal.child.stdin.write("you\n");
  const [, agentPid] = await terminal.waitFor(/hello you from (\d+)/);
  const [, workerPid] = await terminal.waitFor(/ready (\d+)/);
  terminal.kill("SIGKILL");
  await until(() => !isAlive(Number(agentPid)) && !isAlive(Number(workerPid)), "the job to stop");
});
