import { checkNoMoreArguments, wholeNumber } from "../../../common/arguments.js";
import { type Shape, sizeOf } from "../../engine/graph/graph.js";
import { lazyNormal, lazyUniform } from "../../engine/random.js";
import { checkIndices, where } from "../../engine/tensor/functions.js";
import { operation, type Tensor, withGradient } from "../../engine/tensor/tensor.js";
import { Parameter } from "../../engine/tensor/variable.js";
import { checkLayerOptions, checkTensor, flag, floating, soleInput } from "../arguments.js";
import { Module } from "../module.js";

/** @internal PyTorch's default for linear and convolution layers: uniform within ±1/√fanIn. */
export function initialParameter(shape: Shape, fanIn: number): Parameter {
  const bound = 1 / Math.sqrt(fanIn);
  return new Parameter(shape, lazyUniform(sizeOf(shape), -bound, bound));
}

/** `input` × `weight`ᵀ + `bias`, over the last axis. */
export function linear(input: Tensor, weight: Tensor, bias?: Tensor, ...extra: never[]): Tensor {
  checkNoMoreArguments("linear(input, weight, bias)", extra);
  if (checkTensor("a linear layer's weight", weight).shape.length !== 2) {
    throw new RangeError(`a linear layer's weight must be [outFeatures, inFeatures], but is ${weight}`);
  }
  if (checkTensor("a linear layer's input", input).shape.at(-1) !== weight.shape[1]) {
    throw new RangeError(`a linear layer of ${weight.shape[1]} input features cannot take ${input}`);
  }
  return operation("linear", [floating(input), weight, bias || undefined], (x, w, b) => {
    const rows = x.reshape([sizeOf(x.shape.slice(0, -1)), w.shape[1]!]);
    // The weight's gradient comes out in the weight's own order, so that it needs no transposing.
    const product = withGradient(rows.matmul(w.transpose(0, 1)), [rows, w], (gradient) => [
      gradient.matmul(w),
      gradient.transpose(0, 1).matmul(rows),
    ]).reshape(x.shape.with(-1, w.shape[0]!));
    return b ? product.add(b) : product;
  });
}

export class Linear extends Module {
  weight: Parameter;
  bias: Parameter | undefined;

  constructor(inFeatures: number, outFeatures: number, options: { bias?: boolean } = {}, ...extra: never[]) {
    super();
    checkLayerOptions(new.target, new.target !== Linear, options, ["bias"], extra);
    const shape = [wholeNumber("outFeatures", outFeatures, 1), wholeNumber("inFeatures", inFeatures, 1)];
    this.weight = initialParameter(shape, inFeatures);
    this.bias = flag("bias", options.bias ?? true) ? initialParameter([outFeatures], inFeatures) : undefined;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return linear(soleInput(this, input, extra), this.weight, this.bias);
  }
}

export interface EmbeddingOptions {
  /** A row that starts as zeros and gets no gradient. A negative one counts from the end. */
  paddingIdx?: number;
}

export class Embedding extends Module {
  weight: Parameter;
  readonly #paddingIdx: number | undefined;

  constructor(count: number, dimensions: number, options: EmbeddingOptions = {}, ...extra: never[]) {
    super();
    checkLayerOptions(new.target, new.target !== Embedding, options, ["paddingIdx"], extra);
    const shape = [
      wholeNumber("an embedding's count", count, 1),
      wholeNumber("an embedding's dimensions", dimensions, 1),
    ];
    const { paddingIdx } = options;
    const row =
      paddingIdx === undefined ? undefined : (wholeNumber("paddingIdx", paddingIdx, -count, count - 1) + count) % count;
    const normal = lazyNormal(count * dimensions);
    this.#paddingIdx = row;
    this.weight = new Parameter(shape, (target, start) => {
      normal(target, start);
      if (row === undefined) return;
      const [from, to] = [row, row + 1].map((edge) => Math.max(edge * dimensions - start, 0));
      (target as Float32Array).fill(0, from, to);
    });
  }

  forward(indices: Tensor, ...extra: never[]): Tensor {
    const checked = checkIndices(soleInput(this, indices, extra), this.weight.shape[0]!, "embedding index");
    const padding = this.#paddingIdx;
    return operation("embedding", [this.weight], (table) => {
      const rows = table.indexSelect(0, checked);
      if (padding === undefined) return rows;
      return withGradient(rows, [rows], (gradient) => [where(checked.eq(padding).unsqueeze(-1), 0, gradient)]);
    });
  }
}
