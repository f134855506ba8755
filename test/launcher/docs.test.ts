import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { scratchFolder } from "../support/scratch.js";
import { freePort, Program, tsrunPath, writeScript } from "../support/tsrun.js";

test("the samples in docs/api.md print what they say", async () => {
  const cwd = scratchFolder();
  mkdirSync(join(cwd, "node_modules/@tsrun"), { recursive: true });
  symlinkSync(packageFile("."), join(cwd, "node_modules/@tsrun/elastic"));
  const samples = [...readFileSync(packageFile("docs/api.md"), "utf8").matchAll(/```ts\n(.*?)```/gs)];
  expect(samples.length).toBeGreaterThan(0);
  for (const [, source] of samples) {
    const name = /^\/\/ (\S+)/.exec(source)?.[1];
    const path = writeScript(name ?? "sample.mts", source, cwd);
    if (name) continue;
    const run = new Program([process.execPath, "--import", packageFile("dist/enable-typescript.js"), path], { cwd });
    expect([await run.exited, run.stdout]).toEqual([0, expect.stringContaining(/; \/\/ (.*)/.exec(source)[1])]);
  }
});

const commands = [...readFileSync(packageFile("docs/launching.md"), "utf8").matchAll(/```sh\n(.*?)\n```/gs)];

test.each(commands.map(([, command]) => command))("docs/launching.md: %s", async (command) => {
  const cwd = scratchFolder();
  writeScript("train.ts", 'console.log("world of", process.env.WORLD_SIZE as string);', cwd);
  const [nodes, workers] = ["nnodes", "nproc-per-node"].map((flag) => +(command.match(`--${flag} (\\d)`)?.[1] ?? 1));
  const local = command.replace("node1:29400", `127.0.0.1:${await freePort()}`);
  const script = `tsrun() { exec "${process.execPath}" "${tsrunPath}" "$@"; }\n${local}`;
  for (const agent of Array.from({ length: nodes }, () => new Program(["sh", "-c", script], { cwd }))) {
    expect([await agent.exited, agent.matches(`world of ${nodes * workers}`).length]).toEqual([0, workers]);
  }
});
