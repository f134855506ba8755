import { accessSync, constants, statSync } from "node:fs";
import { basename, delimiter, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { packageFile } from "../../package-file.js";
import type { Environment } from "../options/launch-options.js";
import type { Options } from "../options/schema.js";
import { UsageError } from "../options/usage-error.js";

export interface Command {
  program: string;
  /** What comes before the user's arguments: the interpreter's flags and the script. */
  leadingArgs: string[];
  /** In their place, for a process that is to wait for a rank before it runs the script. */
  standbyArgs?: string[];
  /** Whether the worker loads our preload. */
  isNode: boolean;
  /** Whether `program` is a Python interpreter that we chose. */
  isPython?: boolean;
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
const TYPESCRIPT = /\.([cm]?ts|tsx)$/;
const JAVASCRIPT = /\.[cm]?js$/;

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
    const hint = findProgram(entrypoint, env, cwd) ? `; to run the program ${entrypoint}, add --no-python` : "";
    throw new UsageError(`cannot find the script ${entrypoint}: there is no ${script}${hint}`);
  }
  const isTypeScript = TYPESCRIPT.test(script);
  if (!style.runner && (style.runPath || !(isTypeScript || JAVASCRIPT.test(script)))) {
    if (script.endsWith(".sh")) throw new UsageError(`${entrypoint} is a shell script: add --no-python to run it`);
    return python([entrypoint.startsWith("-") ? script : entrypoint], env, cwd);
  }
  const setUp = [PRELOAD, ...(isTypeScript ? typeScriptFlags() : [])];
  const run = [...(style.collectResults ? [importFlag("send-default-export")] : []), style.runner ?? script];
  const standbyArgs = [...setUp, importFlag("standby"), ...run];
  return { program: process.execPath, leadingArgs: [...setUp, ...run], standbyArgs, isNode: true };
}

function typeScriptFlags(): string[] {
  // See node20-loader.ts.
  return [...(process.version.startsWith("v20.") ? ["--expose-internals"] : []), importFlag("enable-typescript")];
}

function importFlag(bundleName: string): string {
  return `--import=${pathToFileURL(packageFile(`dist/${bundleName}.js`))}`;
}

function python(args: string[], env: Environment, cwd: string): Command {
  const name = env.PYTHON_EXEC || "python3";
  const interpreter = findProgram(name, env, cwd);
  if (interpreter === undefined) {
    throw new UsageError(`cannot find the Python interpreter ${name}; set PYTHON_EXEC to the path of one`);
  }
  return { program: interpreter, leadingArgs: ["-u", ...args], isNode: false, isPython: true };
}

function program(name: string, env: Environment, cwd: string): Command {
  const path = findProgram(name, env, cwd);
  if (path === undefined) {
    const local = resolve(cwd, name);
    const advice = isExecutable(local) ? `write ./${name}` : "make it executable with chmod +x";
    throw new UsageError(exists(local) ? `cannot run ${name}: ${advice}` : `cannot find the program ${name}`);
  }
  // Another installation of Node may be too old for the preload.
  const isNode = basename(path) === "node" && statSync(path).ino === statSync(process.execPath).ino;
  return { program: path, leadingArgs: isNode ? [PRELOAD] : [], isNode };
}

function findProgram(name: string, env: Environment, cwd: string): string | undefined {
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
