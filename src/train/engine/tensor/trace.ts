import type { ProcessGroup } from "../../../worker/process-group.js";
import { type Elements, Graph, type Node, type Value, type ValueType, withoutReshape } from "../graph/graph.js";
import { dense, type View, viewOf } from "../graph/view.js";
import type { Storage } from "../run/storage.js";
import type { Target } from "../run/target.js";

/** What differs between runs of one compiled program. */
export interface RunContext {
  batch: readonly Elements[];
  /** The batch is a stand-in for an empty one: it must add nothing to any collective. */
  idle: boolean;
  /** Numbers that together pick this run's random stream. */
  stream: readonly number[];
  group?: ProcessGroup;
}

export type Filler = (target: Elements, context: RunContext) => void;
export type HostCall = (inputs: Elements[], outputs: Elements[], context: RunContext) => Promise<void>;
/** Where a graph input comes from: a place in the batch, a variable, a function that fills it, or an array. */
export type Source = number | Storage | Filler | Elements;

/** One differentiable operation. `pullback` may leave out the gradients that are not `wanted`. */
export interface TapeEntry {
  /** The operation that it is part of, as the user knows it. */
  operation?: string;
  inputs: readonly View[];
  output: View;
  pullback(gradient: View, wanted: readonly boolean[]): readonly (View | undefined)[];
}

let active: Trace | undefined;

/** Everything that running a user's function once, on symbols, has shown about it. */
export class Trace {
  readonly graph: Graph;
  readonly tape: TapeEntry[] = [];
  readonly sources = new Map<Value, Source>();
  readonly hostCalls = new Map<Node, HostCall>();
  /** New values for variables. A `shared` one comes out the same on every rank. */
  readonly assignments = new Map<Storage, { view: View; shared: boolean }>();
  /** Each tells whether a setting that the function read is still as it was. */
  readonly guards: (() => boolean)[] = [];
  /** Each throws if a batch is unfit to run. */
  readonly checks: ((batch: readonly Elements[]) => void)[] = [];
  /** How many random arrays it has asked for. */
  randomDraws = 0;
  /** Whether a host call may run a collective, so that every rank must run the program. */
  communicates = false;
  /** The name of the outermost operation that is being traced or differentiated. */
  operation: string | undefined;
  readonly #reads = new Map<Storage, View>();

  constructor(readonly target: Target) {
    this.graph = new Graph(target.channelBlock);
  }

  /** Runs `body` with this as the current trace. */
  record<T>(body: () => T): T {
    const outer = active;
    active = this;
    try {
      return body();
    } finally {
      active = outer;
    }
  }

  input(type: ValueType, source: Source): View {
    const value = this.graph.input(type);
    this.sources.set(value, source);
    return viewOf(value);
  }

  read(storage: Storage): View {
    if (!this.#reads.has(storage)) this.#reads.set(storage, this.input(storage, storage));
    return this.assignments.get(storage)?.view ?? this.#reads.get(storage)!;
  }

  /** The view's elements as the result of an operator, which is what a stage can hand to the host. */
  computed(view: View): Value {
    const value = withoutReshape(dense(this.graph, view));
    return ["input", "constant", "host"].includes(value.node.op) ? this.copy(value) : value;
  }

  copy(value: Value): Value {
    return this.graph.add("Identity", [value], [value]).outputs[0]!;
  }

  /** Pauses the program here to run `call`, which fills the results. A `local` call runs no collective. */
  onHost(
    inputs: readonly View[],
    results: readonly ValueType[],
    call: HostCall,
    { local = false, name = "host call" } = {},
  ): View[] {
    const operands = inputs.map((view) => this.computed(view));
    const node = this.graph.add("host", operands, results, { attributes: { name, local: Number(local) } });
    this.hostCalls.set(node, call);
    this.communicates ||= !local;
    return node.outputs.map((value) => this.withoutDerivative(viewOf(value), inputs, "a call to the host"));
  }

  /** Records how a gradient flows from `result` to `inputs`. Gives a copy, since the tape tells views apart by identity. */
  withDerivative(result: View, inputs: readonly View[], pullback: TapeEntry["pullback"]): View {
    const output = { ...result };
    if (output.dtype === "float32") this.tape.push({ inputs, output, pullback, operation: this.operation });
    return output;
  }

  /** A gradient that reaches `result` on its way to `inputs` is an error, rather than lost in silence. */
  withoutDerivative(result: View, inputs: readonly View[], what: string): View {
    const { operation } = this;
    return this.withDerivative(result, inputs, () => {
      const problem = operation ? `${operation} has no second derivative` : `${what} has no derivative`;
      throw new Error(`${problem}; detach() its input, or write it with other operations`);
    });
  }

  /** Runs `body` as part of the operation `name`, unless it is already inside another. */
  within<T>(name: string | undefined, body: () => T): T {
    const outer = this.operation;
    this.operation ??= name;
    try {
      return body();
    } finally {
      this.operation = outer;
    }
  }
}

export function currentTrace(): Trace {
  if (active) return active;
  throw new Error(
    "tensors can be computed with only inside a loss function or a function given to compile(), which must not be " +
      "async; to see a parameter's numbers, await its read()",
  );
}

/** Reads a JavaScript value inside a traced function, which is then traced again whenever that value is different. */
export function watch<T>(read: () => T): T {
  const value = read();
  active?.guards.push(() => Object.is(read(), value));
  return value;
}
