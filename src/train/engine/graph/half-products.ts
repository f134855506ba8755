import { type Attributes, type ElementType, Graph, type HalfType, type Shape, type Value } from "./graph.js";

/** Done to the two-byte elements, these move half as much memory. */
const MOVES = new Set(["Reshape", "Transpose", "Slice"]);

/** Some of Gemm, MatMul, Conv and ConvTranspose, which a device has kernels for in `half`. */
export interface HalfProducts {
  half: HalfType;
  operators: ReadonlySet<string>;
}

/** A graph whose products can be switched to half precision. Their operands and results still appear as float32. */
export class MixedGraph extends Graph {
  #products: HalfProducts | undefined;

  multiplyingIn<T>(products: HalfProducts, body: () => T): T {
    const outer = this.#products;
    this.#products = products;
    try {
      return body();
    } finally {
      this.#products = outer;
    }
  }

  override op(op: string, inputs: readonly Value[], shape: Shape, attributes?: Attributes, dtype?: ElementType): Value {
    const products = this.#products;
    if (!products?.operators.has(op) || inputs[0]!.dtype !== "float32") {
      return super.op(op, inputs, shape, attributes, dtype);
    }
    const operands = inputs.map((input) => this.#narrow(input, products.half));
    return this.cast(super.op(op, operands, shape, attributes), "float32");
  }

  #narrow(value: Value, half: HalfType): Value {
    const { op, inputs, attributes } = value.node;
    if (op === "Cast" && inputs[0]!.dtype === half) return inputs[0]!;
    if (!MOVES.has(op)) return this.cast(value, half);
    return super.op(op, inputs.with(0, this.#narrow(inputs[0]!, half)), value.shape, attributes);
  }
}
