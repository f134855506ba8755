import { checkNoMoreArguments } from "../../../common/arguments.js";
import type { GradientHook } from "./hook.js";
import { Wire, type WireType } from "./wire.js";

function hookOver(dtype: WireType): GradientHook {
  const wire = new Wire(dtype);
  return { overlaps: true, reduce: ({ values }, group) => wire.average(values, group) };
}

/** Halves the bytes sent. Its range is narrow, so use it with loss scaling. */
export function float16Hook(...extra: never[]): GradientHook {
  checkNoMoreArguments("float16Hook()", extra);
  return hookOver("float16");
}

/** Halves the bytes sent, with the range of float32 and 8 bits of precision. */
export function bfloat16Hook(...extra: never[]): GradientHook {
  checkNoMoreArguments("bfloat16Hook()", extra);
  return hookOver("bfloat16");
}
