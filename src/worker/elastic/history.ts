import type { Checkpoints } from "../checkpoints/checkpoints.js";
import type { ProcessGroup } from "../process-group.js";
import { flattenState } from "../state/flatten.js";
import { statefulsIn } from "../state/members.js";
import { restoreState } from "../state/restore.js";
import { decodeSafetensors, encodeSafetensors } from "../state/safetensors.js";
import type { StateDict } from "../state/stateful.js";
import { type CommitId, chooseSource } from "./choose-source.js";
import { takeSnapshot } from "./snapshot.js";

async function broadcastSnapshot(group: ProcessGroup, root: number, own: StateDict | undefined): Promise<StateDict> {
  if (own && group.worldSize === 1) return own;
  const encoded = own && encodeSafetensors(own);
  const length = await group.broadcastObject(encoded?.length, { root });
  const bytes = encoded ?? new Uint8Array(length);
  await group.broadcast(bytes, { root });
  return own ?? takeSnapshot(decodeSafetensors(bytes));
}

/** The user's state, and this process's copy of its last commit. */
export class History {
  #held: { id: CommitId; snapshot: StateDict } | undefined;
  #spare: StateDict | undefined;
  #savedCount = 0;

  constructor(
    private readonly state: object,
    private readonly checkpoints: Checkpoints | undefined,
  ) {}

  get count(): number {
    return this.#held?.id.count ?? 0;
  }

  /** Gives every rank the same state: the latest commit that any of them holds, else a checkpoint, else rank 0's. */
  async agree(group: ProcessGroup): Promise<void> {
    for (const stateful of statefulsIn(this.state)) stateful.setGroup?.(group);
    const held = await group.allGatherObject(this.#held?.id);
    const holder = chooseSource(held);
    if (holder === undefined) this.#savedCount = (await this.checkpoints?.restore(this.state, { group }))?.step ?? 0;
    const count = holder === undefined ? this.#savedCount : held[holder]!.count;

    const root = holder ?? 0;
    const own =
      group.rank === root ? (this.#held?.snapshot ?? takeSnapshot(await flattenState(this.state))) : undefined;
    const snapshot = await broadcastSnapshot(group, root, own);
    this.#held = { id: { generation: group.generation, count }, snapshot };
    await restoreState(this.state, snapshot);
  }

  /** Copies the state, leaving the last commit as it is. */
  async prepare(): Promise<void> {
    this.#spare = takeSnapshot(await flattenState(this.state), this.#spare);
  }

  /** Makes the prepared copy the last commit. */
  accept(count: number): void {
    const { id, snapshot } = this.#held!;
    this.#held = { id: { ...id, count }, snapshot: this.#spare! };
    this.#spare = snapshot;
  }

  /** Folds what differs by rank into the last commit, since only one rank's copy will be passed on. */
  async consolidate(): Promise<void> {
    for (const stateful of statefulsIn(this.state)) await stateful.consolidate?.();
    await this.prepare();
    this.accept(this.count);
  }

  /** Writes the state, which must be as last committed. With a group, every rank calls it. */
  async save(group: ProcessGroup | undefined): Promise<void> {
    await this.checkpoints?.save(this.state, { step: this.count, group });
    this.#savedCount = this.count;
  }

  /** For a process that is told to stop between generations, and may hold the only copy of the work. */
  async saveAlone(): Promise<void> {
    if (!this.checkpoints || !this.#held || this.count === this.#savedCount) return;
    await restoreState(this.state, this.#held.snapshot);
    await this.save(undefined);
  }
}
