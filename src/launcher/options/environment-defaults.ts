import { addressOfInterface } from "../../cluster/network-interface.js";
import { messageOf } from "../../common/errors.js";
import { type ScheduledOptions, withSchedulerDefaults } from "../schedulers/scheduler-defaults.js";
import type { Environment } from "./launch-options.js";
import { type Options, parseOptions } from "./schema.js";
import { UsageError } from "./usage-error.js";

const VARIABLES: Partial<Record<keyof Options, string>> = {
  token: "TSRUN_TOKEN",
  logLevel: "TSRUN_LOG_LEVEL",
  networkInterface: "TSRUN_NETWORK_INTERFACE",
  hostSuffix: "TSRUN_HOST_SUFFIX",
  shutdownTimeout: "TORCH_ELASTIC_SHUTDOWN_TIMEOUT",
  logLinePrefixTemplate: "TORCHELASTIC_LOG_LINE_PREFIX_TEMPLATE",
};

/** Fills in what the user left out from the environment. Explicit options, `PET_*` among them, always win. */
export async function withEnvironmentDefaults(explicit: Options, env: Environment): Promise<ScheduledOptions> {
  const found = Object.entries(VARIABLES)
    .filter(([key]) => !(key in explicit))
    .map(([key, variable]) => [key, env[variable] || undefined]);
  const fromVariables = parseOptions(Object.fromEntries(found), (key) => VARIABLES[key as keyof Options]!);
  return withLocalAddress(await withSchedulerDefaults({ ...fromVariables, ...explicit }, env));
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
