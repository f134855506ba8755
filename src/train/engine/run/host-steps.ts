// What a program does between its stages.
import {
  fromBfloat16Array,
  fromFloat16Array,
  toBfloat16Array,
  toFloat16Array,
} from "../../../worker/half-precision.js";
import { copyElements, type Elements, type Node, sizeOf, type Value } from "../graph/graph.js";
import type { Layout } from "../schedule/layout.js";
import type { Step } from "../schedule/stages.js";
import type { Consumed } from "../schedule/transfers.js";
import type { Filler, RunContext } from "../tensor/trace.js";
import type { Stored } from "./gpu.js";
import { span } from "./profile.js";

/** What the steps of one run share. */
export interface Run {
  context: RunContext;
  values: Map<Value, Stored>;
  /** The host calls that run beside the program, by their flat arrays. */
  started: Map<Value, Promise<void>>;
  onMilestone?: (index: number) => void;
}

export type Action = (run: Run) => Promise<void> | undefined | void;
type HostStep = Exclude<Step, { kind: "stage" }>;

const arrayOf = ({ values }: Run, value: Value): Elements => values.get(value) as Elements;

function copyUnlessThere(source: Elements, target: Elements): void {
  if (source.buffer !== target.buffer || source.byteOffset !== target.byteOffset) copyElements(source, target);
}

function start(run: Run, flat: Value, name: string, call: () => Promise<void>): void {
  const started = span(name, "collectives", call);
  // Its failure is thrown by the step that waits for it.
  started.catch(() => {});
  run.started.set(flat, started);
}

function copyArgument({ batch }: RunContext, position: number, target: Elements): void {
  if (batch[position]!.byteLength !== target.byteLength) {
    throw new Error(`argument ${position + 1} was transferred or resized; leave it alone until the call has settled`);
  }
  copyElements(batch[position]!, target);
}

function fill(value: Value, source: number | Filler): Action {
  if (typeof source === "number") return (run) => copyArgument(run.context, source, arrayOf(run, value));
  return (run) => span("fill", "host", () => void source(arrayOf(run, value), run.context));
}

function cast({ inputs: [input], outputs: [output] }: Node): Action {
  const widen = input!.dtype === "float16" ? fromFloat16Array : fromBfloat16Array;
  const narrow = output!.dtype === "float16" ? toFloat16Array : toBfloat16Array;
  const convert = output!.dtype === "float32" ? widen : narrow;
  return (run) => span("Cast", "host", () => convert(arrayOf(run, input!) as never, arrayOf(run, output!) as never));
}

function consume({ inputs, outputs: [flat] }: Step, consumer: Consumed): Action {
  const members = consumer.members
    .map(({ offset }, at) => ({ value: inputs[at]!, offset, end: offset + sizeOf(inputs[at]!.shape) }))
    .sort((a, b) => a.offset - b.offset);
  return (run) => {
    const array = arrayOf(run, flat!) as Float32Array;
    let filled = 0;
    for (const { value, offset, end } of members) {
      array.fill(0, filled, offset);
      copyUnlessThere(arrayOf(run, value), array.subarray(offset, end));
      filled = end;
    }
    array.fill(0, filled);
    start(run, flat!, consumer.name, () => consumer.consume(array, run.context));
  };
}

/** The name of the call that a step starts, if it starts one. */
export function callNameOf(step: Step, { fetches, consumed }: Layout): string | undefined {
  if (step.kind === "host") return String(step.node.attributes.name);
  if (step.kind === "fetch") return fetches.get(step.node)!.name;
  return step.kind === "consume" ? consumed[step.index]!.name : undefined;
}

export function actionFor(step: HostStep, layout: Layout): Action {
  const { inputs, outputs } = step;
  const name = callNameOf(step, layout)!;
  switch (step.kind) {
    case "fill":
      return fill(outputs[0]!, layout.sources.get(outputs[0]!) as number | Filler);
    case "host": {
      const call = layout.hostCalls.get(step.node)!;
      const arrays = (run: Run, list: readonly Value[]): Elements[] => list.map((value) => arrayOf(run, value));
      return (run) => span(name, "host", () => call(arrays(run, inputs), arrays(run, outputs), run.context));
    }
    case "cast":
      return cast(step.node);
    case "fetch": {
      const unit = layout.fetches.get(step.node)!;
      return (run) => start(run, outputs[0]!, name, () => unit.fill(arrayOf(run, outputs[0]!), run.context));
    }
    case "consume":
      return consume(step, layout.consumed[step.index]!);
    case "wait":
      return (run) => span("wait", "host", () => run.started.get(inputs[0]!));
    case "milestone": {
      const targets = layout.targets[step.index]!;
      return (run) => {
        for (const [at, target] of targets.entries()) {
          if (typeof target === "function") target(arrayOf(run, inputs[at]!));
          else copyUnlessThere(arrayOf(run, inputs[at]!), target);
        }
        run.onMilestone?.(step.index);
      };
    }
  }
}
