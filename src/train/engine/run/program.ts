import { bytesPerElement } from "../../../worker/element-types.js";
import {
  fromBfloat16Array,
  fromFloat16Array,
  toBfloat16Array,
  toFloat16Array,
} from "../../../worker/half-precision.js";
import { copyElements, type Elements, type Node, sizeOf, type Value } from "../graph/graph.js";
import { offsetInOwner, ownerOf } from "../schedule/aliases.js";
import { type Layout, layOut, type Output, type ProgramOptions } from "../schedule/layout.js";
import type { Stage, Step } from "../schedule/stages.js";
import type { Consumed } from "../schedule/transfers.js";
import type { Filler, RunContext, Trace } from "../tensor/trace.js";
import { type Arena, borrowArena, returnArena } from "./arena.js";
import type { Device, DeviceArray, Stored } from "./gpu.js";
import { elementsIn } from "./memory.js";
import { span } from "./profile.js";
import { backendFor, keepsArrays, Session } from "./session.js";
import { Storage } from "./storage.js";

/** The next values of a run's variables. Call one of the two methods. */
export interface DeferredRun {
  commit(): void;
  discard(): void;
}

/** What the steps of one run share. */
interface Run {
  context: RunContext;
  values: Map<Value, Stored>;
  /** The host calls that run beside the program, by their flat arrays. */
  started: Map<Value, Promise<void>>;
  onMilestone?: (index: number) => void;
}

type Action = (run: Run) => Promise<void> | undefined | void;

const arrayOf = ({ values }: Run, value: Value): Elements => values.get(value) as Elements;

function copyUnlessThere(source: Elements, target: Elements): void {
  if (source.buffer !== target.buffer || source.byteOffset !== target.byteOffset) copyElements(source, target);
}

function start(run: Run, flat: Value, call: Promise<void>): void {
  // Its failure is thrown by the step that waits for it.
  call.catch(() => {});
  run.started.set(flat, call);
}

function castOnHost({ inputs: [input], outputs: [output] }: Node): Action {
  const widen = input!.dtype === "float16" ? fromFloat16Array : fromBfloat16Array;
  const narrow = output!.dtype === "float16" ? toFloat16Array : toBfloat16Array;
  const convert = output!.dtype === "float32" ? widen : narrow;
  return (run) => span("Cast", "host", () => convert(arrayOf(run, input!) as never, arrayOf(run, output!) as never));
}

function consumeOnHost({ inputs, outputs: [flat] }: Step, consumer: Consumed): Action {
  const members = consumer.members
    .map(({ offset }, at) => ({ value: inputs[at]!, offset, end: offset + sizeOf(inputs[at]!.shape) }))
    .sort((a, b) => a.offset - b.offset);
  return (run) => {
    const array = arrayOf(run, flat!) as Float32Array;
    let filled = 0;
    for (const { value, offset, end } of members) {
      array.fill(0, filled, offset);
      copyUnlessThere(arrayOf(run, value), array.subarray(offset, end));
      filled = end;
    }
    array.fill(0, filled);
    start(
      run,
      flat!,
      span(consumer.name, "collectives", () => consumer.consume(array, run.context)),
    );
  };
}

/** A trace made ready to run: ONNX Runtime sessions, with calls to the host between them. */
export class Program {
  /** The names of its fetches, its consumers and its trace's host calls, in the order in which they start. */
  readonly hostCallNames: string[] = [];
  readonly #guards: Trace["guards"];
  readonly #checks: Trace["checks"];
  readonly #layout: Layout;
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
        program.#actions.push(program.#actionFor(step, milestones, options));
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

  /** The space that a run takes in the arena. */
  get plannedBytes(): number {
    return this.#layout.bytes;
  }

  check(batch: readonly Elements[]): void {
    for (const check of this.#checks) check(batch);
  }

  /** Variables take their new values only after the whole run has succeeded. */
  async run(context: RunContext, onMilestone?: (index: number) => void): Promise<void> {
    (await this.runDeferred(context, onMilestone)).commit();
  }

  /** As `run`, but the caller decides whether the variables change. If it fails, no host call is still running. */
  async runDeferred(context: RunContext, onMilestone?: (index: number) => void): Promise<DeferredRun> {
    const isDummy = Boolean(context.idle || Reflect.get(context, "isDummy"));
    context = Object.assign({}, context, { idle: isDummy, isDummy });
    const arena = borrowArena(this.plannedBytes);
    const values = this.#valuesIn.get(arena) ?? this.#placeIn(arena);
    const run: Run = { context, values, started: new Map(), onMilestone };
    try {
      for (const { value, storage, device } of this.#variables) {
        const stored = device ? storage.onDevice(device) : storage.read();
        values.set(value, stored instanceof Promise ? await stored : stored);
      }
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

  release(): void {
    for (const session of this.#sessions.splice(0)) session.release();
  }

  #actionFor(
    step: Exclude<Step, { kind: "stage" }>,
    milestones: readonly (readonly Output[])[],
    { consumed }: ProgramOptions,
  ): Action {
    const { sources, hostCalls, fetches } = this.#layout;
    const { inputs, outputs } = step;
    switch (step.kind) {
      case "fill": {
        const source = sources.get(outputs[0]!) as number | Filler;
        if (typeof source === "number")
          return (run) => copyElements(run.context.batch[source]!, arrayOf(run, outputs[0]!));
        return (run) => span("fill", "host", () => void source(arrayOf(run, outputs[0]!), run.context));
      }
      case "host": {
        const [name, call] = [String(step.node.attributes.name), hostCalls.get(step.node)!];
        this.hostCallNames.push(name);
        const arrays = (run: Run, list: readonly Value[]): Elements[] => list.map((value) => arrayOf(run, value));
        return (run) => span(name, "host", () => call(arrays(run, inputs), arrays(run, outputs), run.context));
      }
      case "cast":
        return castOnHost(step.node);
      case "fetch": {
        const unit = fetches.get(step.node)!;
        this.hostCallNames.push(unit.name);
        const fill = (run: Run): Promise<void> => unit.fill(arrayOf(run, outputs[0]!), run.context);
        return (run) =>
          start(
            run,
            outputs[0]!,
            span(unit.name, "collectives", () => fill(run)),
          );
      }
      case "consume":
        this.hostCallNames.push(consumed![step.index]!.name);
        return consumeOnHost(step, consumed![step.index]!);
      case "wait":
        return (run) => span("wait", "host", () => run.started.get(inputs[0]!));
      case "milestone": {
        const targets = milestones[step.index]!.map(({ target }) => target);
        return (run) => {
          for (const [at, target] of targets.entries()) copyUnlessThere(arrayOf(run, inputs[at]!), target);
          run.onMilestone?.(step.index);
        };
      }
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
      .filter(({ shared }) => shared || !context.idle)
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
