import { checkNoMoreArguments } from "../../../common/arguments.js";
import { Random } from "../../../worker/data/random.js";
import type { Shape } from "../../engine/graph/graph.js";
import { operation, type Tensor, tensorOf } from "../../engine/tensor/tensor.js";
import { currentTrace, type Filler, watch } from "../../engine/tensor/trace.js";
import { finiteNumber, soleInput } from "../arguments.js";
import { Module } from "../module.js";

const TABLE_LENGTH = 1024;

/** How many elements are kept before the next is dropped, for a uniform draw. */
const gapAt = (draw: number, logKept: number): number => Math.floor(Math.log(1 - draw) / logKept);

/** The gap for each of many equal ranges of draws, or -1 where it changes within one. It saves most logarithms. */
function tableOfGaps(logKept: number): Int32Array {
  return new Int32Array(TABLE_LENGTH).map((_, at) => {
    const gap = gapAt(at / TABLE_LENGTH, logKept);
    return gap < 2 ** 31 && gap === gapAt((at + 1) / TABLE_LENGTH, logKept) ? gap : -1;
  });
}

function fillMask(mask: Uint8Array, random: Random, logKept: number, table: Int32Array): void {
  mask.fill(1);
  for (let index = 0; ; index++) {
    const draw = random.uniform();
    const gap = table[(draw * TABLE_LENGTH) | 0]!;
    index += gap < 0 ? gapAt(draw, logKept) : gap;
    if (!(index < mask.length)) return;
    mask[index] = 0;
  }
}

/**
 * @internal Booleans, of which those to drop are false. It draws the gaps between those, which takes fewer
 * random numbers than one for each element. A run that resumes from an old checkpoint relies on the exact sequence.
 */
export function drawMask(shape: Shape, probability: number): Tensor {
  const trace = currentTrace();
  const place = trace.randomDraws++;
  const logKept = Math.log1p(-probability);
  const table = tableOfGaps(logKept);
  const fill: Filler = (target, { stream }) =>
    fillMask(target as Uint8Array, new Random("dropout", ...stream, place), logKept, table);
  return tensorOf(trace.input({ shape, dtype: "bool" }, fill));
}

/** @internal */
export function dropout(input: Tensor, probability: number, maskOf = drawMask): Tensor {
  if (finiteNumber("a dropout probability", probability, 0, 1) === 0) return input;
  const scale = probability < 1 ? 1 / (1 - probability) : 0;
  return operation("dropout", [input], (x) => x.mul(maskOf(x.shape, probability).float()).mul(scale));
}

/** Which elements it drops depends only on the seed, the step, the rank and its place in the model. */
export class Dropout extends Module {
  constructor(
    public probability = 0.5,
    ...extra: never[]
  ) {
    super();
    checkNoMoreArguments("Dropout(probability)", extra);
    finiteNumber("a dropout probability", probability, 0, 1);
  }

  /** @internal The probability in the current mode. */
  get currentProbability(): number {
    return this.training ? watch(() => this.probability) : 0;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return dropout(soleInput(this, input, extra), this.currentProbability);
  }
}
