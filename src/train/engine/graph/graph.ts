import { type ArrayOf, bytesPerElement, ELEMENT_TYPES, type TypesAmong } from "../../../worker/element-types.js";

export type Shape = readonly number[];
export type HalfType = TypesAmong<"float16" | "bfloat16">;
export type ElementType = TypesAmong<"float32" | "int32" | "int64" | "bool" | "float64"> | HalfType;
/** Half and double precision are left out, since they exist only inside a running program. */
export type Elements = ArrayOf<Exclude<ElementType, HalfType | "float64">>;
export type Attributes = Record<string, number | string | readonly number[] | { float: number }>;

export interface ValueType {
  readonly shape: Shape;
  readonly dtype: ElementType;
}

export interface Value extends ValueType {
  readonly name: string;
  readonly node: Node;
}

export interface Node {
  /** An ONNX operator, as `domain:Name` outside the standard set, or one of our own: input, constant, host, barrier. */
  readonly op: string;
  readonly inputs: readonly Value[];
  readonly outputs: Value[];
  readonly attributes: Attributes;
  /** The elements of a constant. */
  readonly data?: Elements;
}

export function sizeOf(shape: Shape): number {
  return shape.reduce((product, length) => product * length, 1);
}

export function byteLengthOf({ shape, dtype }: ValueType): number {
  return sizeOf(shape) * bytesPerElement(dtype);
}

export function sameShape(a: Shape, b: Shape): boolean {
  return a.length === b.length && a.every((length, axis) => length === b[axis]);
}

export function range(length: number): number[] {
  return Array.from({ length }, (_, index) => index);
}

export function allocate({ shape, dtype }: ValueType): Elements {
  return new ELEMENT_TYPES[dtype].array(sizeOf(shape)) as Elements;
}

export function toElements(values: ArrayLike<number | bigint>, dtype: ElementType): Elements {
  if (values instanceof ELEMENT_TYPES[dtype].array) return values as Elements;
  if (dtype === "int64") return BigInt64Array.from(Array.from(values), BigInt);
  const numbers = typeof values[0] === "bigint" ? Array.from(values, Number) : (values as ArrayLike<number>);
  return new ELEMENT_TYPES[dtype].array(numbers) as Elements;
}

export function copyElements(source: Elements, target: Elements): void {
  (target as Float32Array).set(source as Float32Array);
}

export function describeType({ shape, dtype }: ValueType): string {
  return `${dtype}[${shape.join(", ")}]`;
}

/** The value under any reshapes, which holds the same elements in the same order. */
export function withoutReshape(value: Value): Value {
  return value.node.op === "Reshape" ? value.node.inputs[0]! : value;
}

/** Builds a graph of ONNX operators. Asking for the same operation twice gives the same value. */
export class Graph {
  /** In the order of their making, which is an order in which they can run. */
  readonly nodes: Node[] = [];
  readonly #known = new Map<string, Node>();
  #valueCount = 0;
  #substitute: ((value: Value) => Value) | undefined;
  /** Whether it will run on CUDA, which lacks a few of the standard operators. */
  readonly isForCuda: boolean;
  /** Whether it will leave tsrun. It may then hold only standard operators, chosen without regard to the batch size. */
  readonly isExported: boolean;

  /** `channelBlock` is how many channels the device's blocked convolutions take at once, or 0 if it has none. */
  constructor(
    readonly channelBlock = 0,
    { isForCuda = false, isExported = false } = {},
  ) {
    this.isForCuda = isForCuda;
    this.isExported = isExported;
  }

  /** The nodes that `body` adds read `substitute(value)` in place of each value. `substitute` may add nodes itself. */
  substituting<T>(substitute: ((value: Value) => Value) | undefined, body: () => T): T {
    const outer = this.#substitute;
    this.#substitute = substitute;
    try {
      return body();
    } finally {
      this.#substitute = outer;
    }
  }

  /** A node that is never merged with another. */
  add(op: string, inputs: readonly Value[], types: readonly ValueType[], details: Partial<Node> = {}): Node {
    return this.#append(op, this.#substituted(inputs), types, details);
  }

  multiOp(op: string, operands: readonly Value[], types: readonly ValueType[], attributes: Attributes = {}): Value[] {
    const inputs = this.#substituted(operands);
    const key = `${op} ${inputs.map((input) => input.name)} ${types.length} ${JSON.stringify(attributes)}`;
    return this.#once(key, () => this.#append(op, inputs, types, { attributes })).outputs;
  }

  /** An operator whose result has the element type of its first input, unless `dtype` says otherwise. */
  op(op: string, inputs: readonly Value[], shape: Shape, attributes?: Attributes, dtype?: ElementType): Value {
    return this.multiOp(op, inputs, [{ shape, dtype: dtype ?? inputs[0]!.dtype }], attributes)[0]!;
  }

  input(type: ValueType): Value {
    return this.add("input", [], [type]).outputs[0]!;
  }

  constant(values: ArrayLike<number>, shape: Shape, dtype: ElementType): Value {
    const create = (): Node => this.add("constant", [], [{ shape, dtype }], { data: toElements(values, dtype) });
    const spell = (value: number): string => (Object.is(value, -0) ? "-0" : String(value));
    const node = values.length <= 16 ? this.#once(`${dtype}[${shape}] ${Array.from(values, spell)}`, create) : create();
    return node.outputs[0]!;
  }

  scalar(value: number, dtype: ElementType = "float32"): Value {
    return this.constant([value], [], dtype);
  }

  /** A list of sizes or axes, in the form that ONNX operators take them. */
  integers(values: readonly number[]): Value {
    return this.constant(values, [values.length], "int64");
  }

  reshape(value: Value, shape: Shape): Value {
    const source = withoutReshape(value);
    if (sameShape(source.shape, shape)) return source;
    return this.op("Reshape", [source, this.integers(shape)], shape, { allowzero: 1 });
  }

  cast(value: Value, dtype: ElementType): Value {
    if (value.dtype === dtype) return value;
    return this.op("Cast", [value], value.shape, { to: ELEMENT_TYPES[dtype].onnx }, dtype);
  }

  #substituted(inputs: readonly Value[]): readonly Value[] {
    const substitute = this.#substitute;
    return substitute ? this.substituting(undefined, () => inputs.map((input) => substitute(input))) : inputs;
  }

  #append(op: string, inputs: readonly Value[], types: readonly ValueType[], details: Partial<Node>): Node {
    const node: Node = { op, inputs, outputs: [], attributes: {}, ...details };
    for (const { shape, dtype } of types) node.outputs.push({ name: `v${this.#valueCount++}`, node, shape, dtype });
    this.nodes.push(node);
    return node;
  }

  #once(key: string, create: () => Node): Node {
    const node = this.#known.get(key) ?? create();
    this.#known.set(key, node);
    return node;
  }
}
