import { bundleUrl, warmUpModules } from "../worker/warm-up.js";

export { lax, numpy } from "@jax-js/jax";
export {
  type CheckpointInfo,
  type CheckpointOptions,
  Checkpoints,
  loadCheckpoint,
  type RestoreOptions,
  type SaveOptions,
} from "../worker/checkpoints/checkpoints.js";
export { readSafetensors, writeSafetensors } from "../worker/checkpoints/files.js";
export { CheckpointError } from "../worker/checkpoints/sharing.js";
export { type LoadBatch, type LoadContext, Loader, type LoaderOptions } from "../worker/data/loader.js";
export { Random } from "../worker/data/random.js";
export { Sampler } from "../worker/data/sampler.js";
export type { SamplerOptions } from "../worker/data/sampler-options.js";
export { type Samples, type StreamOptions, streamFiles } from "../worker/data/stream-files.js";
export type {
  ElementRange,
  HostTensor,
  Json,
  ShardedStateDict,
  StateDict,
  Stateful,
  TensorShard,
} from "../worker/state/stateful.js";
export { weightsSha256 } from "../worker/state/weights-sha256.js";
export { type Compiled, compile } from "./engine/compile.js";
export { type DeviceChoice, selectDevice } from "./engine/device.js";
export { type ExportOptions, exportOnnx } from "./engine/export/export-onnx.js";
export type { Shape } from "./engine/graph/graph.js";
export { UnsupportedOperationError } from "./engine/lower/rule.js";
export { type Fill, lazyNormal, lazyUniform, manualSeed, randomNormal, randomUniform } from "./engine/random.js";
export { type MemoryByKind, OutOfMemoryError } from "./engine/run/memory.js";
export type { Device } from "./engine/run/session.js";
export {
  activationCheckpoint,
  allGather,
  allReduce,
  allReduceGradient,
  arange,
  autocast,
  bernoulli,
  type CollectiveOptions,
  cat,
  einsum,
  full,
  grad,
  oneHot,
  ones,
  type Precision,
  rand,
  randn,
  reduceScatter,
  stack,
  tensor,
  where,
  zeros,
} from "./engine/tensor/functions.js";
export { type DType, jaxOp, Tensor } from "./engine/tensor/tensor.js";
export { watch } from "./engine/tensor/trace.js";
export { ModuleBuffer, Parameter } from "./engine/tensor/variable.js";
export { Flatten, GELU, LeakyReLU, ReLU, Sigmoid, SiLU, Tanh } from "./nn/layers/activations.js";
export {
  type AttentionInputs,
  type AttentionOptions,
  MultiheadAttention,
  scaledDotProductAttention,
} from "./nn/layers/attention.js";
export { BatchNorm, type BatchNormOptions, convertSyncBatchNorm, SyncBatchNorm } from "./nn/layers/batch-norm.js";
export {
  Conv1d,
  Conv2d,
  type ConvOptions,
  ConvTranspose1d,
  ConvTranspose2d,
  type ConvTransposeOptions,
} from "./nn/layers/convolution.js";
export { Dropout } from "./nn/layers/dropout.js";
export { type InterpolateOptions, interpolate, Upsample } from "./nn/layers/interpolation.js";
export { Embedding, type EmbeddingOptions, Linear, linear } from "./nn/layers/linear.js";
export {
  GroupNorm,
  LayerNorm,
  type LayerNormOptions,
  RMSNorm,
  type RMSNormOptions,
} from "./nn/layers/normalization.js";
export { type PadOptions, pad } from "./nn/layers/padding.js";
export { AdaptiveAvgPool2d, AvgPool2d, MaxPool2d, type PoolOptions } from "./nn/layers/pooling.js";
export { GRU, LSTM, type RecurrentInputs, type RecurrentOptions } from "./nn/layers/recurrent.js";
export { type RotaryOptions, rotaryEmbedding } from "./nn/layers/rotary.js";
export {
  type BinaryCrossEntropyOptions,
  binaryCrossEntropyWithLogits,
  type CrossEntropyOptions,
  crossEntropy,
  type LossOptions,
  l1Loss,
  mseLoss,
} from "./nn/losses.js";
export { type IncompatibleKeys, type Layer, type LoadOptions, Module, Sequential } from "./nn/module.js";
export { Adam, type AdamOptions, AdamW } from "./nn/optimizers/adam.js";
export { ExponentialMovingAverage, type MovingAverageOptions } from "./nn/optimizers/moving-average.js";
export type { Optimizer } from "./nn/optimizers/optimizer.js";
export { cosineDecay, multiStepDecay, type Schedule, stepDecay, warmup } from "./nn/optimizers/schedules.js";
export { SGD, type SgdOptions } from "./nn/optimizers/sgd.js";
export { DataParallel } from "./parallel/data-parallel.js";
export { bfloat16Hook, float16Hook } from "./parallel/hooks/half-hooks.js";
export type { BucketParameter, GradientBucket, GradientHook, LossScaler } from "./parallel/hooks/hook.js";
export { DynamicLossScaler, type LossScalerOptions } from "./parallel/hooks/loss-scaler.js";
export { type PowerSgdOptions, powerSgdHook } from "./parallel/hooks/power-sgd.js";
export type { DataParallelOptions, StepResult } from "./parallel/options.js";

warmUpModules.push(bundleUrl("warm-engine"));
