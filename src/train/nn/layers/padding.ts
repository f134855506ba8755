import { inspect } from "node:util";
import { checkInt32 } from "../../engine/graph/bounds.js";
import { cat } from "../../engine/tensor/functions.js";
import { convert } from "../../engine/tensor/operands.js";
import { operation, type Tensor } from "../../engine/tensor/tensor.js";
import { checkOptions, checkTensor, oneOf } from "../arguments.js";

const MODES = ["constant", "reflect", "replicate", "circular"] as const;

export interface PadOptions {
  /** Default: `constant`. */
  mode?: (typeof MODES)[number];
  /** What the `constant` mode fills in. Default: 0. */
  value?: number;
}

/** The `width` elements that go before an axis, or after it. */
function margin(x: Tensor, axis: number, width: number, isBefore: boolean, options: Required<PadOptions>): Tensor {
  const { mode, value } = options;
  const [size, shape] = [x.shape[axis]!, x.shape.with(axis, width)];
  if (mode === "constant") return convert(x.dtype === "bool" ? value !== 0 : value, x.dtype).expand(shape);
  if (mode === "replicate") return x.narrow(axis, isBefore ? 0 : size - 1, 1).expand(shape);
  if (width > (mode === "reflect" ? size - 1 : size)) {
    throw new RangeError(`${mode} padding of ${width} is too wide for axis ${axis} of ${x}`);
  }
  if (mode === "circular") return x.narrow(axis, isBefore ? size - width : 0, width);
  return x.narrow(axis, isBefore ? 1 : size - 1 - width, width).flip([axis]);
}

/** As in PyTorch, `widths` has two numbers for each axis, from the last axis backwards. A negative width crops. */
export function pad(input: Tensor, widths: readonly number[], options: PadOptions = {}, ...extra: never[]): Tensor {
  checkOptions("pad", options, ["mode", "value"], extra);
  const { mode = "constant", value = 0 } = options;
  if (oneOf("padding mode", mode, MODES) === "constant" ? typeof value !== "number" : value !== 0) {
    throw new TypeError(`pad takes a number as its value, and only in the constant mode, but got ${inspect(options)}`);
  }
  const rank = checkTensor("the input of pad", input).shape.length;
  if (!Array.isArray(widths) || !widths.every(Number.isInteger) || widths.length % 2 || widths.length > 2 * rank) {
    throw new RangeError(`pad takes two whole numbers for each of the last axes of ${input}, not ${inspect(widths)}`);
  }
  if (input.dtype === "int32") checkInt32([value]);
  return operation("pad", [input], (x) => padEachAxis(x, widths, { mode, value }));
}

function padEachAxis(input: Tensor, widths: readonly number[], options: Required<PadOptions>): Tensor {
  let x = input;
  for (let pair = 0; pair < widths.length / 2; pair++) {
    const [axis, before, after] = [x.shape.length - 1 - pair, widths[2 * pair]!, widths[2 * pair + 1]!];
    const kept = x.shape[axis]! + Math.min(before, 0) + Math.min(after, 0);
    if (kept < 0) throw new RangeError(`padding of [${widths}] crops more than all of ${input}`);
    // Reflections see what is cropped from the other end, and circles do not.
    const middle = x.narrow(axis, Math.max(-before, 0), kept);
    const side = (width: number, isBefore: boolean): Tensor[] =>
      width > 0 ? [margin(options.mode === "circular" ? middle : x, axis, width, isBefore, options)] : [];
    x = before > 0 || after > 0 ? cat([...side(before, true), middle, ...side(after, false)], axis) : middle;
  }
  return x;
}
