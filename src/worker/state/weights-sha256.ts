import { createHash } from "node:crypto";
import { checkNoMoreArguments } from "../../common/arguments.js";
import { bytesOf } from "../element-types.js";
import type { StateDict, Stateful } from "./stateful.js";
import { chunksOf, dtypeOfTensor } from "./tensors.js";

/** A digest of every tensor's name, type, shape and bits: equal digests mean identical weights. */
export async function weightsSha256(
  model: Pick<Stateful, "stateDict"> | Pick<StateDict, "tensors">,
  ...extra: never[]
): Promise<string> {
  checkNoMoreArguments("weightsSha256(model)", extra);
  const { tensors } = "stateDict" in model ? await model.stateDict() : model;
  const hash = createHash("sha256");
  for (const name of Object.keys(tensors).sort()) {
    const tensor = tensors[name]!;
    hash.update(JSON.stringify([name, dtypeOfTensor(tensor), tensor.shape]));
    for (const chunk of chunksOf(tensor)) hash.update(bytesOf(chunk));
  }
  return hash.digest("hex");
}
