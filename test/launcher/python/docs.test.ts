import { expect, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { describeWith } from "../../support/peers.js";
import { samplesIn } from "../../support/samples.js";
import { freePort, Program, runTsrun, startTsrun, tsrunPath } from "../../support/tsrun.js";
import { viewerOf } from "../monitoring/support.js";
import { folderWith, withTorch } from "./support.js";

async function runInShell(commands, cwd) {
  const define = (name, path) => `${name}() { "${process.execPath}" "${path}" "$@"; }`;
  const script = [define("tsrun", tsrunPath), define("tsrunctl", packageFile("dist/tsrunctl.js")), ...commands];
  const shell = new Program(["sh", "-ec", script.join("\n")], { cwd, env: withTorch });
  expect(await shell.exited).toBe(0);
  return shell.stdout;
}

describeWith(["pytorch", "openssl"], "the samples in the docs", () => {
  test("pytorch.md trains its model", async () => {
    const cwd = folderWith({ "train.py": samplesIn("pytorch", "python")[0] });
    expect(await runInShell(samplesIn("pytorch", "sh"), cwd)).toMatch(/step 500: loss 0\.000/);
  });

  test("monitoring.md and troubleshooting.md report on a running job", async () => {
    const endpoint = `127.0.0.1:${await freePort()}`;
    const cwd = folderWith({
      "report.py": `${samplesIn("monitoring", "python")[0]}import time; time.sleep(600)`,
      "report.mjs": samplesIn("monitoring", "ts")[0].replace("@tsrun/elastic/worker", packageFile("dist/worker.js")),
      "train.ts": 'console.log("trained");',
    });
    expect((await runTsrun(["report.mjs"], { cwd })).exitCode).toBe(0);
    const agent = startTsrun(["--rdzv-endpoint", endpoint, "report.py"], { cwd, env: withTorch });
    await (await viewerOf(agent)).jobWhere(({ metrics }) => metrics.loss === 0.31, "the sample's metrics");

    const commands = ["monitoring", "troubleshooting"].flatMap((page) => samplesIn(page, "sh"));
    const output = await runInShell(
      commands.map((command) => command.replace("node-1:29400", endpoint)),
      cwd,
    );
    for (const sign of [/samples_per_second/, /at <module> \(.*report\.py/, /^trained$/m, /^ok +Node version/m]) {
      expect(output).toMatch(sign);
    }
  });

  test("security.md makes a token", async () => {
    expect(await runInShell([...samplesIn("security", "sh"), 'echo "$TSRUN_TOKEN"'])).toMatch(/^[0-9a-f]{48}\n$/);
  });
});
