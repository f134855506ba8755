export { TimeoutError } from "../common/errors.js";
export { Checkpoints } from "./checkpoints/checkpoints.js";
export { Sampler } from "./data/sampler.js";
export type { CommitResult } from "./elastic/committer.js";
export { type ElasticContext, type ElasticOptions, runElastic } from "./elastic/run-elastic.js";
export { PeerError } from "./errors.js";
export { reportMetrics } from "./monitoring/metrics.js";
export type {
  CallOptions,
  DataType,
  OutputOption,
  ProcessGroup,
  ReduceOp,
  ReduceOptions,
  RootOptions,
  Values,
} from "./process-group.js";
export { ProgressBar, type ProgressBarOptions } from "./progress-bar.js";
export { initRpc, RemoteError, type Rpc } from "./rpc/rpc.js";
export { type InitOptions, initProcessGroup } from "./setup/init-process-group.js";
