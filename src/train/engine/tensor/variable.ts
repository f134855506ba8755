import { checkNoMoreArguments } from "../../../common/arguments.js";
import type { HostTensor } from "../../../worker/state/stateful.js";
import { copyElements, lazyReader } from "../../../worker/state/tensors.js";
import { checkInt32 } from "../graph/bounds.js";
import { describeType, type Shape, sameShape, toElements } from "../graph/graph.js";
import type { View } from "../graph/view.js";
import type { Fill } from "../random.js";
import { type Initializer, Storage } from "../run/storage.js";
import { type DType, Tensor } from "./tensor.js";
import { currentTrace } from "./trace.js";

/** One number for all elements, a list of them, or a function that gives them when they are needed. */
type InitialValues = number | ArrayLike<number> | Fill;

/** A tensor that lasts from one run to the next. */
export abstract class Variable extends Tensor {
  readonly shape: Shape;
  readonly dtype: DType;
  /** @internal */
  readonly storage: Storage;

  /** @internal */
  protected constructor(shape: Shape, values: InitialValues, dtype: DType) {
    super();
    if (!Array.isArray(shape) || !shape.every((size) => Number.isInteger(size) && size > 0)) {
      throw new RangeError(`a shape must list positive integers, but got [${shape}]`);
    }
    this.shape = [...shape];
    this.dtype = dtype;
    this.storage = new Storage(this);
    if (typeof values !== "number") this.write(values);
    else if (values !== 0) this.storage.reset((target) => (target as Float32Array).fill(values));
  }

  /** @internal */
  get view(): View {
    return currentTrace().read(this.storage);
  }

  /** Its numbers. On the CPU they are not copied, so later steps overwrite them: copy what you keep. */
  async read(...extra: never[]): Promise<HostTensor> {
    checkNoMoreArguments("read()", extra);
    return { data: await this.storage.read(), shape: this.shape };
  }

  /** Replaces its numbers with a copy of `values`, or with those that a function gives once they are needed. */
  write(values: ArrayLike<number> | BigInt64Array | Fill, ...extra: never[]): void {
    checkNoMoreArguments("write(values)", extra);
    if (typeof values === "function") {
      if ((values.count ?? this.size) !== this.size)
        throw new RangeError(`${values.count} values do not fill ${describeType(this)}`);
      this.storage.reset(values as Initializer);
      return;
    }
    if (typeof values?.length !== "number" || typeof values === "string") {
      throw new TypeError(`the values of ${describeType(this)} must be an array of numbers, but got ${values}`);
    }
    if (values.length !== this.size) throw new RangeError(`${values.length} values do not fill ${describeType(this)}`);
    if (this.dtype === "int32") checkInt32(values);
    this.storage.write(toElements(values, this.dtype));
  }

  /** @internal Takes a saved tensor of its shape. One that is still in its file is read when it is first needed. */
  load(saved: HostTensor): void {
    const reader = lazyReader(saved);
    this.storage.reset(reader ?? ((target, start) => copyElements(saved, target, start)));
    // The caller may change its array afterwards.
    if (!reader) this.storage.host();
  }
}

/** A float32 tensor that training changes. */
export class Parameter extends Variable {
  /** Set this to false to freeze it. */
  requiresGrad = true;

  constructor(shape: Shape, values: InitialValues = 0, ...extra: never[]) {
    checkNoMoreArguments("new Parameter(shape, values)", extra);
    super(shape, values, "float32");
  }
}

/** State that is saved with a model but has no gradient, such as a running mean. An Int32Array gives int32. */
export class ModuleBuffer extends Variable {
  constructor(shape: Shape, values: InitialValues = 0, ...extra: never[]) {
    checkNoMoreArguments("new ModuleBuffer(shape, values)", extra);
    super(shape, values, values instanceof Int32Array ? "int32" : "float32");
  }

  /** Inside `forward`: takes this value once the training step's forward and backward passes have succeeded. */
  assign(value: Tensor, ...extra: never[]): void {
    checkNoMoreArguments("assign(value)", extra);
    assign(this, value, false);
  }
}

/** @internal `shared` promises that the value is the same on every rank. */
export function assign(variable: Variable, value: Tensor, shared = true): void {
  if (!sameShape(variable.shape, value.shape) || variable.dtype !== value.dtype) {
    throw new TypeError(`cannot assign ${describeType(value)} to a buffer of ${describeType(variable)}`);
  }
  currentTrace().assignments.set(variable.storage, { view: { ...value.view }, shared });
}
