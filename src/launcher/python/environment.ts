import { delimiter } from "node:path";
import { packageFile } from "../../package-file.js";
import type { Config } from "../options/config.js";
import type { Environment } from "../options/launch-options.js";

/** Holds a `sitecustomize`, which takes itself and these variables away again before the script runs. */
const STARTUP_FOLDER = packageFile("python/tsrun/_startup");

/** A program under `--no-python` may be a wrapper that starts Python, so it is given our module too. */
export function loadsPythonModule({ command, options }: Config): boolean {
  return !command.isNode && !options.noPythonMonitor && !STARTUP_FOLDER.includes(delimiter);
}

export function pythonEnvironment(config: Config, stackFile: string): Environment {
  if (!loadsPythonModule(config)) return {};
  const { PYTHONPATH: path } = config.env;
  const recordsImports = Boolean(config.options.warmRestart);
  return {
    PYTHONPATH: path ? STARTUP_FOLDER + delimiter + path : STARTUP_FOLDER,
    TSRUN_PYTHONPATH: path,
    TSRUN_PYTHON_SETTINGS: JSON.stringify({ agentPid: process.pid, stackFile, recordsImports }),
  };
}
