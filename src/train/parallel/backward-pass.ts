import type { HostTensor } from "../../worker/state/stateful.js";
import { batchTensors } from "../engine/compile.js";
import { allocate } from "../engine/graph/graph.js";
import type { View } from "../engine/graph/view.js";
import type { Batch } from "../engine/run/batch.js";
import type { Cell } from "../engine/run/cell.js";
import { Program } from "../engine/run/program.js";
import type { Device } from "../engine/run/session.js";
import { targetFor } from "../engine/run/target.js";
import type { Output } from "../engine/schedule/layout.js";
import { backward } from "../engine/tensor/backward.js";
import { full, runtimeScalar } from "../engine/tensor/functions.js";
import { Tensor } from "../engine/tensor/tensor.js";
import { type RunContext, Trace, watch } from "../engine/tensor/trace.js";
import type { Parameter } from "../engine/tensor/variable.js";
import type { Gradients } from "./gradients.js";
import type { DataParallelOptions, StepResult } from "./options.js";

export type PassResult = Omit<StepResult, "updated">;

/** The forward and backward pass for one batch shape. It writes the gradients into their buckets. */
export interface BackwardPass {
  program: Program;
  /** The parameters that the loss depends on. */
  used: ReadonlySet<Parameter>;
  /** The buffers that it changes in a way that can differ between ranks. */
  localBuffers: readonly Cell[];
  /** Whether it has collectives inside, so that every rank must run it. */
  communicates: boolean;
  /** Multiplies the loss by `factor`, and calls `onBucket` as each bucket becomes ready, in order. */
  run(context: RunContext, factor: number, onBucket: (index: number) => void): Promise<PassResult>;
}

function callLoss({ loss }: DataParallelOptions, inputs: Tensor[]): Tensor[] {
  const results = [loss(...inputs)].flat();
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

const toOutput = (view: View): Output => ({ view, target: allocate(view) });
const copyOf = ({ view, target }: Output): HostTensor => ({ data: target.slice(), shape: view.shape });

export async function compileBackwardPass(
  options: DataParallelOptions,
  currentGradients: () => Gradients,
  batch: Batch,
  device: Device,
): Promise<BackwardPass> {
  const trace = new Trace(await targetFor(device));
  const { buckets, all } = trace.record(() => watch(currentGradients));
  const seed = { factor: 1 };
  const { results, views, inputGradients } = trace.record(() => {
    const inputs = batchTensors(trace, batch.types);
    const chosen = chosenInputs(options, inputs);
    const sources = [...all.map(({ parameter }) => parameter), ...chosen].map((source) => source.view);
    const tensors = callLoss(options, inputs);
    const results = tensors.map(({ view }) => toOutput(view));
    const views = backward(tensors[0]!.view, runtimeScalar(() => seed.factor).view, sources);
    const inputGradients = chosen.map(({ shape }, at) => toOutput(views[all.length + at] ?? full(shape, 0).view));
    return { results, views: new Map(all.map((gradient, at) => [gradient, views[at]])), inputGradients };
  });
  if ([...views.values()].every((view) => !view) && inputGradients.length === 0) {
    throw new Error(
      "the loss depends on none of the optimizer's parameters; is it calling the model given to the trainer?",
    );
  }

  const milestones: Output[][] = buckets.map(({ members }) =>
    members.flatMap((member) => (views.get(member) ? { view: views.get(member)!, target: member.data } : [])),
  );
  milestones.at(-1)!.push(...results, ...inputGradients);
  const unused = all.filter((gradient) => !views.get(gradient));
  const program = await Program.compile(trace, milestones);
  return {
    program,
    used: new Set(all.flatMap((gradient) => (views.get(gradient) ? gradient.parameter : []))),
    localBuffers: [...trace.assignments].flatMap(([cell, { shared }]) => (shared ? [] : cell)),
    communicates: program.callsHost,
    async run(context, factor, onBucket) {
      seed.factor = factor;
      for (const { data } of unused) data.fill(0);
      await program.run(context, onBucket);
      const unscaled = ({ view, target }: Output): HostTensor => ({
        data: (target as Float32Array).map((value) => value / factor),
        shape: view.shape,
      });
      return {
        loss: Number(results[0]!.target[0]),
        outputs: results.slice(1).map(copyOf),
        inputGradients: inputGradients.map(unscaled),
      };
    },
  };
}
