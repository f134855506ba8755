// Gives each rank the elements that it needs of a state, wherever they are now. Restoring a checkpoint and recovering
// from a fault both come down to this.
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { deserialize, serialize } from "node:v8";
import { bytesOf } from "../element-types.js";
import type { ProcessGroup } from "../process-group.js";
import { ARRAY_TYPES, bytesIn, type Dtype } from "./dtypes.js";
import {
  byName,
  type Catalog,
  cover,
  describeExtent,
  type Extent,
  extentOf,
  type Need,
  type Piece,
  readPieces,
} from "./shards.js";
import type { ElementRange, ShardedStateDict } from "./stateful.js";
import { type Elements, elementsIn, lazyTensor, newElements } from "./tensors.js";

/** Large tensors travel in messages of about this size, and small ones share a message. */
const MESSAGE_BYTES = 4 << 20;
const WORD_BYTES = 8;

export interface Redistribution {
  /** The same on every rank. */
  catalog: Catalog;
  /** What this rank can give. */
  pieces: readonly Piece[];
  /** What this rank needs. The tensors that it does not name are left out of its result. */
  needs: ReadonlyMap<string, Need>;
  /** Whether ranks may hold different values for the same elements. All then take the lowest rank's. */
  mayDiffer?: boolean;
  /** Whether a tensor that this rank can read by itself may stay in its file until the caller uses it. */
  mayStayInFile?(name: string): boolean;
}

/** The root's catalog. It travels as bytes, since its values may be larger than `broadcastObject` allows. */
export async function broadcastCatalog(group: ProcessGroup | undefined, root: number, own?: Catalog): Promise<Catalog> {
  if (!group || group.worldSize === 1) return own!;
  const packed = group.rank === root ? serialize(own) : undefined;
  const length = await group.broadcastObject(packed?.length, { root });
  const bytes = packed ?? Buffer.alloc(length);
  await group.broadcast(bytes, { root });
  return packed ? own! : deserialize(bytes);
}

/**
 * Every rank calls it. The result may share memory with `pieces`. A rank that cannot read a piece still sees the
 * exchange through, and throws at its end, so the caller must tell the others not to use what they got.
 */
export async function redistribute(group: ProcessGroup | undefined, task: Redistribution): Promise<ShardedStateDict> {
  const exchange = new Exchange(task);
  if (group && group.worldSize > 1) await exchange.among(group);
  else await exchange.alone();
  return exchange.result(group?.worldSize ?? 1);
}

class Exchange {
  readonly #task: Redistribution;
  readonly #own: Map<string, Piece[]>;
  readonly #dtypes: Map<string, Dtype>;
  readonly #targets = new Map<string, Elements>();
  readonly #inFiles: Set<string>;
  #failure: unknown;

  constructor(task: Redistribution) {
    this.#task = task;
    this.#own = byName(task.pieces);
    this.#dtypes = new Map(task.catalog.tensors.map(({ name, dtype }) => [name, dtype]));
    this.#inFiles = new Set([...task.needs.keys()].filter((name) => task.mayStayInFile?.(name) && this.#has(name)));
  }

  async alone(): Promise<void> {
    await this.#readOwn(
      Array.from(this.#task.needs, ([name, range]) => ({ name, start: range.start, end: range.end })),
    );
  }

  async among(group: ProcessGroup): Promise<void> {
    const { rank, worldSize } = group;
    const { catalog, pieces, needs, mayDiffer } = this.#task;
    const wholes = catalog.tensors.map(({ name, shape }) => ({ name, start: 0, end: elementsIn(shape) }));
    const needsWhole = Uint8Array.from(wholes, ({ name, end }) => Number(lengthOf(needs.get(name)) === end));
    const lacks = Uint8Array.from(wholes, ({ name }) => Number(mayDiffer || !this.#has(name)));
    const reports = await group.allGatherObject({ held: pieces.map(extentOf), needsWhole, lacks });
    const holders = byName(reports.flatMap(({ held }, holder) => held.map((extent) => ({ ...extent, holder }))));

    const broadcasts: Extent[][] = reports.map(() => []);
    const requests: Extent[][] = reports.map(() => []);
    const assign = (lists: Extent[][], name: string, range: ElementRange): void => {
      const { parts, gaps } = cover(range, holders.get(name));
      if (gaps[0]) this.#failure ??= new Error(`no rank has ${describeExtent({ name, ...gaps[0] })}`);
      for (const { start, end, source } of parts) lists[source.holder]!.push({ name, start, end });
    };
    for (const [index, whole] of wholes.entries()) {
      const { name } = whole;
      const need = needs.get(name);
      const isForAll = reports.every((report) => report.needsWhole[index]);
      if (isForAll && reports.some((report) => report.lacks[index])) assign(broadcasts, name, whole);
      else if (need) {
        const { parts, gaps } = cover(need, mayDiffer ? [] : this.#own.get(name));
        for (const { start, end } of parts) requests[rank]!.push({ name, start, end });
        for (const gap of gaps) assign(requests, name, gap);
      }
    }

    await this.#readOwn([...broadcasts[rank]!, ...requests[rank]!]);
    for (const [root, extents] of broadcasts.entries()) {
      const broadcast = (bytes: Uint8Array): Promise<void> => group.broadcast(bytes, { root });
      await (root === rank ? this.#give(extents, broadcast) : this.#take(extents, broadcast));
    }
    const everyRequest = await group.allGatherObject(requests.with(rank, []));
    for (let distance = 1; distance < worldSize; distance++) {
      const [to, from] = [(rank + distance) % worldSize, (rank + worldSize - distance) % worldSize];
      await Promise.all([
        this.#give(everyRequest[to]![rank]!, (bytes) => group.send(bytes, to)),
        this.#take(requests[from]!, (bytes) => group.recv(bytes, from)),
      ]);
    }
  }

  result(worldSize: number): ShardedStateDict {
    if (this.#failure) throw this.#failure;
    const { catalog, needs } = this.#task;
    const tensors = catalog.tensors.flatMap(({ name, shape }) => {
      const need = needs.get(name);
      if (!need) return [];
      const read = (target: Elements, start: number): void => void readPieces(this.#own.get(name), target, start);
      const tensor = this.#inFiles.has(name)
        ? lazyTensor(this.#dtypes.get(name)!, shape, read, need)
        : { data: this.#target(name), shape };
      // A trainer keeps a whole tensor until it has sent the other ranks their shares, but these have theirs already.
      const isShard = lengthOf(need) < elementsIn(shape) || (need.isShare && worldSize > 1);
      return [[name, isShard ? Object.assign(tensor, { start: need.start }) : tensor]];
    });
    return { tensors: Object.fromEntries(tensors), values: catalog.values };
  }

  /** Whether this rank's own pieces have all that it needs of a tensor. */
  #has(name: string): boolean {
    const need = this.#task.needs.get(name);
    return !need || cover(need, this.#own.get(name)).gaps.length === 0;
  }

  #target(name: string): Elements {
    const target =
      this.#targets.get(name) ?? newElements(this.#dtypes.get(name)!, lengthOf(this.#task.needs.get(name)));
    this.#targets.set(name, target);
    return target;
  }

  #placeOf({ name, start, end }: Extent): Elements {
    const first = this.#task.needs.get(name)!.start;
    return this.#target(name).subarray(start - first, end - first);
  }

  async #readOwn(extents: readonly Extent[]): Promise<void> {
    const toCopy = extents.filter(({ name, start, end }) => {
      if (this.#inFiles.has(name)) return false;
      if (end - start !== lengthOf(this.#task.needs.get(name))) return true;
      const ready = this.#own.get(name)?.find((piece) => piece.start === start && piece.end === end)?.data;
      if (ready) this.#targets.set(name, ready);
      return !ready;
    });
    for (const message of this.#messages(toCopy)) {
      for (const extent of message) this.#read(extent, this.#placeOf(extent));
      await yieldToEvents();
    }
  }

  #read({ name, start }: Extent, target: Elements): void {
    try {
      const [gap] = readPieces(this.#own.get(name), target, start);
      if (gap) throw new Error(`it lacks ${describeExtent({ name, ...gap })}`);
    } catch (error) {
      this.#failure ??= error;
    }
  }

  async #give(extents: readonly Extent[], send: (bytes: Uint8Array) => Promise<void>): Promise<void> {
    for (const { bytes, views } of this.#buffered(extents)) {
      for (const [extent, view] of views) this.#read(extent, view);
      await send(bytes);
    }
  }

  async #take(extents: readonly Extent[], receive: (bytes: Uint8Array) => Promise<void>): Promise<void> {
    for (const { bytes, views } of this.#buffered(extents)) {
      await receive(bytes);
      for (const [extent, view] of views) {
        if (!this.#inFiles.has(extent.name)) bytesOf(this.#placeOf(extent)).set(bytesOf(view));
      }
    }
  }

  /** Each message's bytes, with the place of each extent among them. All messages use one buffer. */
  *#buffered(extents: readonly Extent[]): Generator<{ bytes: Uint8Array; views: [Extent, Elements][] }> {
    let buffer: ArrayBuffer | undefined;
    for (const message of this.#messages(extents)) {
      buffer ??= new ArrayBuffer(MESSAGE_BYTES);
      let filled = 0;
      const views = message.map((extent): [Extent, Elements] => {
        const view = new ARRAY_TYPES[this.#dtypes.get(extent.name)!](buffer!, filled, lengthOf(extent));
        filled += wholeWords(view.byteLength);
        return [extent, view as Elements];
      });
      yield { bytes: new Uint8Array(buffer, 0, filled), views };
    }
  }

  *#messages(extents: readonly Extent[]): Generator<Extent[]> {
    let message: Extent[] = [];
    let room = MESSAGE_BYTES;
    for (const { name, start: first, end: last } of extents) {
      const width = bytesIn(this.#dtypes.get(name)!, 1);
      for (let start = first, end = first; start < last; start = end) {
        end = Math.min(last, start + room / width);
        message.push({ name, start, end });
        room -= wholeWords((end - start) * width);
        if (room > 0) continue;
        yield message;
        [message, room] = [[], MESSAGE_BYTES];
      }
    }
    if (message.length > 0) yield message;
  }
}

function lengthOf(range: ElementRange | undefined): number {
  return range ? range.end - range.start : 0;
}

function wholeWords(bytes: number): number {
  return Math.ceil(bytes / WORD_BYTES) * WORD_BYTES;
}
