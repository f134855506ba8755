// A gather or a reduce-scatter needs every rank, but ranks need not run the same program: one may have no batch, or
// take another branch of the model. So before each pass they agree on one list of transfers that contains every rank's
// own, in order. A rank then also serves the transfers on that list that only others need.
import { createHash } from "node:crypto";
import type { ProcessGroup } from "../../../worker/process-group.js";
import type { Trace } from "../../engine/tensor/trace.js";

/** Stands for a collective of the model's own. A rank may wait in one, so it first serves everything before it. */
export const FENCE = "fence";

const MAX_REMEMBERED = 256;

/** The shortest list that has both of these in it, in order. */
function mergeTwo(a: readonly string[], b: readonly string[]): string[] {
  const width = b.length + 1;
  const inCommon = new Int32Array((a.length + 1) * width);
  for (let i = a.length - 1; i >= 0; i--) {
    for (let j = b.length - 1; j >= 0; j--) {
      const at = i * width + j;
      inCommon[at] = a[i] === b[j] ? inCommon[at + width + 1]! + 1 : Math.max(inCommon[at + width]!, inCommon[at + 1]!);
    }
  }
  const merged: string[] = [];
  let [i, j] = [0, 0];
  while (i < a.length && j < b.length) {
    if (a[i] === b[j]) j++;
    else if (inCommon[(i + 1) * width + j]! < inCommon[i * width + j + 1]!) {
      merged.push(b[j++]!);
      continue;
    }
    merged.push(a[i++]!);
  }
  return [...merged, ...a.slice(i), ...b.slice(j)];
}

/** A list that has each of these in it, in order, and in which their first fences meet, and their second, and so on. */
export function mergeSchedules(schedules: readonly (readonly string[])[]): string[] {
  const stretches: string[][] = [];
  for (const schedule of schedules) {
    const own: string[][] = [[]];
    for (const name of schedule) {
      if (name === FENCE) own.push([]);
      else own.at(-1)!.push(name);
    }
    for (const [index, stretch] of own.entries()) stretches[index] = mergeTwo(stretches[index] ?? [], stretch);
  }
  return stretches.flatMap((stretch, index) => (index > 0 ? [FENCE, ...stretch] : stretch));
}

function digestOf(schedule: readonly string[]): number {
  return createHash("sha256").update(schedule.join("\n")).digest().readUIntBE(0, 6);
}

/** Starts this rank's transfers in an order that all ranks have agreed on. */
export class TransferSchedule {
  readonly #servers = new Map<string, () => Promise<void>>();
  readonly #fenceNames = new Set<string>();
  /** Merged schedules, by the digests of their parts. All ranks of a group remember the same ones. */
  readonly #merged = new Map<string, string[]>();
  #group: ProcessGroup | undefined;
  #agreed: readonly string[] = [];
  #next = 0;
  /** Settles once every transfer before the next has started. It is absent while none has had to wait. */
  #backlog: Promise<unknown> | undefined;

  setGroup(group: ProcessGroup): void {
    this.#group = group;
    this.#merged.clear();
  }

  /** Names a transfer, and says how to take part in it when only other ranks need it. */
  offer(name: string, serve: () => Promise<void>): void {
    this.#servers.set(name, serve);
  }

  /** Makes the collectives in a trace keep their places among the transfers. */
  addFences(trace: Trace): void {
    for (const [node, call] of trace.hostCalls) {
      if (node.attributes.local) continue;
      this.#fenceNames.add(String(node.attributes.name));
      trace.hostCalls.set(node, (...operands) => this.start(FENCE, () => call(...operands)));
    }
  }

  /** Called on every rank. `body` must `start` the transfers among `names`, in that order, and wait for them. */
  async run<T>(names: readonly string[], body: () => Promise<T>): Promise<T> {
    const own = names.flatMap((name) => (this.#servers.has(name) ? name : this.#fenceNames.has(name) ? FENCE : []));
    this.#agreed = await this.#agree(own);
    this.#next = 0;
    this.#backlog = undefined;
    const result = await body();
    await this.#serve(this.#agreed.slice(this.#next));
    return result;
  }

  /** Calls `begin`, which must start its collective at once, as soon as the transfers before it have started. */
  start(name: string, begin: () => Promise<void>): Promise<void> {
    const at = this.#agreed.indexOf(name, this.#next);
    if (at < 0) throw new Error(`${name} is not among the transfers that the ranks agreed on`);
    const before = this.#agreed.slice(this.#next, at);
    this.#next = at + 1;
    if (before.length === 0 && !this.#backlog) return begin();
    const started = (this.#backlog ?? Promise.resolve()).then(async () => {
      await this.#serve(before);
      return { finished: begin() };
    });
    this.#backlog = started;
    return started.then(({ finished }) => finished);
  }

  async #serve(names: readonly string[]): Promise<void> {
    for (const name of names) if (name !== FENCE) await this.#servers.get(name)!();
  }

  async #agree(own: string[]): Promise<readonly string[]> {
    const group = this.#group;
    if (!group || group.worldSize === 1) return own;
    const digests = new Set(await group.allGather(Float64Array.of(digestOf(own))));
    if (digests.size === 1) return own;
    const key = [...digests].sort().join();
    if (!this.#merged.has(key)) {
      if (this.#merged.size >= MAX_REMEMBERED) this.#merged.clear();
      const distinct = new Map((await group.allGatherObject(own)).map((schedule) => [schedule.join(), schedule]));
      this.#merged.set(key, mergeSchedules([...distinct.values()]));
    }
    return this.#merged.get(key)!;
  }
}
