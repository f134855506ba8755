import { execFileSync } from "node:child_process";
import { createReadStream, existsSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../support/scratch.js";
import { startTsrun } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { shell } from "../support.js";

/** After a restart, the worker floods a log file that is a named pipe: until that is read, it blocks as a disk would. */
async function blockedJob() {
  const [cwd, logDir] = [scratchFolder(), scratchFolder()];
  const worker = shell(`if [ $TSRUN_GENERATION = 1 ]; then
      echo ready >&2; until [ -e go ]; do sleep 0.02; done; exit 1
    fi; echo flooding >&2; head -c 30000000 /dev/zero; touch flooded`);
  const agent = startTsrun(["--max-restarts=1", "-r1", "--log-dir", logDir, ...worker], { cwd });
  await agent.waitFor("ready");
  const folder = join(logDir, readdirSync(logDir)[0], "attempt_1/0");
  execFileSync("sh", ["-c", 'mkdir -p "$0" && mkfifo "$0/stdout.log"', folder]);
  writeFileSync(join(cwd, "go"), "");
  await agent.waitFor("flooding");
  return { agent, file: join(folder, "stdout.log"), hasFlooded: () => existsSync(join(cwd, "flooded")) };
}

test("a blocked log disk holds the worker back, while the agent goes on and loses nothing", async () => {
  const { agent, file, hasFlooded } = await blockedJob();
  expect((await fetch(agent.statusPage)).status).toBe(200);
  expect(hasFlooded()).toBe(false);
  let bytes = 0;
  for await (const chunk of createReadStream(file)) bytes += chunk.length;
  expect([bytes, await agent.exited]).toEqual([30_000_000, 0]);
});

test("a log disk that stays blocked does not keep SIGTERM from ending the agent", async () => {
  const { agent } = await blockedJob();
  agent.kill("SIGTERM");
  await until(() => agent.hasExited, "the agent to exit");
  expect([await agent.exited, agent.stderr]).toEqual([
    "SIGTERM",
    expect.stringContaining("log files are not complete"),
  ]);
});
