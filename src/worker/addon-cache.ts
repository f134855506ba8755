// Compiles the addon on first use, for machines on which the one in the package does not load.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { accessSync, constants, existsSync, lstatSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { orNothing } from "../common/errors.js";
import { packageFile } from "../package-file.js";

const COMPILE_TIMEOUT_MS = 300_000;

/** Nodes of different kinds may share one home folder, so the name covers the machine as well as the sources. */
function buildName(): string {
  const folder = packageFile("native");
  const hash = createHash("sha256").update(orNothing(() => readFileSync("/etc/os-release")) ?? "");
  for (const file of readdirSync(folder, { recursive: true, encoding: "utf8" }).sort()) {
    if (/\.(c|h|js)$/.test(file)) hash.update(file).update(readFileSync(join(folder, file)));
  }
  return `addon-${process.arch}-${hash.digest("hex").slice(0, 16)}`;
}

/** Code is loaded from here, so nobody else may be able to write to it. */
function ownFolder(path: string): string {
  mkdirSync(path, { recursive: true, mode: 0o700 });
  const stats = lstatSync(path);
  if (!stats.isDirectory() || stats.uid !== process.getuid!() || stats.mode & 0o022) {
    throw new Error(`others can write to the cache ${path}; set XDG_CACHE_HOME to a folder of your own`);
  }
  return path;
}

function hasProgram(name: string, env: NodeJS.ProcessEnv): boolean {
  return name.includes("/")
    ? existsSync(name)
    : (env.PATH ?? "").split(delimiter).some((folder) => existsSync(join(folder, name)));
}

/** Gives the path of an addon for this machine. It blocks while this process, or another, compiles it. */
export function compileIntoCache(env: NodeJS.ProcessEnv): string {
  const name = buildName();
  const compiler = (env.CC?.trim() || "cc").split(/\s+/)[0]!;
  const hasCompiler = hasProgram(compiler, env);
  const noCompiler = new Error(`there is no C compiler (${compiler}); install one, or set CC`);
  const home = join(env.XDG_CACHE_HOME || join(homedir(), ".cache"), "tsrun", name);
  const temporary = join(tmpdir(), `tsrun-${process.getuid!()}-${name}`);
  if (!hasCompiler && ![home, temporary].some(existsSync)) throw noCompiler;
  const inHome = orNothing(() => {
    const folder = ownFolder(home);
    if (!existsSync(join(folder, "tsrun.node"))) accessSync(folder, constants.W_OK);
    return folder;
  });
  const folder = inHome ?? ownFolder(temporary);
  const path = join(folder, "tsrun.node");
  if (existsSync(path)) return path;

  if (!hasCompiler) throw noCompiler;
  // The build renames its result into place, so ranks may safely race. The lock only spares all but one the work.
  const build = [process.execPath, packageFile("native/build.js"), path];
  const run = ([program, ...args]: string[]) =>
    spawnSync(program!, args, { env: { ...env, NODE_OPTIONS: "" }, encoding: "utf8", timeout: COMPILE_TIMEOUT_MS });
  const locked = run(["flock", join(folder, "lock"), ...build]);
  const cannotLock = locked.status !== 0 && !locked.signal && !existsSync(path);
  const { stdout, stderr, error } = cannotLock ? run(build) : locked;
  if (!existsSync(path)) throw error ?? new Error(stderr.match(/.*\berror\b.*/)?.[0] ?? stderr.trim());
  if (stdout.includes(path)) console.warn(`tsrun: compiled the addon for this machine, into ${folder}`);
  return path;
}
