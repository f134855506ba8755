// Makes the ranks' copies of the model equal before they train.
import type { ProcessGroup, Values } from "../../worker/process-group.js";
import { describeType } from "../engine/graph/graph.js";
import type { Storage } from "../engine/run/storage.js";
import { Parameter, type Variable } from "../engine/tensor/variable.js";
import type { Module } from "../nn/module.js";
import type { WeightStore } from "./strategy.js";

/** Waits for all, so that none is still writing to an array when the first failure is thrown. */
export async function allSettled(calls: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(calls)) if (outcome.status === "rejected") throw outcome.reason;
}

/** Each name with what must be the same about it on every rank. */
export type Outline = [name: string, description: string][];

export function outlineOf(model: Module, trained: ReadonlySet<Parameter>): Outline {
  const describe = (variable: Variable): string => {
    const kind = !(variable instanceof Parameter) ? "buffer" : trained.has(variable) ? "parameter" : "frozen parameter";
    return `a ${kind} of ${describeType(variable)}`;
  };
  return Array.from(model.variables(), ([name, variable]) => [name, describe(variable)]);
}

function firstDifference(outlines: readonly Outline[]): string | undefined {
  const [reference = []] = outlines;
  const expected = new Map(reference);
  for (const [rank, outline] of outlines.entries()) {
    const actual = new Map(outline);
    const name = [...expected.keys(), ...actual.keys()].find((each) => expected.get(each) !== actual.get(each));
    if (name !== undefined) {
      return `${name} is ${expected.get(name) ?? "missing"} on rank 0, but ${actual.get(name) ?? "missing"} on rank ${rank}`;
    }
    const moved = outline.findIndex(([each], index) => each !== reference[index]![0]);
    if (moved >= 0) return `rank ${rank} has ${outline[moved]![0]} where rank 0 has ${reference[moved]![0]}`;
  }
  return undefined;
}

/** Refuses, on every rank, models that differ. Gives every rank's `values`. */
export async function compareModels<T>(group: ProcessGroup, outline: Outline, values: T): Promise<T[]> {
  const reports = await group.allGatherObject({ outline, values });
  const difference = firstDifference(reports.map((report) => report.outline));
  if (difference) throw new Error(`the ranks' models differ: ${difference}; every rank must build the same one`);
  return reports.map((report) => report.values);
}

/** Overwrites these with rank 0's, in place. Only rank 0 has to draw or read their first values. */
export async function broadcastStorages(group: ProcessGroup | undefined, storages: readonly Storage[]): Promise<void> {
  if (!group || group.worldSize === 1) return;
  for (const storage of storages) {
    if (group.rank !== 0 && storage.initializer) storage.reset();
    await storage.read();
  }
  await allSettled(storages.map((storage) => group.broadcast(storage.host() as Values)));
}

/** Whole weights on every rank, each of which updates all of them. */
export function replicatedWeights(model: Module): WeightStore {
  return {
    synchronize: (group) =>
      broadcastStorages(
        group,
        model.parameters().map(({ storage }) => storage),
      ),
    valuesOf: ({ storage }) => storage.host() as Float32Array,
    publish: async () => {},
    plannedBytes: () => model.parameters().reduce((sum, { size }) => sum + 4 * size, 0),
  };
}
