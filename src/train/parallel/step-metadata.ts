// Each step opens with one small all-reduce, from which every rank learns the same facts about it. That is what lets
// ranks bring batches of any size, use different parameters, or have run out of data, without a flag or a hang.
import type { ProcessGroup } from "../../worker/process-group.js";
import type { SampleTotals } from "./strategy.js";

/**
 * What a rank has been asked to do. To `read` is to evaluate with sharded parameters, or to gather a state. When ranks
 * differ, the earliest in this list goes first, and the others help it and then ask again.
 */
const INTENTS = ["read", "accumulate", "step", "join"] as const;
export type Intent = (typeof INTENTS)[number];

/** Each of these holds for the step if it holds for any rank. */
interface Flags {
  /** Its pass has collectives inside, so every rank must run one. */
  communicates: boolean;
  /** It has never seen a batch, so it cannot make a dummy one. */
  lacksShapes: boolean;
  /** It changes buffers outside the trainer's model, which a rank knows only from a pass of its own. */
  changesForeignBuffers: boolean;
  /** It changes any buffer. */
  assignsBuffers: boolean;
  /** Its shards of the weights hold a moving average for now, or hold the weights themselves. */
  hasAveragedShards: boolean;
  hasPlainShards: boolean;
  usedParameters: readonly boolean[];
  changedBuffers: readonly boolean[];
}

export interface RankMetadata extends Flags, SampleTotals {
  intent: Intent;
}

export interface StepMetadata extends RankMetadata {
  /** Whether any rank is waiting to step. */
  someWouldStep: boolean;
  /** The lowest rank that has samples in this step, or -1. */
  firstWithSamples: number;
}

const NUMBERS_PER_RANK = 3;
const SINGLE_FLAGS = [
  "communicates",
  "lacksShapes",
  "changesForeignBuffers",
  "assignsBuffers",
  "hasAveragedShards",
  "hasPlainShards",
] as const;

export async function exchangeMetadata(group: ProcessGroup | undefined, own: RankMetadata): Promise<StepMetadata> {
  const [rank, worldSize] = group ? [group.rank, group.worldSize] : [0, 1];
  const flags = [...SINGLE_FLAGS.map((name) => own[name]), ...own.usedParameters, ...own.changedBuffers];
  const firstFlag = NUMBERS_PER_RANK * worldSize;
  const message = new Float64Array(firstFlag + flags.length);
  message.set([INTENTS.indexOf(own.intent), own.samples, own.accumulated], NUMBERS_PER_RANK * rank);
  for (let index = 0; index < flags.length; index++) message[firstFlag + index] = Number(flags[index]);
  if (worldSize > 1) await group!.allReduce(message);

  const ranks = [];
  for (let at = 0; at < firstFlag; at += NUMBERS_PER_RANK) {
    ranks.push({ intent: INTENTS[message[at]!], samples: message[at + 1]!, accumulated: message[at + 2]! });
  }
  const intents = ranks.map(({ intent }) => intent);
  const intent = INTENTS.find((each) => intents.includes(each))!;
  const isSet = flags.map((_, index) => message[firstFlag + index]! > 0);
  const firstBuffer = SINGLE_FLAGS.length + own.usedParameters.length;
  return {
    intent,
    someWouldStep: intents.includes("step"),
    samples: ranks.reduce((sum, each) => sum + (each.intent === intent ? each.samples : 0), 0),
    accumulated: ranks.reduce((sum, { accumulated }) => sum + accumulated, 0),
    firstWithSamples: ranks.findIndex(({ samples, accumulated }) => samples + accumulated > 0),
    communicates: isSet[0]!,
    lacksShapes: isSet[1]!,
    changesForeignBuffers: isSet[2]!,
    assignsBuffers: isSet[3]!,
    hasAveragedShards: isSet[4]!,
    hasPlainShards: isSet[5]!,
    usedParameters: isSet.slice(SINGLE_FLAGS.length, firstBuffer),
    changedBuffers: isSet.slice(firstBuffer),
  };
}
