import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { packageFile } from "../../../src/package-file.js";
import { oldestPython, python } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { writeScript } from "../../support/tsrun.js";

export const fixture = (name) => packageFile(`test/launcher/python/fixtures/${name}`);

/** For scripts that need PyTorch, and for those that show that the oldest Python we support will do. */
export const withTorch = { PYTHON_EXEC: python, TSRUN_TOKEN: "secret", HF_HUB_OFFLINE: "1" };
export const withOldest = { PYTHON_EXEC: oldestPython, TSRUN_TOKEN: "secret" };

export const summaryOf = (agent) => agent.stderr.slice(agent.stderr.indexOf("tsrun: job failed"));

/** A new folder with these files, by their paths within it. */
export function folderWith(files) {
  const folder = scratchFolder();
  for (const [name, source] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeScript(name, source, folder);
  }
  return folder;
}
