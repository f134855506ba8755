import type { ElementTypeName } from "../../../worker/element-types.js";
import {
  fromBfloat16Array,
  fromFloat16Array,
  toBfloat16Array,
  toFloat16Array,
} from "../../../worker/half-precision.js";
import type { ProcessGroup } from "../../../worker/process-group.js";

export const WIRE_TYPES = ["float32", "float16", "bfloat16"] as const satisfies ElementTypeName[];
export type WireType = (typeof WIRE_TYPES)[number];

/** Averages float32 arrays over the ranks, sending them as `dtype`. */
export class Wire {
  /** One for each call that was ever in flight at once, so that steps allocate nothing. */
  readonly #spares: Uint16Array[] = [];

  constructor(readonly dtype: WireType) {}

  /** Starts its one collective before it returns. */
  async average(values: Float32Array, group: ProcessGroup): Promise<void> {
    const { dtype } = this;
    if (dtype === "float32") return group.allReduce(values, { op: "avg" });
    const spare = this.#spares.pop();
    const buffer = spare && spare.length >= values.length ? spare : new Uint16Array(values.length);
    const halves = buffer.subarray(0, values.length);
    // Dividing first keeps the sum from overflowing.
    const share = 1 / group.worldSize;
    for (let i = 0; i < values.length; i++) values[i]! *= share;
    (dtype === "float16" ? toFloat16Array : toBfloat16Array)(values, halves);
    await group.allReduce(halves, { dtype });
    (dtype === "float16" ? fromFloat16Array : fromBfloat16Array)(halves, values);
    this.#spares.push(buffer);
  }
}
