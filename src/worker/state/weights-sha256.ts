import { createHash } from "node:crypto";
import { bytesOf } from "../element-types.js";
import { dtypeOf } from "./dtypes.js";
import type { StateDict, Stateful } from "./stateful.js";

/** A digest of every tensor's name, type, shape and bits: equal digests mean identical weights. */
export async function weightsSha256(model: Pick<Stateful, "stateDict"> | Pick<StateDict, "tensors">): Promise<string> {
  const { tensors } = "stateDict" in model ? await model.stateDict() : model;
  const hash = createHash("sha256");
  for (const name of Object.keys(tensors).sort()) {
    const { data, shape } = tensors[name]!;
    hash.update(JSON.stringify([name, dtypeOf(data), shape])).update(bytesOf(data));
  }
  return hash.digest("hex");
}
