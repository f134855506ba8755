import { accessSync, constants, statSync } from "node:fs";
import { createRequire } from "node:module";
import { basename, delimiter, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { orNothing } from "../../common/errors.js";
import { packageFile } from "../../package-file.js";
import { hasTroublesomeMark } from "../node-worker/source-text.js";
import type { Environment } from "../options/launch-options.js";
import type { Options } from "../options/schema.js";
import { UsageError } from "../options/usage-error.js";
import { hiddenInterpreter, readStart, warnOfCodePage } from "./script-file.js";

export interface Command {
  program: string;
  /** What comes before the user's arguments: the interpreter's flags and the script. */
  leadingArgs: string[];
  /** In their place, for a process that is to wait for a rank before it runs the script. */
  standbyArgs?: string[];
  /** Whether the worker loads our preload. */
  isNode: boolean;
  /** Whether `program` is a Python interpreter. */
  isPython?: boolean;
  /** To be said once, before any worker starts. */
  warning?: string | undefined;
}

/** How the script is to be run, beyond what the options say. */
export interface RunStyle {
  /** Have Node scripts send back their default export. */
  collectResults?: boolean;
  /** Treat the script as Python, whatever its name. */
  runPath?: boolean;
  /** Run this program of ours, which will import the script. */
  runner?: string;
}

const PRELOAD = `--require=${packageFile("dist/preload.cjs")}`;
const TYPESCRIPT = /\.([cm]?ts|tsx)$/i;
const JAVASCRIPT = /\.[cm]?js$/i;

/** Decides how to start a worker, and refuses at once what could never start. */
export function resolveCommand(options: Options, style: RunStyle, env: Environment, cwd: string): Command {
  const { entrypoint } = options;
  const { module, noPython } = style.runPath ? ({} as Options) : options;
  if (entrypoint === undefined) throw new UsageError("option entrypoint is required: the script to run");
  if (module && noPython) throw new UsageError("--module runs a Python module, so it cannot go with --no-python");
  if (module) return python(["-m", entrypoint], env, cwd);
  if (noPython) return program(entrypoint, env, cwd);

  const script = resolve(cwd, entrypoint);
  if (!exists(script)) {
    const shown = /^\s|\s$|\n/.test(entrypoint) ? JSON.stringify(entrypoint) : entrypoint;
    throw new UsageError(`cannot find the script ${shown}: there is no ${script}${hintFor(entrypoint, env, cwd)}`);
  }
  const isTypeScript = TYPESCRIPT.test(script);
  if (!style.runner && (style.runPath || !(isTypeScript || JAVASCRIPT.test(script)))) {
    if (script.endsWith(".sh")) throw new UsageError(`${entrypoint} is a shell script: add --no-python to run it`);
    return python([entrypoint.startsWith("-") ? script : entrypoint], env, cwd);
  }
  if (isTypeScript) requireCompiler(entrypoint);
  const source = readStart(script);
  const setUp = [PRELOAD, ...(isTypeScript || hasTroublesomeMark(source) ? [importFlag("enable-typescript")] : [])];
  const run = [...(style.collectResults ? [importFlag("send-default-export")] : []), style.runner ?? script];
  const standbyArgs = [...setUp, importFlag("standby"), ...run];
  const warning = warnOfCodePage(entrypoint, source);
  return { program: process.execPath, leadingArgs: [...setUp, ...run], standbyArgs, isNode: true, warning };
}

function hintFor(missing: string, env: Environment, cwd: string): string {
  if (/^[\u2010-\u2015\u2212]/.test(missing)) return "; if it is a flag, type its dashes again, as plain hyphens";
  return findProgram(missing, env, cwd) ? `; to run the program ${missing}, add --no-python` : "";
}

/** The package that pip installs has the launcher alone. */
function requireCompiler(entrypoint: string): void {
  if (orNothing(() => createRequire(import.meta.url).resolve("esbuild"))) return;
  throw new UsageError(
    `${entrypoint} is TypeScript, which this installation of tsrun cannot run: it has the launcher alone; ` +
      "install Node.js and tsrun's npm package, @tsrun/elastic, and run that one's tsrun (see docs/installing.md)",
  );
}

function importFlag(bundleName: string): string {
  return `--import=${pathToFileURL(packageFile(`dist/${bundleName}.js`))}`;
}

function python(args: string[], env: Environment, cwd: string): Command {
  const chosen = env.PYTHON_EXEC || env.TSRUN_DEFAULT_PYTHON;
  const names = chosen
    ? [chosen]
    : [...activeEnvironments(env), ""].flatMap((bin) => [`${bin}python3`, `${bin}python`]);
  const interpreter = names.map((name) => findProgram(name, env, cwd)).find(Boolean);
  if (interpreter === undefined) {
    throw new UsageError(
      `cannot find the Python interpreter ${chosen || "python3"}; set PYTHON_EXEC to the path of one`,
    );
  }
  return { program: interpreter, leadingArgs: ["-u", ...args], isNode: false, isPython: true };
}

/** The `bin/` of the active virtual and conda environments. The one that was activated last comes first in PATH. */
function activeEnvironments({ VIRTUAL_ENV, CONDA_PREFIX, PATH = "" }: Environment): string[] {
  const path = PATH.split(delimiter).map((folder) => join(folder, "/"));
  const placeOf = (bin: string): number => (path.includes(bin) ? path.indexOf(bin) : path.length);
  const bins = [VIRTUAL_ENV, CONDA_PREFIX].flatMap((prefix) => (prefix ? join(prefix, "bin/") : []));
  return bins.sort((a, b) => placeOf(a) - placeOf(b));
}

function program(name: string, env: Environment, cwd: string): Command {
  const path = findProgram(name, env, cwd);
  if (path === undefined) {
    const local = resolve(cwd, name);
    const advice = isExecutable(local) ? `write ./${name}` : "make it executable with chmod +x";
    throw new UsageError(exists(local) ? `cannot run ${name}: ${advice}` : `cannot find the program ${name}`);
  }
  const [interpreter, ...leadingArgs] = hiddenInterpreter(name, path);
  if (interpreter) return { program: interpreter, leadingArgs: [...leadingArgs, path], isNode: false };
  if (/^python[\d.]*$/.test(basename(path))) return { program: path, leadingArgs: [], isNode: false, isPython: true };
  // Another installation of Node may be too old for the preload.
  const isNode = basename(path) === "node" && statSync(path).ino === statSync(process.execPath).ino;
  return { program: path, leadingArgs: isNode ? [PRELOAD] : [], isNode };
}

export function findProgram(name: string, env: Environment, cwd: string): string | undefined {
  const folders = name.includes("/") ? [""] : (env.PATH ?? "/usr/bin:/bin").split(delimiter);
  return folders.map((folder) => resolve(cwd, folder, name)).find(isExecutable);
}

function exists(path: string): boolean {
  return canAccess(path, constants.F_OK);
}

function isExecutable(path: string): boolean {
  return canAccess(path, constants.X_OK) && statSync(path).isFile();
}

function canAccess(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

export function workerArguments(args: readonly string[], localRank: number, localRankArg: boolean): string[] {
  const substituted = args.map((arg) => arg.replaceAll(`\${local_rank}`, String(localRank)));
  return localRankArg ? [`--local-rank=${localRank}`, ...substituted] : substituted;
}
