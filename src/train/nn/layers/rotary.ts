import { wholeNumber } from "../../../common/arguments.js";
import { range } from "../../engine/graph/graph.js";
import { arange, cat, tensor } from "../../engine/tensor/functions.js";
import { operation, type Tensor, withGradient } from "../../engine/tensor/tensor.js";
import { checkOptions, checkTensor, finiteNumber, flag, floating } from "../arguments.js";

export interface RotaryOptions {
  /** Hugging Face calls this `rope_theta`. Default: 10,000. */
  base?: number;
  /** [length] or [batch, length]. Default: 0, 1, 2 and so on. */
  positions?: Tensor;
  /** Pairs neighbouring features, as GPT-J does, rather than the two halves, as Hugging Face's Llama does. */
  interleaved?: boolean;
  /** How many of the first features are rotated. Default: all. */
  dimensions?: number;
}

/** Turns each pair along the second last axis. The gradient is turned back. */
function rotate(pairs: Tensor, cos: Tensor, sin: Tensor): Tensor {
  const [a, b] = pairs.chunk(2, -2) as [Tensor, Tensor];
  const turned = cat([a.mul(cos).sub(b.mul(sin)), b.mul(cos).add(a.mul(sin))], -2);
  return withGradient(turned, [pairs, cos, sin], (gradient, _, [, ofAngles]) => {
    if (ofAngles) throw new Error("rotaryEmbedding has no gradient for its positions; detach() them");
    return [rotate(gradient, cos, sin.neg())];
  });
}

/** Rotary position embedding (Su et al., 2021) of queries or keys of [batch, heads, length, size]. */
export function rotaryEmbedding(input: Tensor, options: RotaryOptions = {}, ...extra: never[]): Tensor {
  checkOptions("rotaryEmbedding", options, ["base", "positions", "interleaved", "dimensions"], extra);
  const { shape } = checkTensor("the input of rotaryEmbedding", input);
  if (shape.length < 2) throw new RangeError(`rotaryEmbedding takes […, length, size], but got ${input}`);
  const [length, size] = shape.slice(-2) as [number, number];
  const { base = 10_000, positions = arange(length), interleaved = false, dimensions = size } = options;
  if (wholeNumber("the number of rotated features", dimensions, 2, size) % 2 !== 0) {
    throw new RangeError(`rotaryEmbedding turns features in pairs, so it cannot turn ${dimensions}`);
  }
  const allowed = [[length], ...(shape.length > 2 ? [1, shape[0]].map((batch) => [batch, length]) : [])];
  if (!allowed.map(String).includes(`${checkTensor("positions", positions).shape}`)) {
    throw new RangeError(`the positions for ${input} must be [length] or [batch, length], but are ${positions}`);
  }
  finiteNumber("base", base, 1);

  const half = dimensions / 2;
  const frequencies = range(half).map((pair) => 1 / Math.fround(base ** Math.fround(pair / half)));
  const pairShape = flag("interleaved", interleaved) ? [half, 2, 1] : [1, 2, half];
  const leading = shape.slice(0, -2).map((_, axis) => (axis === 0 ? positions.size / length : 1));
  return operation("rotary", [floating(input)], (x) => {
    const angles = positions.reshape([...leading, length, 1, 1, 1]).mul(tensor(frequencies, pairShape.with(1, 1)));
    const pairs = x.narrow(-1, 0, dimensions).reshape([...shape.slice(0, -1), ...pairShape]);
    const turned = rotate(pairs, angles.cos(), angles.sin()).reshape(shape.with(-1, dimensions));
    return dimensions === size ? turned : cat([turned, x.narrow(-1, dimensions, size - dimensions)], -1);
  });
}
