import {
  allocate,
  copyElements,
  describeType,
  type Elements,
  type ElementType,
  Graph,
  type Shape,
  type Value,
  type ValueType,
} from "../graph/graph.js";
import { type DeviceArray, Session, type Stored } from "./session.js";

const copiers = new Map<string, { input: Value; output: Value; session: Promise<Session> }>();

/** Copies to the GPU, or from it into `target`. It takes a graph to do so: `getData()` aborts the process. */
async function transfer(type: ValueType, source: Stored, target?: Elements): Promise<Stored> {
  const key = `${describeType(type)} ${target ? "down" : "up"}`;
  if (!copiers.has(key)) {
    const graph = new Graph();
    const input = graph.input(type);
    const output = graph.op("Identity", [input], type.shape);
    const subgraph = { inputs: [input], nodes: [output.node], outputs: [output] };
    copiers.set(key, { input, output, session: Session.create(subgraph, "webgpu", new Set(target ? [] : [output])) });
  }
  const { input, output, session } = copiers.get(key)!;
  const values = new Map([[input, source]]);
  if (target) values.set(output, target);
  await (await session).run(values);
  return values.get(output)!;
}

/** Holds one variable's elements between runs: on the host, on the GPU, or both. */
export class Cell implements ValueType {
  readonly shape: Shape;
  readonly dtype: ElementType;
  #host: Elements;
  #hostIsCurrent = true;
  #spare: Elements | undefined;
  #resident: DeviceArray | undefined;

  constructor({ shape, dtype }: ValueType) {
    this.shape = shape;
    this.dtype = dtype;
    this.#host = allocate(this);
  }

  /** Where a run writes the next value, so that one which fails half-way changes nothing. */
  get spare(): Elements {
    this.#spare ??= allocate(this);
    return this.#spare;
  }

  read(): Elements | Promise<Elements> {
    if (this.#hostIsCurrent) return this.#host;
    return transfer(this, this.#resident!, this.#host).then(() => {
      this.#hostIsCurrent = true;
      return this.#host;
    });
  }

  async onDevice(): Promise<DeviceArray> {
    this.#resident ??= (await transfer(this, this.#host)) as DeviceArray;
    return this.#resident;
  }

  write(elements: Elements): void {
    copyElements(elements, this.spare);
    this.commit(this.spare);
  }

  /** Takes a run's result: the spare array, or an array on the device. */
  commit(result: Stored): void {
    this.#resident?.dispose();
    this.#resident = "tensor" in result ? result : undefined;
    this.#hostIsCurrent = !("tensor" in result);
    if (!("tensor" in result)) [this.#host, this.#spare] = [result, this.#host];
  }
}
