// Packs arrays of known lifetimes into one arena. An unrolled recurrent layer has tens of thousands, too many to
// compare each with every other, so what is taken is kept in a segment tree over the steps.
import { ALIGNMENT } from "../run/memory.js";

/** `bytes` that are in use from step `first` to step `last`, both included. */
export interface Lifetime {
  bytes: number;
  first: number;
  last: number;
}

/** Ranges of bytes, in order. Those that touch are joined, so a stack of arrays is one range. */
class Ranges {
  readonly #ranges: { start: number; end: number }[] = [];

  add(start: number, end: number): void {
    const first = this.#firstEndingAfter(start - 1);
    let next = first;
    const joined = { start, end };
    for (let range = this.#ranges[next]; range && range.start <= end; range = this.#ranges[++next]) {
      [joined.start, joined.end] = [Math.min(joined.start, range.start), Math.max(joined.end, range.end)];
    }
    this.#ranges.splice(first, next - first, joined);
  }

  /** The end of the first range that `size` bytes at `offset` would overlap, or else `offset`. */
  pastOverlap(offset: number, size: number): number {
    const range = this.#ranges[this.#firstEndingAfter(offset)];
    return range && range.start < offset + size ? range.end : offset;
  }

  #firstEndingAfter(offset: number): number {
    let [low, high] = [0, this.#ranges.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.#ranges[middle]!.end > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** The steps from `first` to `last`. */
class Span {
  /** Taken by the arrays that live through all of this span, but not through all of the span above it. */
  readonly throughout = new Ranges();
  /** Taken by those, and by the arrays that live in only a part of it. */
  readonly sometime = new Ranges();
  #halves: Span[] | undefined;

  constructor(
    readonly first: number,
    readonly last: number,
  ) {}

  /** Adds to `covered` the largest spans that make up a lifetime, and to `above` the spans that hold those. */
  divide(lifetime: Lifetime, covered: Span[], above: Span[]): void {
    const { first, last } = this;
    if (lifetime.first > last || lifetime.last < first) return;
    const isCovered = lifetime.first <= first && last <= lifetime.last;
    (isCovered ? covered : above).push(this);
    if (isCovered) return;
    const middle = (first + last) >>> 1;
    this.#halves ??= [new Span(first, middle), new Span(middle + 1, last)];
    for (const half of this.#halves) half.divide(lifetime, covered, above);
  }
}

function lowestGap(taken: readonly Ranges[], size: number): number {
  for (let offset = 0; ; ) {
    const next = taken.reduce((from, ranges) => ranges.pastOverlap(from, size), offset);
    if (next === offset) return offset;
    offset = next;
  }
}

/** Places the largest first, each in the lowest gap between the arrays that live at the same time as it. */
export function assignOffsets(lifetimes: readonly Lifetime[]): { offsets: number[]; bytes: number } {
  const offsets = lifetimes.map(() => 0);
  const lastStep = lifetimes.reduce((latest, { last }) => Math.max(latest, last), 0);
  const program = new Span(0, lastStep);
  let total = 0;
  for (const [index, lifetime] of [...lifetimes.entries()].sort(([, a], [, b]) => b.bytes - a.bytes)) {
    const size = Math.ceil(lifetime.bytes / ALIGNMENT) * ALIGNMENT;
    const [covered, above]: [Span[], Span[]] = [[], []];
    program.divide(lifetime, covered, above);
    const offset = lowestGap([...covered.map((span) => span.sometime), ...above.map((span) => span.throughout)], size);
    for (const span of covered) span.throughout.add(offset, offset + size);
    for (const span of [...covered, ...above]) span.sometime.add(offset, offset + size);
    offsets[index] = offset;
    total = Math.max(total, offset + size);
  }
  return { offsets, bytes: total };
}
