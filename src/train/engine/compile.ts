import { localPlace } from "../../cluster/local-place.js";
import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import type { HostTensor } from "../../worker/state/stateful.js";
import { type DeviceChoice, selectDevice } from "./device.js";
import { allocate, describeType, sizeOf, type ValueType } from "./graph/graph.js";
import type { View } from "./graph/view.js";
import { currentSeed } from "./random.js";
import { type Batch, dummyTypes, toBatch, typesOf } from "./run/batch.js";
import { ProgramCache } from "./run/cache.js";
import { CopiedOutput } from "./run/copied-output.js";
import { Program } from "./run/program.js";
import type { Device } from "./run/session.js";
import { type Target, targetFor } from "./run/target.js";
import type { Prefetched } from "./schedule/transfers.js";
// It gives Tensor its methods.
import "./tensor/functions.js";
import { Tensor, tensorOf } from "./tensor/tensor.js";
import { type RunContext, Trace } from "./tensor/trace.js";

export type TensorFunction<Result> = (...inputs: Tensor[]) => Result;
/** Gives host tensors where the function that it was compiled from gives tensors. */
export type Compiled<Result> = (
  ...inputs: HostTensor[]
) => Promise<Result extends readonly Tensor[] ? { -readonly [K in keyof Result]: HostTensor } : HostTensor>;

/** @internal What a trainer adds to a compiled function. */
export interface CompileHooks {
  /** The units that the traced function's parameters come from. */
  prefetched?(trace: Trace): readonly Prefetched[];
  /** Must call `run` once. */
  aroundRun?(program: Program, run: () => Promise<void>): Promise<void>;
}

interface Entry {
  program: Program;
  /** Hands over the last run's results. */
  results(): HostTensor | HostTensor[];
}

/** @internal */
export function batchTensors(trace: Trace, types: readonly ValueType[]): Tensor[] {
  return types.map((type, position) => tensorOf(trace.input(type, position)));
}

function traceCall(
  fn: TensorFunction<unknown>,
  types: readonly ValueType[],
  target: Target,
): { trace: Trace; views: View[]; isList: boolean } {
  const trace = new Trace(target);
  return trace.record(() => {
    const result = fn(...batchTensors(trace, types));
    const tensors = [result].flat();
    if (!tensors.every((tensor) => tensor instanceof Tensor)) {
      throw new TypeError("a compiled function must return a Tensor or an array of them, and cannot be async");
    }
    trace.assignments.clear();
    return { trace, views: tensors.map(({ view }) => view), isList: Array.isArray(result) };
  });
}

/** An output's value for a batch of no rows. Its shape follows from how it grows when the dummy batch is doubled. */
function emptyResult(single: ValueType, doubled: ValueType): HostTensor {
  const shape = single.shape.map((size, axis) => Math.max(2 * size - doubled.shape[axis]!, 0));
  return { shape, data: allocate({ shape, dtype: single.dtype }) };
}

async function build(
  fn: TensorFunction<unknown>,
  inputs: HostTensor[],
  batch: Batch,
  device: Device,
  hooks: CompileHooks,
): Promise<Entry> {
  const target = await targetFor(device);
  const { trace, views, isList } = traceCall(fn, batch.types, target);
  const doubled = batch.isDummy ? traceCall(fn, dummyTypes(typesOf(inputs), 2), target).views : undefined;
  const outputs = views.map((view) => new CopiedOutput(view));
  const program = await Program.compile(trace, [outputs.filter(({ view }) => sizeOf(view.shape) > 0)], {
    prefetched: hooks.prefetched?.(trace),
  });
  const results = (): HostTensor[] =>
    outputs.map((output, at) => (doubled ? emptyResult(output.view, doubled[at]!) : output.take()));
  return { program, results: () => (isList ? results() : results()[0]!) };
}

/** @internal `surroundings` is asked anew for each call. */
export function compileWith<Result extends Tensor | readonly Tensor[]>(
  fn: TensorFunction<Result>,
  choice: DeviceChoice | undefined,
  surroundings: () => Pick<RunContext, "stream" | "group"> | Promise<Pick<RunContext, "stream" | "group">>,
  hooks: CompileHooks = {},
): Compiled<Result> {
  const cache = new ProgramCache<Entry>();
  const call = async (inputs: HostTensor[]): Promise<HostTensor | HostTensor[]> => {
    const batch = toBatch(inputs);
    const key = batch.isDummy ? typesOf(inputs).map(describeType).join() : batch.key;
    const { program, results } = await cache.get(key, async () =>
      build(fn, inputs, batch, await selectDevice(choice), hooks),
    );
    program.check(batch.elements);
    const context = { batch: batch.elements, isDummy: batch.isDummy, ...(await surroundings()) };
    const run = (): Promise<void> => program.run(context);
    await (hooks.aroundRun?.(program, run) ?? run());
    return results();
  };
  // Calls take turns, because they share the programs' arrays.
  let last: Promise<unknown> = Promise.resolve();
  return (...inputs) => {
    const result = last.then(() => call(inputs));
    last = result.catch(() => {});
    return result as ReturnType<Compiled<Result>>;
  };
}

/**
 * Turns a function of tensors into one of host arrays. It is traced once for each list of input shapes, and sees the
 * current values of the parameters that it uses. It never changes a model.
 */
export function compile<const Result extends Tensor | readonly Tensor[]>(
  fn: TensorFunction<Result>,
  options: { device?: DeviceChoice } = {},
  ...extra: never[]
): Compiled<Result> {
  if (typeof fn !== "function") throw new TypeError(`compile() takes a function of tensors, but got ${fn}`);
  checkOptionNames("compile", options, ["device"]);
  checkNoMoreArguments("compile(fn, options)", extra);
  const { rank } = localPlace(process.env);
  let calls = 0;
  return compileWith(fn, options.device, () => ({ stream: [currentSeed(), calls++, rank] }));
}
