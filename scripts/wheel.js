// `npm run wheel -- DIR [NODE]` writes the Python wheel into DIR: the launcher, our Python module and a Node binary.
// It packs dist/ as it stands. NODE is the binary to pack, by default the one that runs this script.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, realpathSync, statSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { zipSync } from "fflate";

const root = fileURLToPath(new URL("..", import.meta.url));
const read = (path) => readFileSync(join(root, path));
const { version, engines } = JSON.parse(read("package.json"));

/** The programs in dist/ that the launcher never runs. */
const LIBRARIES = ["index.js", "store.js", "worker.js", "train.js", "warm-engine.js"];
/** The packages that scripts/bundle.js copies into the launcher. */
const BUNDLED = ["denque", "execa", "pino", "ws", "yargs", "zod"];
/** By the `e_machine` field of an ELF file. */
const PROCESSORS = { 62: "x86_64", 183: "aarch64" };
const SUMMARY = "A launcher for distributed PyTorch jobs, in place of torchrun";
const RUNTIME = "tsrun/_runtime";

function filesUnder(folder) {
  const names = readdirSync(join(root, folder), { recursive: true }).sort();
  return names.filter((name) => statSync(join(root, folder, name)).isFile() && !name.includes("__pycache__"));
}

/** The launcher's programs and the chunks that they import, leaving out every chunk that needs the engine. */
function launcherFiles() {
  const isShared = (name) => /-[A-Z0-9]{8}\.js$/.test(name);
  const files = new Set(
    filesUnder("dist").filter((name) => !name.startsWith("types/") && !isShared(name) && !LIBRARIES.includes(name)),
  );
  for (const name of files) {
    const imported = read(`dist/${name}`)
      .toString()
      .matchAll(/(?:from |import |import\()"\.\/([\w.-]+\.js)"/g);
    for (const [, chunk] of imported)
      if (!/"(@jax-js\/jax|onnxruntime-node)"/.test(read(`dist/${chunk}`))) files.add(chunk);
  }
  return [...files];
}

function platformTag(binary, path) {
  const processor = binary.toString("latin1", 1, 4) === "ELF" && PROCESSORS[binary.readUInt16LE(18)];
  const text = binary.toString("latin1");
  const glibc = Math.max(...Array.from(text.matchAll(/\0GLIBC_2\.(\d+)/g), ([, minor]) => Number(minor)));
  if (processor && glibc > 0 && !text.includes("\0libnode.so")) return `manylinux_2_${glibc}_${processor}`;
  throw new Error(`${path} is not a self-contained Node for Linux with glibc; give the path of one from nodejs.org`);
}

function nodeLicence(path) {
  const places = [
    "../LICENSE",
    "../share/doc/node/LICENSE",
    "../share/doc/nodejs/LICENSE",
    "../share/doc/nodejs/copyright",
  ];
  const found = places.map((place) => join(dirname(path), place)).find(existsSync);
  if (found) return readFileSync(found);
  throw new Error(`Node's licence must travel with it, but there is no LICENSE in the folder above ${dirname(path)}`);
}

function bundledLicences() {
  const folders = new Set(BUNDLED.map((name) => `node_modules/${name}`));
  const { packages } = JSON.parse(read("package-lock.json"));
  const notices = [];
  for (const folder of folders) {
    for (const name of Object.keys(packages[folder].dependencies ?? {})) {
      const owners = folder
        .split("/node_modules/")
        .map((_, at, parts) => `${parts.slice(0, at + 1).join("/node_modules/")}/`);
      folders.add(
        [...owners.reverse(), ""].map((owner) => `${owner}node_modules/${name}`).find((path) => packages[path]),
      );
    }
    const file = readdirSync(join(root, folder)).find((name) => /^licen[cs]e/i.test(name));
    const text = file ? read(`${folder}/${file}`) : `Licence: ${packages[folder].license}\n`;
    notices.push(`${folder.split("node_modules/").at(-1)} ${packages[folder].version}\n\n${text}`);
  }
  return notices.join(`\n${"-".repeat(80)}\n`);
}

function contents(nodePath) {
  const node = readFileSync(nodePath);
  const tag = `py3-none-${platformTag(node, nodePath)}`;
  const info = `tsrun_elastic-${version}.dist-info`;
  const licences = {
    LICENSE: read("LICENSE"),
    "LICENSE.node": nodeLicence(nodePath),
    "LICENSE.bundled": bundledLicences(),
  };
  const metadata = [
    ...["Metadata-Version: 2.4", "Name: tsrun-elastic", `Version: ${version}`, `Summary: ${SUMMARY}`],
    ...["Requires-Python: >=3.9", ...Object.keys(licences).map((name) => `License-File: ${name}`)],
  ];
  const files = new Map([
    // The agent gives workers the second copy, which works whichever interpreter they run.
    ...filesUnder("python/tsrun").flatMap((name) =>
      [`tsrun/${name}`, `${RUNTIME}/python/tsrun/${name}`].map((path) => [path, read(`python/tsrun/${name}`)]),
    ),
    ...launcherFiles().map((name) => [`${RUNTIME}/dist/${name}`, read(`dist/${name}`)]),
    [`${RUNTIME}/package.json`, JSON.stringify({ name: "tsrun-elastic", version, engines, type: "module" })],
    [`${RUNTIME}/node`, node],
    ...Object.entries(licences).map(([name, text]) => [`${info}/licenses/${name}`, text]),
    [`${info}/METADATA`, `${metadata.join("\n")}\n`],
    [`${info}/WHEEL`, `Wheel-Version: 1.0\nGenerator: tsrun ${version}\nRoot-Is-Purelib: false\nTag: ${tag}\n`],
    [`${info}/entry_points.txt`, "[console_scripts]\ntsrun = tsrun._launch:tsrun\ntsrunctl = tsrun._launch:tsrunctl\n"],
  ]);
  const record = Array.from(
    files,
    ([path, data]) =>
      `${path},sha256=${createHash("sha256").update(data).digest("base64url")},${Buffer.byteLength(data)}\n`,
  );
  files.set(`${info}/RECORD`, `${record.join("")}${info}/RECORD,,\n`);
  return { name: `tsrun_elastic-${version}-${tag}.whl`, files };
}

function zip(files) {
  const UNIX = 3;
  const entries = Array.from(files, ([path, data]) => {
    const mode = path === `${RUNTIME}/node` ? 0o100755 : 0o100644;
    return [path, [Buffer.from(data), { os: UNIX, attrs: mode << 16, mtime: new Date(2020, 0) }]];
  });
  return zipSync(Object.fromEntries(entries), { level: 4 });
}

try {
  const [folder, node = process.execPath, ...extra] = process.argv.slice(2);
  if (!folder || extra.length > 0) throw new Error("usage: npm run wheel -- DIR [NODE]");
  if (!existsSync(join(root, "dist/tsrun.js"))) throw new Error("dist/ is not built; run npm run build first");
  // npm runs scripts in the project's folder, not in the user's.
  const from = process.env.INIT_CWD ?? ".";
  const { name, files } = contents(realpathSync(resolve(from, node)));
  mkdirSync(resolve(from, folder), { recursive: true });
  writeFileSync(resolve(from, folder, name), zip(files));
  console.log(resolve(from, folder, name));
} catch (error) {
  console.error(`wheel: ${error.message}`);
  process.exitCode = 1;
}
