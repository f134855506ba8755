import { bytesPerElement } from "../../../worker/element-types.js";
import type { Elements, Value } from "../graph/graph.js";
import { offsetInOwner, ownerOf } from "../schedule/aliases.js";
import { type Layout, layOut, type Output, type ProgramOptions } from "../schedule/layout.js";
import type { Stage, Step } from "../schedule/stages.js";
import type { RunContext, Trace } from "../tensor/trace.js";
import { type Arena, borrowArena, claimWorkingSpace, returnArena } from "./arena.js";
import type { Device, DeviceArray, Stored } from "./gpu.js";
import { type Action, actionFor, callNameOf, type Run } from "./host-steps.js";
import { elementsIn } from "./memory.js";
import { backendFor, keepsArrays, Session } from "./session.js";
import { Storage } from "./storage.js";
import { changingWeights, readingWeights } from "./weight-lock.js";

/** The next values of a run's variables. Call one of the two methods. */
export interface DeferredRun {
  commit(): void;
  discard(): void;
}

/** A trace made ready to run: ONNX Runtime sessions, with calls to the host between them. */
export class Program {
  /** The names of its fetches, its consumers and its trace's host calls, in the order in which they start. */
  readonly hostCallNames: readonly string[];
  readonly #guards: Trace["guards"];
  readonly #checks: Trace["checks"];
  readonly #layout: Layout;
  readonly #needsPeers: boolean;
  readonly #actions: Action[] = [];
  readonly #sessions: Session[] = [];
  /** Every value that a step reads or writes. */
  readonly #ports: Set<Value>;
  /** The ports that a variable's storage holds, which may be another array at each run. */
  readonly #variables: { value: Value; storage: Storage; device?: Device }[] = [];
  readonly #valuesIn = new WeakMap<Arena, Map<Value, Stored>>();

  private constructor(trace: Trace, layout: Layout, pure: boolean) {
    this.#guards = trace.guards;
    this.#checks = pure ? [] : trace.checks;
    this.#layout = layout;
    this.#needsPeers = trace.communicates || layout.fetches.size > 0 || layout.consumed.length > 0;
    this.hostCallNames = layout.steps.flatMap((step) => callNameOf(step, layout) ?? []);
    const portsOf = (steps: Step[]): Value[] => steps.flatMap(({ inputs, outputs }) => [...inputs, ...outputs]);
    const onHost = new Set(portsOf(layout.steps.filter(({ kind }) => kind !== "stage")));
    this.#ports = new Set([...portsOf(layout.steps), ...layout.updates.map(({ value }) => value)]);
    for (const value of this.#ports) {
      const storage = layout.sources.get(ownerOf(value));
      const device = keepsArrays(trace.target.device) && !onHost.has(value) ? trace.target.device : undefined;
      if (storage instanceof Storage) this.#variables.push({ value, storage, device });
    }
  }

  /** Each list of outputs is a milestone, which `run` reports as soon as it and those before it are written. */
  static async compile(
    trace: Trace,
    milestones: readonly (readonly Output[])[],
    options: ProgramOptions = {},
  ): Promise<Program> {
    const { device } = trace.target;
    const backend = backendFor(device);
    const layout = layOut(trace, milestones, options, { backend, onDevice: keepsArrays(device) });
    const { steps, resident } = layout;
    const lastReadAt = steps.map((): Value[] => []);
    for (const [value, last] of resident) lastReadAt[last]?.push(value);

    const program = new Program(trace, layout, options.pure ?? false);
    let stages: Stage[] = [];
    for (const [at, step] of steps.entries()) {
      if (step.kind !== "stage") {
        program.#actions.push(actionFor(step, layout));
        continue;
      }
      stages.push(step);
      if (backend === "direct" && steps[at + 1]?.kind === "stage") continue;
      const session = await Session.create(stages, device, (value) => resident.has(value));
      stages = [];
      program.#sessions.push(session);
      program.#actions.push(({ values }) => session.run(values));
      if (resident.size > 0) program.#actions.push(({ values }) => dispose(values, lastReadAt[at]!));
    }
    return program;
  }

  /** Whether the settings that the traced function read, such as train or eval mode, are still the same. */
  get isCurrent(): boolean {
    return this.#guards.every((holds) => holds());
  }

  /** The space that a run's activations take on the host. */
  get plannedBytes(): number {
    return this.#layout.bytes + this.#layout.workingBytes;
  }

  check(batch: readonly Elements[]): void {
    for (const check of this.#checks) check(batch);
  }

  /** Variables take their new values only after the whole run has succeeded. */
  async run(context: RunContext, onMilestone?: (index: number) => void): Promise<void> {
    const { commit } = await this.runDeferred(context, onMilestone);
    if (this.#layout.updates.length > 0) await changingWeights(commit);
  }

  /** As `run`, but the caller decides whether the variables change. If it fails, no host call is still running. */
  runDeferred(context: RunContext, onMilestone?: (index: number) => void): Promise<DeferredRun> {
    const run = (): Promise<DeferredRun> => this.#execute(context, onMilestone);
    return this.#needsPeers ? run() : readingWeights(run);
  }

  release(): void {
    for (const session of this.#sessions.splice(0)) session.release();
  }

  async #execute(context: RunContext, onMilestone?: (index: number) => void): Promise<DeferredRun> {
    const arena = borrowArena(this.#layout.bytes);
    const values = this.#valuesIn.get(arena) ?? this.#placeIn(arena);
    const run: Run = { context, values, started: new Map(), onMilestone };
    try {
      for (const { value, storage, device } of this.#variables) {
        const stored = device ? storage.onDevice(device) : storage.read();
        values.set(value, stored instanceof Promise ? await stored : stored);
      }
      claimWorkingSpace(this.#layout.workingBytes);
      for (const action of this.#actions) {
        const result = action(run);
        if (result) await result;
      }
      return this.#takeUpdates(run);
    } catch (error) {
      await Promise.allSettled(run.started.values());
      throw error;
    } finally {
      dispose(values, this.#layout.resident.keys());
      for (const { value } of this.#variables) values.delete(value);
      returnArena(arena);
    }
  }

  /** An array for each port whose place does not change from run to run. */
  #placeIn(arena: Arena): Map<Value, Stored> {
    const { places, sources } = this.#layout;
    const values = new Map<Value, Stored>();
    for (const value of this.#ports) {
      const owner = ownerOf(value);
      const place = places.get(owner) ?? owner.node.data ?? sources.get(owner);
      if (ArrayBuffer.isView(place)) values.set(value, place);
      else if (typeof place === "number") {
        const offset = arena.start + place + offsetInOwner(value) * bytesPerElement(value.dtype);
        values.set(value, elementsIn(arena.buffer, offset, value));
      }
    }
    this.#valuesIn.set(arena, values);
    return values;
  }

  #takeUpdates({ context, values }: Run): DeferredRun {
    const { updates, resident } = this.#layout;
    const next = updates
      .filter(({ shared }) => shared || !context.isDummy)
      .map(({ value, storage }) => {
        const stored = resident.has(value) ? values.get(value)! : (values.get(value) as Elements).slice();
        if (resident.has(value)) values.delete(value);
        return { storage, stored };
      });
    return {
      commit() {
        for (const { storage, stored } of next.splice(0)) storage.commit(stored);
      },
      discard() {
        for (const { stored } of next.splice(0)) if ("tensor" in stored) stored.dispose();
      },
    };
  }
}

function dispose(values: Map<Value, Stored>, resident: Iterable<Value>): void {
  for (const value of resident) {
    (values.get(value) as DeviceArray | undefined)?.dispose();
    values.delete(value);
  }
}
