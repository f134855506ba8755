import { checkNoMoreArguments, checkOptionNames } from "../../../common/arguments.js";
import { messageOf } from "../../../common/errors.js";
import type { HostTensor } from "../../../worker/state/stateful.js";
import { batchTensors, type TensorFunction } from "../compile.js";
import { describeType, range, type Shape, type Value, type ValueType } from "../graph/graph.js";
import { dense } from "../graph/view.js";
import { typesOf } from "../run/batch.js";
import { axisOf } from "../tensor/axes.js";
import { checkFlag } from "../tensor/operands.js";
import { Tensor } from "../tensor/tensor.js";
import { Trace } from "../tensor/trace.js";
import { describeLength, TRIAL_SIZES } from "./batch-size.js";
import { declaredType, mergeTraces, type TracedFunction } from "./model.js";
import { writeModel } from "./write.js";

export interface ExportOptions {
  /**
   * Leaves the batch size free. `true` means the first axis of every input. A list gives each input's batch axis, or
   * null for one that has none. Default: false.
   */
  dynamicBatch?: boolean | readonly (number | null)[];
  /** Default: `input` if there is one, else `input_0`, `input_1` and so on. */
  inputNames?: readonly string[];
  /** Default: `output` if there is one, else `output_0`, `output_1` and so on. */
  outputNames?: readonly string[];
  /** Whether the weights go into a second file, named as the model with `.data` added. Default: only beyond 2 GiB. */
  externalData?: boolean;
}

function traceForExport(fn: TensorFunction<unknown>, types: readonly ValueType[]): TracedFunction {
  const trace = new Trace({ device: "cpu", channelBlock: 0 }, { isExported: true });
  const outputs = trace.record(() => {
    const results = [fn(...batchTensors(trace, types))].flat();
    if (results.length === 0 || !results.every((result) => result instanceof Tensor)) {
      throw new TypeError("an exported function must return a Tensor or an array of them, and cannot be async");
    }
    return results.map(({ view }) => dense(trace.graph, view));
  });
  if (trace.assignments.size > 0) {
    throw new Error(
      "cannot export a function that changes a buffer, as batch norm does in training; call eval() first",
    );
  }
  return { trace, outputs };
}

/** For each input, the axis whose length is the batch size. */
type BatchAxes = readonly (number | undefined)[];

function withBatchSize<Size>(shape: Shape, axis: number | undefined, size: Size): (number | Size)[] {
  return shape.map((length, each) => (each === axis ? size : length));
}

function traceAtTrialSizes(fn: TensorFunction<unknown>, types: ValueType[], axes: BatchAxes): TracedFunction[] {
  return TRIAL_SIZES.map((size) => {
    const resized = types.map(({ shape, dtype }, at) => ({ dtype, shape: withBatchSize(shape, axes[at], size) }));
    try {
      return traceForExport(fn, resized);
    } catch (cause) {
      throw new Error(`the batch size cannot be left free, since a batch of ${size} fails: ${messageOf(cause)}`, {
        cause,
      });
    }
  });
}

function batchAxesOf(types: readonly ValueType[], dynamicBatch: ExportOptions["dynamicBatch"]): BatchAxes {
  const given: readonly (number | null)[] = Array.isArray(dynamicBatch)
    ? dynamicBatch
    : types.map(({ shape }) => (checkFlag("dynamicBatch", dynamicBatch) && shape.length > 0 ? 0 : null));
  const advice = "give dynamicBatch a list of each input's batch axis, with null for one that has none";
  if (given.length !== types.length) throw new RangeError(`there are ${types.length} inputs; ${advice}`);
  const axes = types.map((type, at) => (given[at] === null ? undefined : axisOf(type, given[at]!)));
  const sizes = new Set(axes.flatMap((axis, at) => (axis === undefined ? [] : types[at]!.shape[axis])));
  if (sizes.size <= 1) return axes;
  throw new RangeError(`the inputs ${types.map(describeType).join(", ")} share no batch size; ${advice}`);
}

function namesOf(kind: "input" | "output", count: number, given: readonly string[] | undefined): readonly string[] {
  if (given === undefined) return count === 1 ? [kind] : range(count).map((at) => `${kind}_${at}`);
  const isName = (name: unknown): boolean => typeof name === "string" && /^[^/]/.test(name);
  if (Array.isArray(given) && given.length === count && given.every(isName)) return given;
  throw new TypeError(
    `${kind}Names must list ${count} names, none of them empty or starting with "/", but is ${given}`,
  );
}

/** Writes what `fn` computes, with the current values of the parameters that it uses, as a standard ONNX model. */
export async function exportOnnx(
  path: string,
  fn: TensorFunction<Tensor | readonly Tensor[]>,
  exampleInputs: readonly HostTensor[],
  options: ExportOptions = {},
  ...extra: never[]
): Promise<void> {
  const signature = "exportOnnx(path, (x) => model.forward(x), [exampleInput], options)";
  if (typeof path !== "string" || typeof fn !== "function" || !Array.isArray(exampleInputs)) {
    throw new TypeError(`exportOnnx takes a path, a function and a list of inputs: ${signature}`);
  }
  checkNoMoreArguments(signature, extra);
  checkOptionNames("exportOnnx", options, ["dynamicBatch", "inputNames", "outputNames", "externalData"]);
  const types = typesOf(exampleInputs);
  const axes = batchAxesOf(types, options.dynamicBatch);
  const batched = axes.findIndex((axis) => axis !== undefined);
  // Errors that have nothing to do with the batch size come from here, in the example's own shapes.
  const asGiven = traceForExport(fn, types);
  const traced = batched >= 0 ? traceAtTrialSizes(fn, types, axes) : [asGiven];
  const declared = types.map((type, at) => declaredType(exampleInputs[at]!.data, type));
  const model = mergeTraces(traced, declared, { input: batched, axis: axes[batched]! });

  const { inputs, outputs } = model;
  const names = [
    ...namesOf("input", inputs.length, options.inputNames),
    ...namesOf("output", outputs.length, options.outputNames),
  ];
  if (new Set(names).size < names.length) throw new TypeError(`the names ${names.join(", ")} must all differ`);
  const ports = [...inputs, ...outputs];
  const dimensions = [
    ...types.map(({ shape }, at) => withBatchSize(shape, axes[at], "batch")),
    ...outputs.map(({ shape }, at) =>
      shape.map((_, axis) => describeLength(traced.map((each) => each.outputs[at]!.shape[axis]!))),
    ),
  ];
  const presentation = {
    nameOf: (value: Value): string => names[ports.indexOf(value)] ?? `/${value.name}`,
    dimensionsOf: (value: Value): readonly (number | string)[] => dimensions[ports.indexOf(value)]!,
  };
  await writeModel(path, model, presentation, checkFlag("externalData", options.externalData));
}
