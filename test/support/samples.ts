import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { scratchFolder } from "./scratch.js";
import { Program, writeScript } from "./tsrun.js";

/** The code blocks of one language in a page of the manual, or in the README. */
export function samplesIn(page, language) {
  const text = readFileSync(packageFile(page === "README" ? "README.md" : `docs/${page}.md`), "utf8");
  return Array.from(text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, "gms")), ([, code]) => code);
}

/** An empty project in which the package is installed. */
export function userFolder() {
  const folder = scratchFolder();
  for (const name of ["@tsrun", ".bin"]) mkdirSync(join(folder, "node_modules", name), { recursive: true });
  symlinkSync(packageFile(""), join(folder, "node_modules/@tsrun/elastic"));
  for (const name of ["tsrun", "tsrunctl"]) {
    const script = `#!/bin/sh\nexec "${process.execPath}" "${packageFile(`dist/${name}.js`)}" "$@"\n`;
    writeScript(name, script, join(folder, "node_modules/.bin"));
  }
  return folder;
}

/** Saves each sample under the name in its first line, such as `// sum.ts`. */
export function saveNamedSamples(page, folder) {
  for (const sample of samplesIn(page, "ts")) writeScript(/^\/\/ (\S+)/.exec(sample)[1], sample, folder);
}

/** Types a shell sample in that folder. `interrupt` is Ctrl-C. */
export function typeSample(sample, folder, { wrapper = [], env = {} } = {}) {
  const PATH = `${join(folder, "node_modules/.bin")}:${env.PATH ?? process.env.PATH}`;
  const shell = new Program([...wrapper, "bash", "-ec", sample], {
    cwd: folder,
    env: { ...env, PATH },
    detached: true,
  });
  const signal = (name) => {
    if (!shell.hasExited) process.kill(-shell.pid, name);
    return shell.exited;
  };
  onTestFinished(() => signal("SIGKILL"));
  return Object.assign(shell, { interrupt: () => signal("SIGINT"), stop: () => signal("SIGKILL") });
}
