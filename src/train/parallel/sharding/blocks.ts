// How parameters are cut into shards. Neighbours in the model are laid end to end in blocks, and each block is cut
// into equal parts, one for each rank, so that one collective gathers it or reduces its gradients.
import type { ElementRange } from "../../../worker/state/stateful.js";
import type { Parameter } from "../../engine/tensor/variable.js";

/** Every block has this much padding, so that one compiled program suits any number of shards up to it. */
export const MAX_SHARDS = 4096;

const MIB = 2 ** 20;
/** A few blocks are in memory at once, so each should be a small part of the model, yet worth a collective. */
const BLOCKS_PER_MODEL = 16;
const [MIN_BLOCK_BYTES, MAX_BLOCK_BYTES] = [MIB / 4, 16 * MIB];
/** Members start on a cache line. */
const ALIGNMENT = 16;

export interface Member {
  parameter: Parameter;
  offset: number;
}

export interface Block {
  index: number;
  members: Member[];
  /** Where its last member ends. */
  size: number;
}

/** One rank's place among those that share the blocks. */
export interface Position {
  rank: number;
  count: number;
}

/**
 * Vectors get blocks of their own, because mixed precision gathers matrices in half precision but needs the weights of
 * norms in float32. So do frozen parameters, which then need no gradients.
 */
export function packBlocks(
  parameters: readonly Parameter[],
  trained: ReadonlySet<Parameter>,
  maxBytes?: number,
): Block[] {
  const totalBytes = parameters.reduce((sum, { size }) => sum + 4 * size, 0);
  const cap = maxBytes ?? Math.min(Math.max(totalBytes / BLOCKS_PER_MODEL, MIN_BLOCK_BYTES), MAX_BLOCK_BYTES);
  const blocks: Block[] = [];
  const openBlocks = new Map<string, Block>();
  for (const parameter of parameters) {
    const kind = `${parameter.shape.length < 2} ${trained.has(parameter)}`;
    let block = openBlocks.get(kind);
    if (!block || 4 * (block.size + parameter.size) > cap) {
      block = { index: blocks.length, members: [], size: 0 };
      blocks.push(block);
      openBlocks.set(kind, block);
    }
    const offset = Math.ceil(block.size / ALIGNMENT) * ALIGNMENT;
    block.members.push({ parameter, offset });
    block.size = offset + parameter.size;
  }
  return blocks;
}

/** The length of an array that can hold the block. */
export function paddedLength({ size }: Block): number {
  return size + MAX_SHARDS;
}

/** The elements of the padded block that are a rank's. */
export function partOfBlock({ size }: Block, { rank, count }: Position): ElementRange {
  const length = Math.ceil(size / count);
  return { start: rank * length, end: (rank + 1) * length };
}

/** The elements of a member that fall in a rank's part of the block. */
export function partOfMember(block: Block, { parameter, offset }: Member, position: Position): ElementRange {
  const { start, end } = partOfBlock(block, position);
  const within = (at: number): number => Math.min(Math.max(at - offset, 0), parameter.size);
  return { start: within(start), end: within(end) };
}

/**
 * How many ranks share one copy of the model. An elastic job can come to a size that `wanted` does not divide. It then
 * takes the next number that does, so that no rank needs more memory than was planned.
 */
export function shardCountFor(worldSize: number, wanted: number = worldSize): number {
  let count = Math.min(wanted, worldSize);
  while (worldSize % count !== 0) count++;
  if (count > MAX_SHARDS) throw new RangeError(`at most ${MAX_SHARDS} ranks can share a model; set shardGroupSize`);
  return count;
}
