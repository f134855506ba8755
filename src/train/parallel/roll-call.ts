// Each step opens with one small all-reduce, from which every rank learns the same facts about it. That is what lets
// ranks bring batches of any size, use different parameters, or have run out of data, without a flag or a hang.
import type { ProcessGroup } from "../../worker/process-group.js";

export type Intent = "step" | "accumulate" | "join";

/** What one rank brings. */
export interface Entry {
  intent: Intent;
  samples: number;
  /** Its pass has collectives inside. */
  communicates: boolean;
  /** It has never seen a batch, so it cannot run a pass on a stand-in. */
  lacksShapes: boolean;
  usedParameters: readonly boolean[];
  changedBuffers: readonly boolean[];
}

/** What all of them bring: samples are added up, and a flag is set if any rank set it. */
export interface Roll extends Omit<Entry, "intent"> {
  intents: Record<Intent, boolean>;
  /** The lowest rank that has samples, or -1. */
  firstWithSamples: number;
}

const INTENTS: readonly Intent[] = ["step", "accumulate", "join"];

export async function callRoll(group: ProcessGroup | undefined, entry: Entry): Promise<Roll> {
  const { rank = 0, worldSize = 1 } = group ?? {};
  const flags = [
    ...INTENTS.map((intent) => intent === entry.intent),
    entry.communicates,
    entry.lacksShapes,
    ...entry.usedParameters,
    ...entry.changedBuffers,
  ];
  const slots = new Float64Array(worldSize + flags.length);
  slots[rank] = entry.samples;
  for (let index = 0; index < flags.length; index++) slots[worldSize + index] = Number(flags[index]);
  if (worldSize > 1) await group!.allReduce(slots);

  const samples = slots.subarray(0, worldSize);
  const [step, accumulate, join, communicates, lacksShapes, ...rest] = flags.map(
    (_, index) => slots[worldSize + index]! > 0,
  );
  return {
    intents: { step: step!, accumulate: accumulate!, join: join! },
    samples: samples.reduce((sum, count) => sum + count),
    firstWithSamples: samples.findIndex((count) => count > 0),
    communicates: communicates!,
    lacksShapes: lacksShapes!,
    usedParameters: rest.slice(0, entry.usedParameters.length),
    changedBuffers: rest.slice(entry.usedParameters.length),
  };
}
