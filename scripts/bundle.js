// Bundles the public modules and every `*.entry.ts` program into one flat folder, dist/.
// The launcher's dependencies go in too, so that dist/ runs with no node_modules, as it does in the Python wheel.
import { readdirSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

const root = fileURLToPath(new URL("..", import.meta.url));
const sources = readdirSync(join(root, "src"), { recursive: true });

const publicModules = {
  index: "launcher/index.ts",
  store: "store/index.ts",
  worker: "worker/index.ts",
  train: "train/index.ts",
};
const programs = sources
  .filter((file) => file.endsWith(".entry.ts"))
  .map((file) => [basename(file, ".entry.ts"), file]);

for (const file of readdirSync(root).includes("dist") ? readdirSync(join(root, "dist")) : []) {
  if (file !== "types") rmSync(join(root, "dist", file), { recursive: true });
}

const shared = {
  absWorkingDir: root,
  outdir: "dist",
  bundle: true,
  platform: "node",
  target: "node20.19",
  external: ["@jax-js/jax", "onnxruntime-node", "onnxruntime-web", "esbuild", "bufferutil", "utf-8-validate"],
  logLevel: "warning",
};
const entryPoints = (entries) => entries.map(([out, file]) => ({ out, in: join("src", file) }));

// Node opens all of a program's chunks at once, so these stay whole: they must start even when descriptors are scarce.
const isWhole = ([name]) => ["tsrun", "reaper", "enable-typescript", "typescript-hooks"].includes(name);
const esm = {
  ...shared,
  format: "esm",
  // Bundled CommonJS dependencies call require() for Node's own modules.
  banner: {
    js: 'import { createRequire as __createRequire } from "node:module"; const require = __createRequire(import.meta.url);',
  },
};

await Promise.all([
  build({
    ...esm,
    entryPoints: entryPoints([...Object.entries(publicModules), ...programs.filter((entry) => !isWhole(entry))]),
    splitting: true,
  }),
  build({ ...esm, entryPoints: entryPoints(programs.filter(isWhole)) }),
  // Workers load it with --require, which runs before any --import of the user's.
  build({
    ...shared,
    entryPoints: entryPoints([["preload", "launcher/node-worker/preload.ts"]]),
    format: "cjs",
    outExtension: { ".js": ".cjs" },
    define: { "import.meta.url": "__moduleUrl" },
    banner: { js: '"use strict"; const __moduleUrl = require("node:url").pathToFileURL(__filename).href;' },
  }),
  build({
    absWorkingDir: join(root, "src/rendezvous/status/page"),
    entryPoints: ["index.html", "main.ts", "style.css", "icon.svg"],
    outdir: join(root, "dist/page"),
    bundle: true,
    format: "esm",
    loader: { ".html": "copy", ".svg": "copy" },
    logLevel: "warning",
  }),
]);
