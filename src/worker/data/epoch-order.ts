import { Random } from "./random.js";

/** A data set's files, laid end to end in some order. */
export class FileLayout {
  readonly size: number;
  readonly #starts: number[] = [];

  constructor(readonly sizes: readonly number[]) {
    let size = 0;
    for (const count of sizes) {
      this.#starts.push(size);
      size += count;
    }
    this.size = size;
  }

  startOf(file: number): number {
    return this.#starts[file]!;
  }

  /** The last file that starts at or before `index`, which passes over empty ones. */
  fileOf(index: number): number {
    let low = 0;
    let high = this.#starts.length - 1;
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (this.#starts[middle]! <= index) low = middle;
      else high = middle - 1;
    }
    return low;
  }
}

/** Gives the index of the sample at a position in an epoch. */
export type EpochOrder = (position: number) => number;

/** Shuffles the files, then the samples inside each, so that an epoch needs one file at a time. */
export function shuffledOrder(files: FileLayout, seed: number, epoch: number): EpochOrder {
  const fileAtTurn = new Random(seed, epoch).permutation(files.sizes.length);
  const turns = new FileLayout(Array.from(fileAtTurn, (file) => files.sizes[file]!));
  let current: { file: number; order: Uint32Array } | undefined;
  return (position) => {
    const turn = turns.fileOf(position);
    const file = fileAtTurn[turn]!;
    if (current?.file !== file) {
      current = { file, order: new Random(seed, epoch, file).permutation(files.sizes[file]!) };
    }
    return files.startOf(file) + current.order[position - turns.startOf(turn)]!;
  };
}
