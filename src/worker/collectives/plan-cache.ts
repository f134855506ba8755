import { type Call, isSameCall } from "./call.js";
import type { Layout } from "./plans/layout.js";
import { type Plan, SCRATCH, SELF } from "./plans/plan.js";
import { planCall } from "./plans/planner.js";

export interface Prepared {
  plan: Plan;
  bytesSent: number;
  /** Whether it changes the caller's output, which for a call in place is also its input. */
  writes: boolean;
}

/** About 10 MB of plans. */
const MAX_STEPS = 32_768;

/** Training repeats a few calls for ever, so each is planned once. */
export class PlanCache {
  readonly #layout: Layout;
  readonly #onPeerNeeded: (peer: number) => void;
  readonly #byLength = new Map<number, Prepared[]>();
  #steps = 0;

  constructor(layout: Layout, onPeerNeeded: (peer: number) => void) {
    this.#layout = layout;
    this.#onPeerNeeded = onPeerNeeded;
  }

  get(call: Call): Prepared {
    return this.#byLength.get(call.length)?.find(({ plan }) => isSameCall(plan.call, call)) ?? this.#add(call);
  }

  #add(call: Call): Prepared {
    const plan = planCall(call, this.#layout);
    const steps = [...plan.sends, ...plan.receives];
    for (const { peer } of steps) if (peer !== SELF) this.#onPeerNeeded(peer);
    if (this.#steps > MAX_STEPS) {
      this.#byLength.clear();
      this.#steps = 0;
    }
    this.#steps += steps.length + 4;
    const writes = plan.receives.some(({ target, bytes }) => bytes > 0 && target.buffer !== SCRATCH.buffer);
    const prepared = { plan, writes, bytesSent: plan.sends.reduce((sum, { bytes }) => sum + bytes, 0) };
    this.#byLength.set(call.length, [...(this.#byLength.get(call.length) ?? []), prepared]);
    return prepared;
  }
}
