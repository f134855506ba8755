// Who holds which elements of a state's tensors, and where the rest can be found. Nothing here does any I/O.
import type { Dtype } from "./dtypes.js";
import type { ElementRange, HostTensor, StateDict } from "./stateful.js";
import {
  checkTensor,
  copyElements,
  dtypeOfTensor,
  type ElementReader,
  type Elements,
  elementsIn,
  isShard,
  newElements,
  rangeOf,
} from "./tensors.js";

/** Some elements of a named tensor. */
export interface Extent extends ElementRange {
  name: string;
}

/** The elements that a rank needs of a tensor. */
export interface Need extends ElementRange {
  /** Whether they are its share of a sharded tensor, even if that share happens to be all of it. */
  isShare: boolean;
}

/** An extent that this process can read, from memory or from a file. */
export interface Piece extends Extent {
  dtype: Dtype;
  read: ElementReader;
  /** Its elements, if they are in memory. */
  data?: Elements;
}

export interface TensorInfo {
  name: string;
  dtype: Dtype;
  shape: readonly number[];
}

/** A whole state without its elements. */
export interface Catalog {
  tensors: TensorInfo[];
  values: StateDict["values"];
}

export function hasShards({ tensors }: StateDict): boolean {
  for (const name in tensors) if (isShard(tensors[name]!)) return true;
  return false;
}

export function catalogOf({ tensors, values }: StateDict): Catalog {
  const describe = ([name, tensor]: [string, HostTensor]): TensorInfo => ({
    name,
    dtype: checkTensor(name, tensor),
    shape: [...tensor.shape],
  });
  return { tensors: Object.entries(tensors).map(describe), values };
}

export function pieceOf(name: string, tensor: HostTensor, data?: Elements): Piece {
  const read: ElementReader = (target, start) => copyElements(tensor, target, start);
  return { name, ...rangeOf(tensor), dtype: dtypeOfTensor(tensor)!, read, data };
}

/** For tensors that are in memory. */
export function piecesOf(tensors: StateDict["tensors"]): Piece[] {
  return Object.entries(tensors).map(([name, tensor]) => pieceOf(name, tensor, tensor.data));
}

export function extentOf({ name, start, end }: Extent): Extent {
  return { name, start, end };
}

export function copyOf({ dtype, read, start, end }: Piece): Elements {
  const copy = newElements(dtype, end - start);
  read(copy, start);
  return copy;
}

export function byName<T extends { name: string }>(items: Iterable<T>): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const group = groups.get(item.name);
    if (group) group.push(item);
    else groups.set(item.name, [item]);
  }
  return groups;
}

export interface Cover<T> {
  /** In order, and without overlaps. */
  parts: (ElementRange & { source: T })[];
  gaps: ElementRange[];
}

/** Makes up `range` from as few of `sources` as it can. Of equal sources, it takes the first. */
export function cover<T extends ElementRange>(range: ElementRange, sources: readonly T[] = []): Cover<T> {
  const sorted = sources.filter(({ start, end }) => start < end).sort((a, b) => a.start - b.start);
  const result: Cover<T> = { parts: [], gaps: [] };
  let next = 0;
  for (let start = range.start; start < range.end; ) {
    let source: T | undefined;
    for (; next < sorted.length && sorted[next]!.start <= start; next++) {
      if (sorted[next]!.end > (source?.end ?? start)) source = sorted[next];
    }
    const end = Math.min(range.end, source?.end ?? sorted[next]?.start ?? range.end);
    if (source) result.parts.push({ start, end, source });
    else result.gaps.push({ start, end });
    start = end;
  }
  return result;
}

/** Fills `target` with a tensor's elements from `start` on, as far as `pieces` have them. Gives what they lack. */
export function readPieces(pieces: readonly Piece[] | undefined, target: Elements, start: number): ElementRange[] {
  const { parts, gaps } = cover({ start, end: start + target.length }, pieces);
  for (const part of parts) part.source.read(target.subarray(part.start - start, part.end - start), part.start);
  return gaps;
}

/** The first elements of `tensors` that none of `extents` holds. */
export function firstGap(tensors: readonly TensorInfo[], extents: Iterable<Extent>): Extent | undefined {
  const held = byName(extents);
  for (const { name, shape } of tensors) {
    const [gap] = cover({ start: 0, end: elementsIn(shape) }, held.get(name)).gaps;
    if (gap) return { name, ...gap };
  }
  return undefined;
}

export function describeExtent({ name, start, end }: Extent): string {
  return `the elements ${start} to ${end} of ${name}`;
}
