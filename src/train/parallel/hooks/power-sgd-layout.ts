import type { GradientBucket } from "./hook.js";
import type { Factor } from "./low-rank.js";

/** A run of a bucket's values. */
interface Span {
  offset: number;
  length: number;
}

/** A span seen as a matrix, with zeros after its end if it does not fill one. */
interface MatrixSpan extends Span {
  name: string;
  rows: number;
  columns: number;
  rank: number;
}

export interface CompressedSpan extends MatrixSpan {
  /** The gradient plus the residual. */
  matrix: Float32Array;
  p: Factor;
  q: Factor;
}

/** A bucket's working memory. Factors and exact copies are views of the two messages. */
export interface BucketLayout {
  compressed: CompressedSpan[];
  exact: (Span & { copy: Float32Array })[];
  /** Every P, then the gradients that are too small to compress. */
  firstMessage: Float32Array;
  /** Every Q. */
  secondMessage: Float32Array;
}

export interface Compression {
  rank: number;
  minCompressionRate: number;
  batched: boolean;
}

export function layOutBucket(bucket: GradientBucket, { rank, minCompressionRate, batched }: Compression): BucketLayout {
  const spans = batched ? [asSquare(bucket, rank)] : asMatrices(bucket, rank);
  const isWorthIt = (span: MatrixSpan): boolean =>
    batched || (span.rows + span.columns) * span.rank * minCompressionRate < span.length;
  const compressed = spans.filter(isWorthIt);
  const exact = spans.filter((span) => !isWorthIt(span));
  const first = carver(sum(compressed.map((span) => span.rows * span.rank)) + sum(exact.map((span) => span.length)));
  const second = carver(sum(compressed.map((span) => span.columns * span.rank)));
  return {
    compressed: compressed.map((span) => ({
      ...span,
      matrix: new Float32Array(span.rows * span.columns),
      p: Array.from({ length: span.rank }, () => first.take(span.rows)),
      q: Array.from({ length: span.rank }, () => second.take(span.columns)),
    })),
    exact: exact.map((span) => ({ ...span, copy: first.take(span.length) })),
    firstMessage: first.whole,
    secondMessage: second.whole,
  };
}

function asMatrices({ parameters }: GradientBucket, rank: number): MatrixSpan[] {
  return parameters.map(({ name, offset, shape: [rows = 1, ...rest] }) => {
    const columns = rest.reduce((product, length) => product * length, 1);
    return { name, offset, length: rows * columns, rows, columns, rank: Math.min(rank, rows, columns) };
  });
}

function asSquare({ index, values: { length } }: GradientBucket, rank: number): MatrixSpan {
  const side = Math.ceil(Math.sqrt(length));
  return { name: `bucket${index}`, offset: 0, length, rows: side, columns: side, rank: Math.min(rank, side) };
}

function sum(counts: readonly number[]): number {
  return counts.reduce((total, count) => total + count, 0);
}

function carver(size: number): { whole: Float32Array; take(length: number): Float32Array } {
  const whole = new Float32Array(size);
  let used = 0;
  return {
    whole,
    take(length) {
      used += length;
      return whole.subarray(used - length, used);
    },
  };
}
