import { allocate, copyElements, type Elements, type Value } from "../graph/graph.js";
import { type Layout, layOut, type Output } from "../schedule/layout.js";
import type { Stage } from "../schedule/stages.js";
import type { HostCall, RunContext, Trace } from "../tensor/trace.js";
import { type Device, Session, type Stored } from "./session.js";

interface Step extends Pick<Stage, "hostNode" | "reached"> {
  session?: Session;
  hostCall?: HostCall;
}

/** A trace made ready to run: ONNX Runtime sessions, with calls to the host between them. */
export class Program {
  readonly #device: Device;
  readonly #guards: Trace["guards"];
  readonly #checks: Trace["checks"];
  readonly #layout: Layout;
  readonly #steps: Step[] = [];

  private constructor(trace: Trace, layout: Layout) {
    this.#device = trace.target.device;
    this.#guards = trace.guards;
    this.#checks = trace.checks;
    this.#layout = layout;
  }

  /** Each list of outputs is a milestone, which `run` reports as soon as it and those before it are written. */
  static async compile(trace: Trace, milestones: readonly (readonly Output[])[]): Promise<Program> {
    const { stages, layout } = layOut(trace, milestones);
    const program = new Program(trace, layout);
    for (const stage of stages) {
      const { hostNode, reached, outputs } = stage;
      const session = outputs.length > 0 ? await Session.create(stage, program.#device, layout.resident) : undefined;
      program.#steps.push({ session, hostNode, reached, hostCall: hostNode && trace.hostCalls.get(hostNode) });
    }
    return program;
  }

  /** Whether the settings that the traced function read, such as train or eval mode, are still the same. */
  get isCurrent(): boolean {
    return this.#guards.every((holds) => holds());
  }

  get callsHost(): boolean {
    return this.#steps.some((step) => step.hostCall);
  }

  check(batch: readonly Elements[]): void {
    for (const check of this.#checks) check(batch);
  }

  /** Cells take their new values only after the whole run has succeeded. */
  async run(context: RunContext, onMilestone?: (index: number) => void): Promise<void> {
    const { resident, updates, handovers } = this.#layout;
    const values = await this.#gatherInputs(context);
    const arrays = (list: readonly Value[]): Elements[] => list.map((value) => values.get(value) as Elements);
    try {
      for (const { session, hostNode, hostCall, reached } of this.#steps) {
        await session?.run(values);
        if (hostCall) await hostCall(arrays(hostNode!.inputs), arrays(hostNode!.outputs), context);
        for (const index of reached) {
          for (const { from, to } of handovers[index]!) copyElements(from, to);
          onMilestone?.(index);
        }
      }
      for (const { value, cell, shared } of updates) {
        if (context.idle && !shared) continue;
        cell.commit(values.get(value)!);
        values.delete(value);
      }
    } finally {
      for (const value of resident) {
        const stored = values.get(value);
        if (stored && "tensor" in stored) stored.dispose();
      }
    }
  }

  release(): void {
    for (const { session } of this.#steps.splice(0)) session?.release();
  }

  async #gatherInputs(context: RunContext): Promise<Map<Value, Stored>> {
    const { sources, buffers, resident, updates } = this.#layout;
    const values = new Map<Value, Stored>(buffers);
    for (const [value, source] of sources) {
      if (typeof source === "number") values.set(value, context.batch[source]!);
      else if (typeof source === "function") source(buffers.get(value)!, context);
      else if (ArrayBuffer.isView(source)) values.set(value, source);
      else {
        const stored = this.#device === "webgpu" ? source.onDevice() : source.read();
        values.set(value, stored instanceof Promise ? await stored : stored);
      }
    }
    for (const { value, cell } of updates) if (!resident.has(value)) values.set(value, allocate(cell));
    return values;
  }
}
