import { checkOptionNames } from "../../../../common/arguments.js";
import { axesOf } from "../axes.js";
import { exactGelu, tanhGelu } from "../fused/gelu.js";
import { logSoftmaxAlong, softmaxAlong } from "../fused/softmax.js";
import type { Tensor } from "../tensor.js";

function along(normalize: typeof softmaxAlong, input: Tensor, axis: number): Tensor {
  const [at] = axesOf(input, [axis]);
  return at === undefined ? normalize(input.float().unsqueeze(0), 0).squeeze() : normalize(input.float(), at);
}

/** Default axis: the last. */
export function softmax(input: Tensor, axis?: number): Tensor {
  return along(softmaxAlong, input, axis ?? -1);
}

/** Default axis: the last. */
export function logSoftmax(input: Tensor, axis?: number): Tensor {
  return along(logSoftmaxAlong, input, axis ?? -1);
}

/** The exact form, unless `approximate` is `tanh`. */
export function gelu(input: Tensor, options?: { approximate?: "none" | "tanh" }): Tensor {
  checkOptionNames("gelu", options ?? {}, ["approximate"]);
  const { approximate = "none" } = options ?? {};
  if (approximate === "none") return exactGelu(input.float());
  if (approximate === "tanh") return tanhGelu(input.float());
  throw new TypeError(`unknown approximation "${approximate}"; choose from none, tanh`);
}

export function silu(input: Tensor): Tensor {
  return input.mul(input.sigmoid());
}
