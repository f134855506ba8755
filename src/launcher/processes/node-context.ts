import { randomBytes } from "node:crypto";
import { countOf } from "../../common/wording.js";
import type { AgentLog } from "../logs/agent-log.js";
import type { Consoles } from "../logs/console-sink.js";
import { finishLogFiles } from "../logs/log-file.js";
import { LogFolder } from "../logs/log-folder.js";
import type { Config } from "../options/config.js";
import { DESCRIPTORS_PER_WORKER, DESCRIPTORS_TO_START, requireDescriptors } from "./descriptors.js";
import { findEventLoop } from "./exit-status.js";
import { Guardian } from "./guardian.js";
import { planBinding } from "./numa.js";
import { PipeSupply } from "./pipes.js";
import { ScratchFolder } from "./scratch-folder.js";
import { TerminalSupply } from "./terminals.js";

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
  terminals: TerminalSupply;
  /** For `--numa-binding`: by local rank, the command that runs a worker on its CPUs. */
  binders: string[][];
}

/** Adds to `cleanUps` as it goes, so that they also undo an attempt that fails. They run last to first. */
export function openNode(config: Config, log: AgentLog, consoles: Consoles, cleanUps: (() => unknown)[]): NodeContext {
  const { workers, command } = config;
  findEventLoop();
  const who = `the agent, with ${countOf(workers, "worker")} to start,`;
  requireDescriptors(DESCRIPTORS_PER_WORKER * workers + DESCRIPTORS_TO_START, who);
  cleanUps.push(
    () => Promise.all([consoles.stdout.flush(), consoles.stderr.flush()]),
    () => finishLogFiles(log),
  );

  if (command.warning) log.warn(command.warning);
  const id = randomBytes(8).toString("hex");
  const scratch = new ScratchFolder(`tsrun-${id}`, log);
  const guardian = new Guardian(id, scratch.path);
  const terminals = new TerminalSupply(command.program, workers);
  cleanUps.push(async () => {
    terminals.close();
    await guardian.killAll();
    await scratch.remove();
    await guardian.close();
  });
  const logFolder = new LogFolder(config, scratch);
  if (logFolder.keptAt) log.info(`logs are in ${logFolder.keptAt}`);
  const pipes = new PipeSupply(scratch, 2 * workers);
  const binders = planBinding(config, log);
  return { config, log, consoles, scratchFolder: scratch.path, logFolder, guardian, pipes, terminals, binders };
}
