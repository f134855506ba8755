import type { HostTensor } from "../../../worker/state/stateful.js";
import { describeType, type Shape, sameShape, sizeOf, toElements } from "../graph/graph.js";
import type { View } from "../graph/view.js";
import { Cell } from "../run/cell.js";
import { type DType, Tensor } from "./tensor.js";
import { currentTrace } from "./trace.js";

/** A tensor that lasts from one run to the next. */
export abstract class Variable extends Tensor {
  readonly shape: Shape;
  readonly dtype: DType;
  /** @internal */
  readonly cell: Cell;

  /** @internal */
  protected constructor(shape: Shape, values: number | ArrayLike<number>, dtype: DType) {
    super();
    if (!Array.isArray(shape) || !shape.every((size) => Number.isInteger(size) && size > 0)) {
      throw new RangeError(`a shape must list positive integers, but got [${shape}]`);
    }
    this.shape = [...shape];
    this.dtype = dtype;
    this.cell = new Cell(this);
    if (values !== 0) this.write(typeof values === "number" ? new Float32Array(sizeOf(shape)).fill(values) : values);
  }

  /** @internal */
  get view(): View {
    return currentTrace().read(this.cell);
  }

  /** Its numbers. On the CPU they are not copied, so later steps overwrite them: copy what you keep. */
  async read(): Promise<HostTensor> {
    return { data: await this.cell.read(), shape: this.shape };
  }

  /** Replaces its numbers with a copy of `values`. */
  write(values: ArrayLike<number> | BigInt64Array): void {
    if (values.length !== this.size) throw new RangeError(`${values.length} values do not fill ${describeType(this)}`);
    this.cell.write(toElements(values, this.dtype));
  }
}

/** A float32 tensor that training changes. */
export class Parameter extends Variable {
  /** Set this to false to freeze it. */
  requiresGrad = true;

  constructor(shape: Shape, values: number | ArrayLike<number> = 0) {
    super(shape, values, "float32");
  }
}

/** State that is saved with a model but has no gradient, such as a running mean. An Int32Array gives int32. */
export class ModuleBuffer extends Variable {
  constructor(shape: Shape, values: number | ArrayLike<number> = 0) {
    super(shape, values, values instanceof Int32Array ? "int32" : "float32");
  }

  /** Inside `forward`: takes this value once the training step's forward and backward passes have succeeded. */
  assign(value: Tensor): void {
    assign(this, value, false);
  }
}

/** @internal `shared` promises that the value is the same on every rank. */
export function assign(variable: Variable, value: Tensor, shared = true): void {
  if (!sameShape(variable.shape, value.shape) || variable.dtype !== value.dtype) {
    throw new TypeError(`cannot assign ${describeType(value)} to a buffer of ${describeType(variable)}`);
  }
  currentTrace().assignments.set(variable.cell, { view: { ...value.view }, shared });
}
