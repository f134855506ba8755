import { checkNoMoreArguments } from "../../../common/arguments.js";
import type { ProcessGroup } from "../../../worker/process-group.js";
import { type Elements, type Node, type Value, type ValueType, withoutReshape } from "../graph/graph.js";
import { MixedGraph } from "../graph/half-products.js";
import { dense, type View, viewOf } from "../graph/view.js";
import type { Storage } from "../run/storage.js";
import type { Target } from "../run/target.js";
import { noticingHostRandom } from "./host-random.js";
import type { Region } from "./recompute.js";

/** What differs between runs of one compiled program. */
export interface RunContext {
  batch: readonly Elements[];
  /** The batch is a dummy, in place of an empty one: it must add nothing to any collective. */
  isDummy: boolean;
  /** Numbers that together pick this run's random stream. */
  stream: readonly number[];
  group?: ProcessGroup;
}

export type Filler = (target: Elements, context: RunContext) => void;
export type HostCall = (inputs: Elements[], outputs: Elements[], context: RunContext) => Promise<void>;
/** Where a graph input comes from: a place in the batch, a variable, a function that fills it, or an array. */
export type Source = number | Storage | Filler | Elements;

/** Asked at each run, since groups change after a fault. */
export type GroupSource = () => ProcessGroup | undefined;

type Gradients = readonly (View | undefined)[];

/** What holds for the code that is being traced just now. */
export interface Scope {
  /** The outermost operation that is being traced or differentiated, as the user knows it. */
  readonly operation?: string;
  /** The part of the forward pass that the backward pass computes again. */
  readonly region?: Region;
  /** Runs an operation in mixed precision. */
  readonly autocast?: (operation: string, inputs: View[], body: (inputs: View[]) => View[]) => View[];
  /** The ranks of a collective that names none. */
  readonly group?: GroupSource;
  /** In a backward pass, what it finds the gradients for. */
  readonly sources?: ReadonlySet<View>;
}

/** One differentiable step. At least one output has a gradient, and `pullback` may leave out those not `wanted`. */
export interface TapeEntry extends Pick<Scope, "operation" | "region"> {
  inputs: readonly View[];
  outputs: readonly View[];
  pullback(gradients: Gradients, wanted: readonly boolean[]): Gradients;
}

let active: Trace | undefined;

/** Everything that running a user's function once, on symbols, has shown about it. */
export class Trace {
  readonly graph: MixedGraph;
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
  #scope: Scope = {};
  readonly #reads = new Map<Storage, View>();

  constructor(
    readonly target: Target,
    { isExported = false } = {},
  ) {
    this.graph = new MixedGraph(target.channelBlock, { isForCuda: target.device === "cuda", isExported });
  }

  get scope(): Scope {
    return this.#scope;
  }

  /** Runs `body` with this as the current trace. */
  record<T>(body: () => T): T {
    const outer = active;
    active = this;
    try {
      return noticingHostRandom(body);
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

  inputAgain(value: Value): Value {
    return this.input(value, this.sources.get(value)!).base;
  }

  isVariable(value: Value): boolean {
    const source = this.sources.get(value);
    return typeof source === "object" && !ArrayBuffer.isView(source);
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

  /** Records how gradients flow from `results` to `inputs`. Gives copies, since the tape tells views apart by identity. */
  withDerivatives(results: readonly View[], inputs: readonly View[], pullback: TapeEntry["pullback"]): View[] {
    const outputs = results.map((result) => ({ ...result }));
    const { operation, region } = this.#scope;
    if (outputs[0]?.dtype === "float32") this.tape.push({ inputs, outputs, pullback, operation, region });
    return outputs;
  }

  withDerivative(
    result: View,
    inputs: readonly View[],
    pullback: (gradient: View, wanted: readonly boolean[]) => Gradients,
  ): View {
    return this.withDerivatives([result], inputs, ([gradient], wanted) => pullback(gradient!, wanted))[0]!;
  }

  /** A gradient that reaches `result` on its way to `inputs` is an error, rather than lost in silence. */
  withoutDerivative(result: View, inputs: readonly View[], what: string): View {
    const { operation } = this.#scope;
    return this.withDerivative(result, inputs, () => {
      const problem = operation ? `${operation} has no second derivative` : `${what} has no derivative`;
      throw new Error(`${problem}; detach() its input, or write it with other operations`);
    });
  }

  /** Runs `body` with some of the scope changed. */
  using<T>(changes: Scope, body: () => T): T {
    const outer = this.#scope;
    this.#scope = { ...outer, ...changes };
    try {
      return body();
    } finally {
      this.#scope = outer;
    }
  }

  /** Runs `body` as part of `operation`, unless it is already inside another. */
  within<T>(operation: string | undefined, body: () => T): T {
    return this.#scope.operation ? body() : this.using({ operation }, body);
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
export function watch<T>(read: () => T, ...extra: never[]): T {
  checkNoMoreArguments("watch(read)", extra);
  if (typeof read !== "function") throw new TypeError("watch() takes a function: watch(() => value)");
  const value = read();
  active?.guards.push(() => Object.is(read(), value));
  return value;
}
