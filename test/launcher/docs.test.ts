import { expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { samplesIn, userFolder } from "../support/samples.js";
import { scratchFolder } from "../support/scratch.js";
import { freePort, Program, tsrunPath, writeScript } from "../support/tsrun.js";

test("the samples in docs/api.md print what they say", async () => {
  const cwd = userFolder();
  const samples = samplesIn("api", "ts");
  expect(samples.length).toBeGreaterThan(0);
  for (const source of samples) {
    const name = /^\/\/ (\S+)/.exec(source)?.[1];
    const path = writeScript(name ?? "sample.mts", source, cwd);
    if (name) continue;
    const run = new Program([process.execPath, "--import", packageFile("dist/enable-typescript.js"), path], { cwd });
    expect([await run.exited, run.stdout]).toEqual([0, expect.stringContaining(/; \/\/ (.*)/.exec(source)[1])]);
  }
});

test.each(samplesIn("launching", "sh"))("docs/launching.md: %s", async (command) => {
  const cwd = scratchFolder();
  writeScript("train.ts", 'console.log("world of", process.env.WORLD_SIZE as string);', cwd);
  const [nodes, workers] = ["nnodes", "nproc-per-node"].map((flag) => +(command.match(`--${flag} (\\d)`)?.[1] ?? 1));
  const local = command.replace("node1:29400", `127.0.0.1:${await freePort()}`);
  const script = `tsrun() { exec "${process.execPath}" "${tsrunPath}" "$@"; }\n${local}`;
  for (const agent of Array.from({ length: nodes }, () => new Program(["sh", "-c", script], { cwd }))) {
    expect([await agent.exited, agent.matches(`world of ${nodes * workers}`).length]).toEqual([0, workers]);
  }
});
