// Collectives inside a traced function. The gradient of each is another collective.
import { checkNoMoreArguments, checkOptionNames } from "../../../common/arguments.js";
import type { ProcessGroup } from "../../../worker/process-group.js";
import type { Shape } from "../graph/graph.js";
import { axisOf } from "./axes.js";
import { checkFlag, promote } from "./operands.js";
import { checkTensor, operation, type Tensor, tensorOf, withGradient } from "./tensor.js";
import { currentTrace, type GroupSource, watch } from "./trace.js";

export interface CollectiveOptions {
  /** Default: the trainer's. A function is asked at each run, which suits a subgroup that is made anew after a fault. */
  group?: ProcessGroup | GroupSource;
}

interface Replicated {
  /**
   * Every rank goes on to compute the same loss from the result, as after a tensor-parallel layer. That loss then counts
   * once rather than once for each rank, and the backward pass needs no collective.
   */
  replicated?: boolean;
}

interface Reducing {
  /** Default: `sum`. */
  op?: "sum" | "avg";
}

interface Along {
  /** Default: 0. */
  axis?: number;
}

/** The ranks that take part, and which pass it is. */
interface Exchange {
  group: GroupSource;
  worldSize: number;
  isGradient?: boolean;
}

type Numbers = Float32Array | Int32Array;

/** @internal Gives the collectives in `fn` their default group. It may be undefined, in a lone process. */
export function withGroup<Result>(group: GroupSource, fn: () => Result): Result {
  return currentTrace().using({ group }, fn);
}

function exchangeOf<Options extends CollectiveOptions>(
  name: string,
  options: Options,
  others: (keyof Options & string)[],
  extra: unknown[],
): Exchange {
  checkNoMoreArguments(`${name}(tensor, options)`, extra);
  checkOptionNames(name, options, ["group", ...others]);
  const given = options.group;
  const group = typeof given === "function" ? given : given ? () => given : currentTrace().scope.group;
  if (!group) throw new TypeError(`outside a trainer, ${name}() needs to be told its ranks: pass { group }`);
  return { group, worldSize: watch(() => group()?.worldSize ?? 1) };
}

function onRanks(
  name: string,
  x: Tensor,
  shape: Shape,
  { group, isGradient }: Exchange,
  call: (group: ProcessGroup, input: Numbers, output: Numbers) => Promise<void>,
): Tensor {
  const [result] = currentTrace().onHost(
    [x.view],
    [{ shape, dtype: x.dtype }],
    async (inputs, outputs, { isDummy }) => {
      const [input, output] = [inputs[0], outputs[0]] as [Numbers, Numbers];
      // A dummy batch adds nothing to the other ranks' results, and takes no gradient from them.
      await call(group()!, isDummy ? input.map(() => 0) : input, output);
      if (isDummy && isGradient) output.fill(0);
    },
    { name },
  );
  return tensorOf(result!);
}

const reversed = (exchange: Exchange): Exchange => ({ ...exchange, isGradient: true });

function summed(x: Tensor, exchange: Exchange): Tensor {
  const result = onRanks("allReduce", x, x.shape, exchange, (group, input, output) => {
    output.set(input);
    return group.allReduce(output);
  });
  return withGradient(result, [x], (gradient) => [summed(gradient, reversed(exchange))]);
}

/** Along the first axis. */
function gathered(x: Tensor, exchange: Exchange): Tensor {
  const shape = x.shape.with(0, x.shape[0]! * exchange.worldSize);
  const result = onRanks("allGather", x, shape, exchange, async (group, input, output) =>
    output.set(await group.allGather(input)),
  );
  return withGradient(result, [x], (gradient) => [scattered(gradient, reversed(exchange))]);
}

/** Along the first axis. */
function scattered(x: Tensor, exchange: Exchange): Tensor {
  const shape = x.shape.with(0, x.shape[0]! / exchange.worldSize);
  const result = onRanks("reduceScatter", x, shape, exchange, async (group, input, output) =>
    output.set(await group.reduceScatter(input)),
  );
  return withGradient(result, [x], (gradient) => [gathered(gradient, reversed(exchange))]);
}

function finish(sum: Tensor, { op = "sum" }: Reducing, { worldSize }: Exchange): Tensor {
  if (op === "sum") return sum;
  if (op === "avg") return sum.div(worldSize);
  throw new TypeError(`unknown op "${op}"; choose from sum, avg`);
}

/** The sum or the average of every rank's tensor. */
export function allReduce(
  input: Tensor,
  options: CollectiveOptions & Reducing & Replicated = {},
  ...extra: never[]
): Tensor {
  const exchange = exchangeOf("allReduce", options, ["op", "replicated"], extra);
  const replicated = checkFlag("replicated", options.replicated);
  return operation("allReduce", promote([checkTensor(input)]), (x) => {
    const sum = exchange.worldSize > 1 ? summed(x, exchange) : x;
    const passOn = (gradient: Tensor): Tensor[] => [sumGradient(gradient, exchange)];
    return finish(replicated ? withGradient(sum, [x], passOn) : sum, options, exchange);
  });
}

function sumGradient(x: Tensor, exchange: Exchange): Tensor {
  if (exchange.worldSize === 1) return x;
  return withGradient(x, [x], (gradient) => {
    const sum = summed(gradient, reversed(exchange));
    return [withGradient(sum, [gradient], (outer) => [sumGradient(outer, exchange)])];
  });
}

/** Gives the tensor as it is, but sums its gradient over the ranks. It goes before a tensor-parallel layer. */
export function allReduceGradient(input: Tensor, options: CollectiveOptions = {}, ...extra: never[]): Tensor {
  const exchange = exchangeOf("allReduceGradient", options, [], extra);
  return operation("allReduceGradient", [checkTensor(input)], (x) => sumGradient(x, exchange));
}

/** Every rank's tensor, joined along an axis in rank order. All must have one shape. */
export function allGather(
  input: Tensor,
  options: CollectiveOptions & Along & Replicated = {},
  ...extra: never[]
): Tensor {
  const exchange = exchangeOf("allGather", options, ["axis", "replicated"], extra);
  const replicated = checkFlag("replicated", options.replicated);
  const axis = axisOf(checkTensor(input), options.axis ?? 0);
  if (exchange.worldSize === 1) return input;
  if (input.dtype === "bool") return allGather(input.int(), options).bool();
  return operation("allGather", [input], (x) => {
    const all = gathered(x.transpose(0, axis), exchange).transpose(0, axis);
    if (!replicated) return all;
    const [rank, length] = [watch(() => exchange.group()?.rank ?? 0), x.shape[axis]!];
    return withGradient(all, [x], (gradient) => [sumGradient(gradient, exchange).narrow(axis, rank * length, length)]);
  });
}

/** Sums or averages every rank's tensor, and gives rank r the r-th of the equal parts along an axis. */
export function reduceScatter(
  input: Tensor,
  options: CollectiveOptions & Along & Reducing = {},
  ...extra: never[]
): Tensor {
  const exchange = exchangeOf("reduceScatter", options, ["axis", "op"], extra);
  const axis = axisOf(checkTensor(input), options.axis ?? 0);
  if (input.shape[axis]! % exchange.worldSize !== 0) {
    throw new RangeError(`axis ${axis} of ${input} cannot be shared equally among ${exchange.worldSize} ranks`);
  }
  return operation("reduceScatter", promote([input]), (x) => {
    const part = exchange.worldSize > 1 ? scattered(x.transpose(0, axis), exchange).transpose(0, axis) : x;
    return finish(part, options, exchange);
  });
}
