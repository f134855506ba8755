import { isDeepStrictEqual } from "node:util";
import type { ProcessGroup } from "../../worker/process-group.js";
import { broadcastStorages, compareModels, type Outline, outlineOf } from "./replicas.js";
import type { Strategy } from "./strategy.js";
import type { Training } from "./training.js";

function outline({ model, trained, options }: Training): Outline {
  const { optimizer, hook, scaler, bucketBytes, shard, shardGroupSize, precision, maxSkippedSteps } = options;
  const parts = {
    optimizer: optimizer.constructor.name,
    moments: optimizer.moments.size,
    hook: !!hook,
    scaler: !!scaler,
  };
  return [
    ...outlineOf(model, new Set(trained.map(([, parameter]) => parameter))),
    ["the trainer", JSON.stringify({ ...parts, bucketBytes, shard, shardGroupSize, precision, maxSkippedSteps })],
  ];
}

/** Copies all of rank 0's state but its parameters. A hook's is left out, since it may differ by rank. */
async function copyOtherState(training: Training, group: ProcessGroup): Promise<void> {
  const { model, steps, seed, options } = training;
  const { optimizer, scaler, shard } = options;
  const moments = [...optimizer.moments.values()];
  const reports = await compareModels(group, outline(training), {
    steps,
    seed,
    optimizer: optimizer.savedValues(),
    scaler: await scaler?.stateDict(),
    zeros: moments.map(({ isZero }) => isZero),
  });
  const first = reports[0]!;
  const odd = reports.findIndex((report) => !isDeepStrictEqual(report.optimizer.steps, first.optimizer.steps));
  if (shard && odd >= 0) {
    throw new Error(
      `rank 0's optimizer is at step ${first.steps}, but rank ${odd}'s is at step ${reports[odd]!.steps}; no rank has ` +
        "all of a sharded optimizer's state, so every rank must load the checkpoint",
    );
  }
  Object.assign(training, { steps: first.steps, seed: first.seed });
  optimizer.loadValues(first.optimizer);
  await scaler?.loadStateDict(first.scaler!);

  const storages = model.namedBuffers().map(([, { storage }]) => storage);
  for (const [index, moment] of shard ? [] : moments.entries()) {
    if (first.zeros[index]) moment.reset();
    else storages.push(moment.use());
  }
  await broadcastStorages(group, storages);
}

/** Refuses, on every rank, trainers that differ. Then gives every rank its part of rank 0's state, in place. */
export async function synchronize(training: Training, strategy: Strategy): Promise<void> {
  const { group } = training;
  training.refreshTrained();
  if (training.hasPeers) await copyOtherState(training, group!);
  await strategy.connect?.();
  await strategy.weights.synchronize(group);
}
