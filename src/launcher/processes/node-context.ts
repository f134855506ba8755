import { randomBytes } from "node:crypto";
import type { AgentLog } from "../logs/agent-log.js";
import type { Consoles } from "../logs/console-sink.js";
import { LogFolder } from "../logs/log-folder.js";
import type { Config } from "../options/config.js";
import { Guardian } from "./guardian.js";
import { PipeSupply } from "./pipes.js";

/** What all the workers of one agent share. */
export interface NodeContext {
  config: Config;
  log: AgentLog;
  consoles: Consoles;
  /** Private to the user, and removed when the agent ends. */
  scratchFolder: string;
  logFolder: LogFolder;
  guardian: Guardian;
  pipes: PipeSupply;
}

/** Adds to `cleanUps` as it goes, so that they also undo an attempt that fails. They run last to first. */
export function openNode(config: Config, log: AgentLog, consoles: Consoles, cleanUps: (() => unknown)[]): NodeContext {
  const guardian = new Guardian(randomBytes(8).toString("hex"));
  cleanUps.push(() => guardian.close());
  const { scratchFolder } = guardian;
  const logFolder = new LogFolder(config, scratchFolder);
  if (logFolder.keptAt) log.info(`logs are in ${logFolder.keptAt}`);
  const pipes = new PipeSupply(scratchFolder, 2 * config.workers);
  return { config, log, consoles, scratchFolder, logFolder, guardian, pipes };
}
