export { LaunchError, type LaunchResult, launch } from "./launch.js";
export type { LaunchEvent, RankFailure } from "./launch-event.js";
export type { LaunchOptions, RendezvousConf } from "./options/launch-options.js";
export { UsageError } from "./options/usage-error.js";
export { type SpawnOptions, spawn } from "./spawn.js";
