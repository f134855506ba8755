import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../../common/arguments.js";
import { messageOf } from "../../../common/errors.js";
import type { HostTensor } from "../../../worker/state/stateful.js";
import { batchTensors, type TensorFunction } from "../compile.js";
import { describeType, range, type Value, type ValueType } from "../graph/graph.js";
import { dense } from "../graph/view.js";
import { typesOf } from "../run/batch.js";
import { checkFlag } from "../tensor/operands.js";
import { Tensor } from "../tensor/tensor.js";
import { Trace } from "../tensor/trace.js";
import { describeLength, TRIAL_SIZES } from "./batch-size.js";
import { declaredType, mergeTraces, type TracedFunction } from "./model.js";
import { writeModel } from "./write.js";

export interface ExportOptions {
  /** Leaves the first axis free: that of every input, or of the inputs at these positions. Default: false. */
  dynamicBatch?: boolean | readonly number[];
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

function traceAtTrialSizes(fn: TensorFunction<unknown>, types: ValueType[], batched: number[]): TracedFunction[] {
  return TRIAL_SIZES.map((size) => {
    const resized = types.map(({ shape, dtype }, at) => ({
      dtype,
      shape: batched.includes(at) ? shape.with(0, size) : shape,
    }));
    try {
      return traceForExport(fn, resized);
    } catch (cause) {
      throw new Error(`the batch size cannot be left free, since a batch of ${size} fails: ${messageOf(cause)}`, {
        cause,
      });
    }
  });
}

function batchedPositions(types: readonly ValueType[], dynamicBatch: ExportOptions["dynamicBatch"]): number[] {
  const positions = Array.isArray(dynamicBatch)
    ? dynamicBatch.map((position) => wholeNumber("a position in dynamicBatch", position, 0, types.length - 1))
    : range(types.length).filter((at) => checkFlag("dynamicBatch", dynamicBatch) && types[at]!.shape.length > 0);
  const sizes = new Set(positions.map((at) => types[at]!.shape[0]));
  if (sizes.size <= 1 && !sizes.has(undefined)) return positions;
  const inputs = positions.map((at) => describeType(types[at]!)).join(", ");
  throw new RangeError(
    `the inputs ${inputs} share no batch size; give dynamicBatch the positions of those that have it`,
  );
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
  const batched = batchedPositions(types, options.dynamicBatch);
  // Errors that have nothing to do with the batch size come from here, in the example's own shapes.
  const asGiven = traceForExport(fn, types);
  const traced = batched.length > 0 ? traceAtTrialSizes(fn, types, batched) : [asGiven];
  const declared = types.map((type, at) => declaredType(exampleInputs[at]!.data, type));
  const model = mergeTraces(traced, declared, batched[0]!);

  const { inputs, outputs } = model;
  const names = [
    ...namesOf("input", inputs.length, options.inputNames),
    ...namesOf("output", outputs.length, options.outputNames),
  ];
  if (new Set(names).size < names.length) throw new TypeError(`the names ${names.join(", ")} must all differ`);
  const ports = [...inputs, ...outputs];
  const dimensions = [
    ...types.map(({ shape }, at) => (batched.includes(at) ? ["batch", ...shape.slice(1)] : shape)),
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
