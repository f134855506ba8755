import type { HostTensor } from "../../worker/state/stateful.js";
import { batchTensors } from "../engine/compile.js";
import { selectDevice } from "../engine/device.js";
import type { View } from "../engine/graph/view.js";
import type { Batch } from "../engine/run/batch.js";
import { CopiedOutput } from "../engine/run/copied-output.js";
import { type DeferredRun, Program } from "../engine/run/program.js";
import type { Storage } from "../engine/run/storage.js";
import { targetFor } from "../engine/run/target.js";
import { autocast } from "../engine/tensor/autocast.js";
import { backward } from "../engine/tensor/backward.js";
import { withGroup } from "../engine/tensor/collectives.js";
import { full, runtimeScalar } from "../engine/tensor/functions.js";
import { Tensor, tensorOf } from "../engine/tensor/tensor.js";
import { type RunContext, Trace, watch } from "../engine/tensor/trace.js";
import type { Parameter } from "../engine/tensor/variable.js";
import type { DataParallelOptions, StepResult } from "./options.js";
import { type Divisor, findDivisor } from "./sample-count.js";
import type { Strategy } from "./strategy.js";
import type { Training } from "./training.js";

export type PassResult = Omit<StepResult, "updated">;

/** The forward and backward pass for one batch shape. It writes the gradients where their store wants them. */
export interface BackwardPass {
  program: Program;
  /** The parameters that the loss depends on. */
  used: ReadonlySet<Parameter>;
  /** The buffers that it changes, and those of them whose new values can differ between ranks. */
  assignedBuffers: readonly Storage[];
  localBuffers: readonly Storage[];
  /** Whether it has collectives inside, so that every rank must run it. */
  communicates: boolean;
  /** What the loss is a mean over, if that depends on the values in the batch. */
  divisor: Divisor | undefined;
  /** Multiplies the loss by `factor`, and calls `onBucketReady` for each bucket, in order. */
  run(
    context: RunContext,
    factor: number,
    onBucketReady?: (index: number) => void,
  ): Promise<{ result: PassResult; bufferChanges: DeferredRun; areBuffersFinite: boolean }>;
  /** Frees what it holds besides its program. */
  release(): void;
}

/** Runs a user's function as the trainer's options say. */
export function callTraced<Result>(training: Training, fn: () => Result): Result {
  const result = withGroup(
    () => training.group,
    () => autocast(training.options.precision, fn),
  );
  // The settings are read afterwards, so that a field which `fn` itself changes does not make every run a new one.
  training.model.watchSettings();
  return result;
}

function callLoss(training: Training, inputs: Tensor[]): Tensor[] {
  const results = [callTraced(training, () => training.options.loss(...inputs))].flat();
  const [first] = results;
  if (results.every((result) => result instanceof Tensor) && first?.shape.length === 0 && first.dtype === "float32")
    return results;
  throw new TypeError(`the loss function must return a float32 scalar, such as a mean(), but returned ${first}`);
}

function chosenInputs({ inputGradients = [] }: DataParallelOptions, inputs: Tensor[]): Tensor[] {
  return inputGradients.map((position) => {
    if (inputs[position]?.dtype === "float32") return inputs[position];
    throw new TypeError(`inputGradients lists position ${position}, where the batch has no float32 input`);
  });
}

/** One number, if any float buffer changes. While it is finite, no buffer need be fetched from a GPU and looked at. */
function sumOfNewBuffers(trace: Trace): View[] {
  const floats = [...trace.assignments.values()].filter(({ view }) => view.dtype === "float32");
  const sums = floats.map(({ view }) => tensorOf(view).detach().sum());
  return sums.length > 0 ? [sums.reduce((total, sum) => total.add(sum)).view] : [];
}

const toOutput = (view: View): CopiedOutput => new CopiedOutput(view);

export async function compileBackwardPass(training: Training, strategy: Strategy, batch: Batch): Promise<BackwardPass> {
  const { options } = training;
  const trace = new Trace(await targetFor(await selectDevice(options.device)));
  const seed = { factor: 1 };
  const { results, gradients, inputGradients, bufferSums, backwardStart } = trace.record(() => {
    const trained = watch(() => training.trained).map(([, parameter]) => parameter);
    const inputs = batchTensors(trace, batch.types);
    const chosen = chosenInputs(options, inputs);
    const sources = [...trained, ...chosen].map((source) => source.view);
    const results = callLoss(training, inputs).map(({ view }) => toOutput(view));
    const bufferSums = sumOfNewBuffers(trace).map(toOutput);
    const backwardStart = trace.graph.nodes.length;
    const views = backward(results[0]!.view, runtimeScalar(() => seed.factor).view, sources);
    return {
      results,
      bufferSums,
      backwardStart,
      gradients: new Map(trained.flatMap((parameter, at) => (views[at] ? [[parameter, views[at]] as const] : []))),
      inputGradients: chosen.map(({ shape }, at) => toOutput(views[trained.length + at] ?? full(shape, 0).view)),
    };
  });
  if (gradients.size === 0 && inputGradients.length === 0) {
    throw new Error(
      "the loss depends on none of the optimizer's parameters; is it calling the model given to the trainer?",
    );
  }

  const divisor = options.countSamples ? undefined : await findDivisor(trace, results[0]!.view, training.model);
  const { milestones, consumed } = strategy.gradients.plan(trace, gradients);
  const last = [...milestones.at(-1)!, ...results, ...inputGradients, ...bufferSums];
  const program = await Program.compile(trace, [...milestones.slice(0, -1), last], {
    prefetched: strategy.plan?.(trace),
    consumed,
    backwardStart,
  });
  return {
    program,
    divisor,
    used: new Set(gradients.keys()),
    assignedBuffers: [...trace.assignments.keys()],
    localBuffers: [...trace.assignments].flatMap(([storage, { shared }]) => (shared ? [] : storage)),
    communicates: trace.communicates,
    release: () => divisor?.release?.(),
    async run(context, factor, onBucketReady) {
      seed.factor = factor;
      const bufferChanges = await program.runDeferred(context, onBucketReady);
      const unscaled = (output: CopiedOutput): HostTensor => {
        const { data, shape } = output.take();
        return { data: (data as Float32Array).map((value) => value / factor), shape };
      };
      const [first, ...outputs] = results.map((output) => output.take());
      const loss = Number(first!.data[0]);
      const areBuffersFinite = bufferSums.every((sum) => Number.isFinite(sum.take().data[0]));
      return {
        bufferChanges,
        areBuffersFinite,
        result: { loss, outputs, inputGradients: inputGradients.map(unscaled) },
      };
    },
  };
}
