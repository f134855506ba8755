// Mixed precision, by torch.autocast's rules. A tensor that PyTorch would hold in half precision is here a cast down
// followed by a cast up. Operators compute in float32 between the casts, and the backward pass repeats the cast up, so
// only the two-byte value is kept for it. Products skip the casts, where the device has kernels for half precision.
import { checkNoMoreArguments } from "../../../common/arguments.js";
import { didYouMean } from "../../../common/wording.js";
import { type HalfType, type Node, sizeOf, type Value } from "../graph/graph.js";
import { makeView, type View } from "../graph/view.js";
import { collectNodes } from "./recompute.js";
import { currentTrace, type Trace } from "./trace.js";

export type Precision = "float32" | HalfType;

const PRECISIONS: readonly Precision[] = ["float32", "bfloat16", "float16"];

/** These round their inputs, and give half precision. */
const PRODUCTS = new Set(["matmul", "einsum", "linear", "conv", "convTranspose", "attention", "rnn"]);
/** These give float32. PyTorch's list for CUDA is longer than that for the CPU. */
const IN_FLOAT32 = /^float$|^crossEntropy$|^binaryCrossEntropy|Loss$/;
const IN_FLOAT32_ON_GPU = new Set([
  ...["exp", "expm1", "log", "log1p", "reciprocal", "rsqrt", "pow", "square", "sum", "cumsum", "norm", "logSumExp"],
  ...["softmax", "logSoftmax", "layerNorm", "rmsNorm", "groupNorm", "interpolate"],
]);
/** These have the type of their first input, whatever that of their weights. */
const LIKE_FIRST_INPUT = new Set(["batchNorm", "layerNorm", "groupNorm", "rmsNorm", "maskedFill"]);
/** These operators only move the elements of their first input. */
const MOVES = new Set([
  "Reshape",
  "Transpose",
  "Slice",
  "Expand",
  "Gather",
  "GatherElements",
  "Relu",
  "Neg",
  "barrier",
]);

/** The two-byte values that all of a float32 value's elements come from, if they do. */
function halvesUnder({ node }: Value, half: HalfType): Value[] | undefined {
  if (MOVES.has(node.op)) return halvesUnder(node.inputs[0]!, half);
  if (node.op === "Cast") return node.inputs[0]!.dtype === half ? [node.inputs[0]!] : undefined;
  const parts = node.op === "Concat" ? node.inputs.map((input) => halvesUnder(input, half)) : [undefined];
  return parts.includes(undefined) ? undefined : (parts.flat() as Value[]);
}

/** What one trace knows about its values in one half-precision type. */
class Caster {
  readonly #trace: Trace;
  readonly #half: HalfType;
  /** The tensors that PyTorch would hold in half precision. */
  readonly #halves = new WeakSet<View>();
  /** The float32 nodes between two-byte values, which the backward pass repeats rather than keeps. */
  readonly #repeated = new Map<Node, number>();
  /** A derivative that reads its operation's result reads the rounded one. */
  readonly #roundedResults = new Map<Value, Value>();

  constructor(trace: Trace, half: HalfType) {
    this.#trace = trace;
    this.#half = half;
  }

  run(name: string, inputs: View[], body: (inputs: View[]) => View[]): View[] {
    const trace = this.#trace;
    const region = { outer: trace.scope.region, nodes: this.#repeated, replacements: this.#roundedResults };
    return trace.using({ region }, () => {
      const start = trace.graph.nodes.length;
      const inHalf = this.#givesHalf(name, inputs);
      const operands = inputs.map((view) => (PRODUCTS.has(name) || this.#halves.has(view) ? this.#cast(view) : view));
      const outputs = PRODUCTS.has(name) ? this.#multiplying(() => body(operands)) : body(operands);
      if (!inHalf) return outputs;
      const results = outputs.map((view) => this.#result(view));
      this.#repeatSince(start, [...operands, ...results]);
      return results;
    });
  }

  /** The products that `body` makes, and those of their derivatives, use the device's half-precision kernels. */
  #multiplying(body: () => View[]): View[] {
    const { graph, tape, target } = this.#trace;
    const operators = new Set(target.halfKernels?.(this.#half));
    if (!operators.delete("Cast")) return body();
    const [products, start] = [{ half: this.#half, operators }, tape.length];
    const outputs = graph.multiplyingIn(products, body);
    for (const entry of tape.slice(start)) {
      const { pullback } = entry;
      entry.pullback = (gradients, wanted) => graph.multiplyingIn(products, () => pullback(gradients, wanted));
    }
    return outputs;
  }

  #givesHalf(name: string, inputs: View[]): boolean {
    const floats = inputs.filter(({ dtype }) => dtype === "float32");
    if (PRODUCTS.has(name)) return true;
    if (IN_FLOAT32.test(name) || (this.#trace.target.device !== "cpu" && IN_FLOAT32_ON_GPU.has(name))) return false;
    if (LIKE_FIRST_INPUT.has(name)) return this.#halves.has(inputs[0]!);
    // As in PyTorch's type promotion, a scalar has a say only among scalars.
    const arrays = floats.filter(({ shape }) => shape.length > 0);
    return floats.length > 0 && (arrays.length > 0 ? arrays : floats).every((view) => this.#halves.has(view));
  }

  /** Rounds a tensor, and the gradient that flows back through it. */
  #cast(view: View): View {
    if (view.dtype !== "float32" || sizeOf(view.shape) === 0) return view;
    const { graph } = this.#trace;
    const base = halvesUnder(view.base, this.#half)
      ? view.base
      : graph.cast(graph.cast(view.base, this.#half), "float32");
    return this.#trace.withDerivative(makeView(base, view.axes), [view], (gradient) => [this.#cast(gradient)]);
  }

  #result(view: View): View {
    if (view.dtype !== "float32") return view;
    const rounded = this.#cast(view);
    if (rounded.base !== view.base) this.#roundedResults.set(view.base, rounded.base);
    this.#halves.add(rounded);
    return rounded;
  }

  #repeatSince(start: number, kept: View[]): void {
    collectNodes(this.#trace.graph, start, this.#repeated);
    for (const { node } of kept.flatMap(({ base }) => halvesUnder(base, this.#half) ?? [])) {
      // A weight is in memory anyway, so not even its rounded copy is kept.
      if (!this.#trace.isVariable(node.inputs[0]!)) this.#repeated.delete(node);
    }
  }
}

const casters = new WeakMap<Trace, Partial<Record<HalfType, Caster>>>();

/** @internal */
export function checkPrecision(precision: unknown): Precision {
  if (PRECISIONS.includes(precision as Precision)) return precision as Precision;
  const choices = `choose from ${PRECISIONS.join(", ")}${didYouMean(String(precision), PRECISIONS)}`;
  throw new TypeError(`unknown precision "${precision}"; ${choices}`);
}

/** Runs `fn` in mixed precision. Inside that, "float32" turns it off again, and undefined changes nothing. */
export function autocast<Result>(precision: Precision | undefined, fn: () => Result, ...extra: never[]): Result {
  checkNoMoreArguments("autocast(precision, fn)", extra);
  if (precision === undefined) return fn();
  const [trace, half] = [currentTrace(), checkPrecision(precision)];
  if (half === "float32") return trace.using({ autocast: undefined }, fn);
  const caster = casters.get(trace)?.[half] ?? new Caster(trace, half);
  casters.set(trace, { ...casters.get(trace), [half]: caster });
  return trace.using({ autocast: (name, inputs, body) => caster.run(name, inputs, body) }, fn);
}
