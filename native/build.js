// `node native/build.js [OUTPUT [COMPILER FLAGS…]]` compiles the optional addon, unless it is up to date.
// It never fails the build: without the addon, ranks use TCP and the engine is slower.
import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { mkdirSync, readdirSync, renameSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const folder = dirname(fileURLToPath(import.meta.url));
const [output = join(folder, "build", "tsrun.node"), ...extraFlags] = process.argv.slice(2);
const sources = readdirSync(folder, { recursive: true })
  .filter((file) => /\.(c|h|js)$/.test(file))
  .map((file) => join(folder, file));

const FLAGS = [
  ...["-std=gnu11", "-D_GNU_SOURCE", "-O3", "-Wall", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden"],
  // Lets loops with comparisons become vector code, and keeps the rounding the same as JavaScript's.
  ...["-fno-trapping-math", "-fno-math-errno", "-ffp-contract=off"],
];

function build() {
  if (process.platform !== "linux") throw new Error("it needs Linux");
  const builtAt = statSync(output, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (sources.every((source) => statSync(source).mtimeMs < builtAt)) return;
  const headers = createRequire(import.meta.url)("node-api-headers").include_dir;
  const [compiler, ...compilerFlags] = (process.env.CC?.trim() || "cc").split(/\s+/);
  const units = sources.filter((source) => source.endsWith(".c"));
  // Renamed into place, so that a running job never loads half a file.
  const draft = `${output}.${randomUUID()}`;
  mkdirSync(dirname(output), { recursive: true });
  execFileSync(compiler, [...compilerFlags, ...FLAGS, ...extraFlags, "-I", headers, "-o", draft, ...units], {
    stdio: "inherit",
    timeout: 300_000,
  });
  renameSync(draft, output);
  console.log(`compiled ${output}`);
}

try {
  build();
} catch (error) {
  const cause = error.code === "ENOENT" ? `${error.path} was not found` : error.message.split("\n")[0];
  console.warn(
    `tsrun: the optional addon was not built (${cause}), so ranks on one host will use TCP, and training will be slower`,
  );
}
