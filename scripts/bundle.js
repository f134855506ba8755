// Bundles the public modules and every `*.entry.ts` program into one flat folder, dist/.
// Bundling is what makes the launcher start quickly: loading its dependencies file by file takes longer than Node does.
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

// What every launch or every worker loads is one file each, since each further file costs a millisecond or two.
const isOnLaunchPath = ([name]) => ["tsrun", "enable-typescript", "typescript-hooks"].includes(name);
const commonJs = { "tsrun-main": "launcher/cli/main.ts", preload: "launcher/node-worker/preload.ts" };

// Every launch reads the whole of tsrun-main, so the large libraries that few launches use have files of their own.
const seldomUsed = ["pino", "execa"];
const requireWhenUsed = {
  name: "require-when-used",
  setup: ({ onResolve }) =>
    onResolve({ filter: new RegExp(`^(${seldomUsed.join("|")})$`) }, ({ path, kind }) =>
      kind === "entry-point" ? undefined : { path: `./${path}.cjs`, external: true },
    ),
};

await Promise.all([
  build({
    ...shared,
    entryPoints: entryPoints([...Object.entries(publicModules), ...programs.filter((entry) => !isOnLaunchPath(entry))]),
    format: "esm",
    splitting: true,
    // Bundled CommonJS dependencies call require() for Node's own modules.
    banner: {
      js: 'import { createRequire as __createRequire } from "node:module"; const require = __createRequire(import.meta.url);',
    },
  }),
  build({ ...shared, entryPoints: entryPoints(programs.filter(isOnLaunchPath)), format: "esm" }),
  build({
    ...shared,
    entryPoints: [...entryPoints(Object.entries(commonJs)), ...seldomUsed.map((name) => ({ out: name, in: name }))],
    plugins: [requireWhenUsed],
    format: "cjs",
    // A third less to read at every launch. Names stay, for stack traces.
    minifyWhitespace: true,
    lineLimit: 200,
    outExtension: { ".js": ".cjs" },
    // Code that comes from V8's cache cannot call import().
    supported: { "dynamic-import": false },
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
