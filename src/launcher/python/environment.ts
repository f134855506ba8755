import { delimiter } from "node:path";
import type { Endpoint } from "../../common/endpoint.js";
import { packageFile } from "../../package-file.js";
import type { Assignment } from "../../rendezvous/protocol.js";
import type { Config } from "../options/config.js";
import type { Environment } from "../options/launch-options.js";

/** Holds a `sitecustomize`, which takes itself and these variables away again before the script runs. */
const STARTUP_FOLDER = packageFile("python/tsrun/_startup");

/** A program under `--no-python` may be a wrapper that starts Python, so it is given our module too. */
export function loadsPythonModule({ command, options }: Config): boolean {
  return !command.isNode && !options.noPythonMonitor && !STARTUP_FOLDER.includes(delimiter);
}

/** `launcher` is the address of the job's server. */
export function pythonEnvironment(
  config: Config,
  assignment: Assignment,
  launcher: Endpoint,
  stackFile: string,
): Environment {
  if (!loadsPythonModule(config)) return {};
  const { PYTHONPATH: path } = config.env;
  const settings = {
    agentPid: process.pid,
    stackFile,
    master: { host: assignment.masterAddr, port: assignment.masterPort },
    launcher,
    worldSize: assignment.worldSize,
    recordsImports: Boolean(config.options.warmRestart && config.command.isPython),
  };
  return {
    PYTHONPATH: path ? STARTUP_FOLDER + delimiter + path : STARTUP_FOLDER,
    TSRUN_PYTHONPATH: path,
    TSRUN_PYTHON_SETTINGS: JSON.stringify(settings),
  };
}
