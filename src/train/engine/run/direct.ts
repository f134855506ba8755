// Runs stages through the addon, on our own arrays.
import { setImmediate as nextTurn } from "node:timers/promises";
import { describeType, type Elements, type Value } from "../graph/graph.js";
import { encodeModel } from "../graph/onnx.js";
import { fuse } from "../schedule/fusion.js";
import { ownKernelFor } from "../schedule/own-kernels.js";
import type { Stage } from "../schedule/stages.js";
import { type EngineAddon, portsOf, type SessionHandle } from "./addon.js";
import { addSpan, isProfiling } from "./profile.js";
import type { DirectRuntime } from "./runtime.js";
import { describeStage, SharedSessions } from "./stage-identity.js";

/** Work that takes less than this is not worth handing to another thread. The event loop gets a turn this often. */
const BRIEF_MS = 2;

const sessions = new SharedSessions<SessionHandle>();
let lastTurn = 0;

function open(addon: EngineAddon, stage: Stage): SessionHandle {
  if (stage.isFused) return addon.openFused(fuse(stage), portsOf(stage), stage.inputs.length);
  const kernel = ownKernelFor(stage);
  if (kernel) return addon.openKernel(kernel, portsOf(stage), stage.inputs.length);
  return sessions.get(stage, () => addon.openSession(encodeModel(stage), portsOf(stage), stage.inputs.length));
}

/** Stages that follow one another with nothing for the host to do between them. */
export class DirectStages {
  readonly #runtime: DirectRuntime;
  readonly #stages: readonly Stage[];
  readonly #sessions: SessionHandle[];
  readonly #ports: Value[];
  readonly #times: Float64Array;
  /** The last run's CPU time, which a crowded machine does not inflate. */
  #lastMs = Number.POSITIVE_INFINITY;

  constructor(runtime: DirectRuntime, stages: readonly Stage[]) {
    this.#runtime = runtime;
    this.#stages = stages;
    this.#times = new Float64Array(2 * (stages.length + 1));
    this.#sessions = stages.map((stage) => open(runtime.addon, stage));
    this.#ports = stages.flatMap(({ inputs, outputs }) => [...inputs, ...outputs]);
  }

  async run(values: ReadonlyMap<Value, unknown>): Promise<void> {
    const { addon, engine } = this.#runtime;
    if (performance.now() - lastTurn > BRIEF_MS && this.#lastMs <= BRIEF_MS) {
      await nextTurn();
      lastTurn = performance.now();
    }
    const arrays = this.#ports.map((value) => values.get(value) as Elements);
    const times = this.#times;
    if (this.#lastMs <= BRIEF_MS) addon.runSessions(this.#sessions, arrays, times);
    else await addon.runSessionsInBackground(engine, this.#sessions, arrays, times);
    this.#lastMs = (times.at(-1)! - times[1]!) / 1000;
    if (isProfiling()) this.#report(times);
  }

  #report(times: Float64Array): void {
    for (const [at, stage] of this.#stages.entries()) {
      const [inputs, outputs] = [stage.inputs, stage.outputs].map((list) => list.map(describeType).join(", "));
      const details = { inputs: inputs!, outputs: outputs! };
      const [start, end] = [times[2 * at]!, times[2 * at + 2]!];
      const cpu = { start: times[2 * at + 1]!, end: times[2 * at + 3]! };
      addSpan({ name: describeStage(stage), track: "operators", start, end, details, cpu });
    }
  }
}
