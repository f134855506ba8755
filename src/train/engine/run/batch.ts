import type { HostTensor } from "../../../worker/state/stateful.js";
import { allocate, describeType, type Elements, sizeOf, toElements, type ValueType } from "../graph/graph.js";

/** A call's arguments, as the engine takes them. */
export interface Batch {
  types: ValueType[];
  elements: Elements[];
  /** Equal for batches that can share a program. */
  key: string;
  /** The caller's batch had no rows. This one has rows of zeros instead, since models cannot be traced on none. */
  isDummy: boolean;
}

/** Batch norm cannot take just one. */
const DUMMY_ROWS = 2;

function typeOf(input: HostTensor, position: number): ValueType {
  const { data, shape } = input ?? {};
  const isBoolean = Array.isArray(data) && data.every((item) => typeof item === "boolean");
  const where = `argument ${position + 1}`;
  if (
    !(ArrayBuffer.isView(data) || isBoolean) ||
    !Array.isArray(shape) ||
    !shape.every((size) => Number.isInteger(size) && size >= 0)
  ) {
    throw new TypeError(
      `${where} must be { data, shape }, with a typed array or a list of booleans, and a list of lengths`,
    );
  }
  if (data.length !== sizeOf(shape)) {
    throw new RangeError(`${where} has ${data.length} values, but its shape [${shape}] needs ${sizeOf(shape)}`);
  }
  const isFloat = data instanceof Float32Array || data instanceof Float64Array;
  return { shape: [...shape], dtype: isBoolean ? "bool" : isFloat ? "float32" : "int32" };
}

function checkFitsInt32(data: HostTensor["data"], position: number): void {
  if (!(data instanceof BigInt64Array || data instanceof BigUint64Array || data instanceof Uint32Array)) return;
  for (const value of data) {
    if (value >= -(2 ** 31) && value < 2 ** 31) continue;
    throw new RangeError(`argument ${position + 1} holds ${value}, which does not fit in the int32 that tensors use`);
  }
}

export function typesOf(inputs: readonly HostTensor[]): ValueType[] {
  return inputs.map(typeOf);
}

/** Gives some length to every axis that has none. */
export function dummyTypes(types: readonly ValueType[], multiple = 1): ValueType[] {
  return types.map(({ shape, dtype }) => ({ dtype, shape: shape.map((size) => size || multiple * DUMMY_ROWS) }));
}

export function dummyBatch(types: readonly ValueType[]): Batch {
  return {
    types: [...types],
    elements: types.map(allocate),
    key: types.map(describeType).join(),
    isDummy: true,
  };
}

export function toBatch(inputs: readonly HostTensor[]): Batch {
  const types = typesOf(inputs);
  if (types[0]?.shape[0] === 0) return dummyBatch(dummyTypes(types));
  const elements = inputs.map(({ data }, position) => {
    checkFitsInt32(data, position);
    return toElements(data, types[position]!.dtype);
  });
  return { types, elements, key: types.map(describeType).join(), isDummy: false };
}
