import { statSync } from "node:fs";
import { resolve } from "node:path";
import { addressOfInterface } from "../../cluster/network-interface.js";
import { messageOf } from "../../common/errors.js";
import type { JobSettings } from "../../rendezvous/protocol.js";
import { countWorkers } from "../devices/count-workers.js";
import { type Command, type RunStyle, resolveCommand } from "../processes/command.js";
import { type ScheduledOptions, withSchedulerDefaults } from "../schedulers/scheduler-defaults.js";
import type { Environment } from "./launch-options.js";
import { chooseMeetingPoint, type MeetingPoint } from "./meeting-point.js";
import { type DEFAULTS, type Options, withDefaults, withVariables } from "./schema.js";
import { UsageError } from "./usage-error.js";

/** Everything that an agent needs to know, checked and with defaults filled in. */
export interface Config extends MeetingPoint {
  /** For the options that need no more than a check. */
  options: Options & typeof DEFAULTS;
  command: Command;
  env: Environment;
  cwd: string;
  workers: number;
  role: string;
  nodeRank: number | undefined;
  settings: JobSettings;
  shutdownMs: number;
  heartbeatMs: number;
  silenceMs: number;
  reconnectMs: number;
  closeMs: number;
}

export async function resolveConfig(explicit: Options, style: RunStyle): Promise<Config> {
  const env = { ...process.env, ...explicit.env };
  const options = withDefaults(withLocalAddress(await withSchedulerDefaults(withVariables(explicit, env), env)));
  const { nnodes, nprocPerNode, rdzvConf: conf = {} } = options;

  const cwd = resolve(options.cwd ?? ".");
  if (!statSync(cwd, { throwIfNoEntry: false })?.isDirectory()) throw new UsageError(`cwd ${cwd} is not a folder`);
  const nodeRank = options.standalone ? undefined : (options.nodeRank ?? conf.rank);
  if (nodeRank !== undefined && nodeRank >= nnodes.max) {
    throw new UsageError(
      `--node-rank ${nodeRank} is out of range: with --nnodes ${nnodes.max} the last is ${nnodes.max - 1}`,
    );
  }
  const workers = typeof nprocPerNode === "number" ? nprocPerNode : await countWorkers(nprocPerNode, env);
  if (options.virtualLocalRank) visibleGpu(env, workers - 1);
  const keepAliveMs = (conf.keep_alive_interval ?? 5) * 1000;
  const silenceMs = keepAliveMs * (conf.keep_alive_max_attempt ?? 3);

  return {
    ...chooseMeetingPoint(options),
    options,
    command: resolveCommand(options, style, env, cwd),
    env,
    cwd,
    workers,
    role: options.role,
    nodeRank,
    settings: {
      minNodes: nnodes.min,
      maxNodes: nnodes.max,
      maxRestarts: options.maxRestarts,
      lastCallMs: (conf.last_call_timeout ?? 5) * 1000,
      joinTimeoutMs: (conf.join_timeout ?? conf.timeout ?? 600) * 1000,
      hangTimeoutMs: options.hangTimeout && options.hangTimeout * 1000,
      noRestartExitCodes: options.noRestartExitCodes,
      backoffMs: conf.restart_backoff && conf.restart_backoff * 1000,
      setAsideAfter: conf.set_aside_after,
    },
    shutdownMs: options.shutdownTimeout * 1000,
    heartbeatMs: Math.min(keepAliveMs, silenceMs / 3),
    silenceMs,
    reconnectMs: (conf.read_timeout ?? 60) * 1000,
    closeMs: (conf.close_timeout ?? 30) * 1000,
  };
}

function withLocalAddress(options: ScheduledOptions): ScheduledOptions {
  const { networkInterface, localAddr, nnodes } = options;
  // A job of one node stays on loopback.
  if (networkInterface === undefined || localAddr !== undefined || (nnodes?.max ?? 1) === 1) return options;
  try {
    return { ...options, localAddr: addressOfInterface(networkInterface) };
  } catch (error) {
    throw new UsageError(`--network-interface: ${messageOf(error)}`);
  }
}

export function visibleGpu({ CUDA_VISIBLE_DEVICES: list }: Environment, localRank: number): string {
  const gpu = list === undefined ? String(localRank) : list.split(",")[localRank]?.trim();
  if (gpu) return gpu;
  throw new UsageError(
    `--virtual-local-rank has no GPU for local rank ${localRank}: CUDA_VISIBLE_DEVICES is "${list}"`,
  );
}
