// Keeps the ranks' copies of the model equal where averaging gradients does not.

import type { ProcessGroup, Values } from "../../worker/process-group.js";
import type { StateDict } from "../../worker/state/stateful.js";
import { describeType } from "../engine/graph/graph.js";
import { Parameter, type Variable } from "../engine/tensor/variable.js";
import type { Module } from "../nn/module.js";
import { allSettled } from "./exchange.js";

/** Each name with what must be the same about it on every rank. */
export type Outline = [name: string, description: string][];

export function outlineOf(model: Module, trained: ReadonlySet<Parameter>): Outline {
  const describe = (variable: Variable): string => {
    const kind = !(variable instanceof Parameter) ? "buffer" : trained.has(variable) ? "parameter" : "frozen parameter";
    return `a ${kind} of ${describeType(variable)}`;
  };
  return Array.from(model.variables(), ([name, variable]) => [name, describe(variable)]);
}

export function firstDifference(outlines: readonly Outline[]): string | undefined {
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

/** Refuses, on every rank, models that differ. Then gives every rank a copy of rank 0's state. */
export async function stateOfRankZero(group: ProcessGroup, outline: Outline, own: StateDict): Promise<StateDict> {
  const reports = await group.allGatherObject({ outline, values: own.values });
  const difference = firstDifference(reports.map((report) => report.outline));
  if (difference) throw new Error(`the ranks' models differ: ${difference}; every rank must build the same one`);
  const copies = Object.entries(own.tensors).map(
    ([name, { data, shape }]) => [name, { data: data.slice(), shape }] as const,
  );
  await allSettled(copies.map(([, { data }]) => group.broadcast(data as Values)));
  return { tensors: Object.fromEntries(copies), values: reports[0]!.values };
}

/** Gives every rank the root's values of these buffers, in one call. Float64 holds both of their types exactly. */
export async function broadcastBuffers(group: ProcessGroup, buffers: readonly Variable[], root: number): Promise<void> {
  const packed = new Float64Array(buffers.reduce((sum, { size }) => sum + size, 0));
  let end = 0;
  const parts = buffers.map(({ size }) => {
    end += size;
    return packed.subarray(end - size, end);
  });
  if (group.rank === root) {
    for (const [index, { cell }] of buffers.entries()) parts[index]!.set((await cell.read()) as Float32Array);
  }
  await group.broadcast(packed, { root });
  if (group.rank !== root) for (const [index, buffer] of buffers.entries()) buffer.write(parts[index]!);
}
