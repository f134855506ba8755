import {
  copyElements,
  describeType,
  type Elements,
  type ElementType,
  Graph,
  type Shape,
  sizeOf,
  type Value,
  type ValueType,
} from "../graph/graph.js";
import type { Device, DeviceArray, Stored } from "./gpu.js";
import { allocateLarge } from "./memory.js";
import { Session } from "./session.js";

/** Fills `target` with a tensor's elements from `start` on. It gives the same ones whenever it is called. */
export type Initializer = (target: Elements, start: number) => void;

export const zeros: Initializer = (target) => void (target as Float32Array).fill(0);

const copiers = new Map<string, { input: Value; output: Value; session: Promise<Session> }>();

/** Copies to the GPU, or from it into `target`. It takes a graph to do so: `getData()` aborts the process. */
async function transfer(type: ValueType, device: Device, source: Stored, target?: Elements): Promise<Stored> {
  const key = `${device} ${describeType(type)} ${target ? "down" : "up"}`;
  if (!copiers.has(key)) {
    const graph = new Graph();
    const input = graph.input(type);
    const output = graph.op("Identity", [input], type.shape);
    const subgraph = { inputs: [input], nodes: [output.node], outputs: [output] };
    copiers.set(key, { input, output, session: Session.create([subgraph], device, () => !target) });
  }
  const { input, output, session } = copiers.get(key)!;
  const values = new Map([[input, source]]);
  if (target) values.set(output, target);
  await (await session).run(values);
  return values.get(output)!;
}

/** Holds one variable's elements between runs. They take no memory until they are first needed. */
export class Storage implements ValueType {
  readonly shape: Shape;
  readonly dtype: ElementType;
  #initializer: Initializer | undefined;
  #host: Elements | undefined;
  #resident: DeviceArray | undefined;
  #isNewerOnDevice = false;
  #whyReleased = "";

  constructor({ shape, dtype }: ValueType, initializer: Initializer = zeros) {
    this.shape = shape;
    this.dtype = dtype;
    this.#initializer = initializer;
  }

  /** What will give the elements, as long as nothing has needed them. */
  get initializer(): Initializer | undefined {
    return this.#initializer;
  }

  get isAllocated(): boolean {
    return this.#host !== undefined || this.#resident !== undefined;
  }

  /** The one array that holds the elements, to be read or changed in place. */
  host(): Elements {
    const elements = this.#currentOnHost();
    this.#leaveDevice();
    return elements;
  }

  /** The elements, for reading only. They come later if they must be fetched from a GPU. */
  read(): Elements | Promise<Elements> {
    if (!this.#isNewerOnDevice) return this.#currentOnHost();
    const resident = this.#resident!;
    this.#host ??= allocateLarge(this);
    return transfer(this, resident.device, resident, this.#host).then((elements) => {
      if (this.#resident === resident) this.#isNewerOnDevice = false;
      return elements as Elements;
    });
  }

  /** Copies out the elements from `start` on, without allocating the others. */
  readRange(target: Elements, start: number): void {
    if (start < 0 || start + target.length > sizeOf(this.shape)) {
      throw new RangeError(`${describeType(this)} has no elements ${start} to ${start + target.length}`);
    }
    if (this.#initializer) this.#initializer(target, start);
    else copyElements(this.#currentOnHost().subarray(start, start + target.length), target);
  }

  async onDevice(device: Device): Promise<DeviceArray> {
    if (this.#resident?.device === device) return this.#resident;
    const uploaded = (await transfer(this, device, await this.read())) as DeviceArray;
    // Another program may have asked at the same time, and be using its copy by now.
    if (this.#resident?.device === device) uploaded.dispose();
    else {
      this.#leaveDevice();
      this.#resident = uploaded;
    }
    return this.#resident;
  }

  write(elements: Elements): void {
    this.#host ??= allocateLarge(this);
    this.#initializer = undefined;
    this.#leaveDevice();
    if (elements !== this.#host) copyElements(elements, this.#host);
  }

  /** Replaces the elements: at once if they have an array, and otherwise when they are first needed. */
  reset(initializer: Initializer = zeros): void {
    this.#leaveDevice();
    if (this.#host) initializer(this.#host, 0);
    else this.#initializer = initializer;
  }

  /** Keeps the elements in `array` from now on. */
  moveTo(array: Elements): void {
    if (array.length !== sizeOf(this.shape)) {
      throw new RangeError(`${describeType(this)} cannot live in an array of ${array.length}`);
    }
    this.readRange(array, 0);
    this.#host = array;
    this.#initializer = undefined;
  }

  /** Gives up the elements. Until new ones are written, any use of them is an error with the message `why`. */
  release(why: string): void {
    this.#leaveDevice();
    this.#host = this.#initializer = undefined;
    this.#whyReleased = why;
  }

  /** Takes a run's result. An array on the device is kept, and one on the host is copied. */
  commit(result: Stored): void {
    if (!("tensor" in result)) {
      this.write(result);
      return;
    }
    this.#leaveDevice();
    this.#initializer = undefined;
    this.#resident = result;
    this.#isNewerOnDevice = true;
  }

  #currentOnHost(): Elements {
    if (this.#isNewerOnDevice) throw new Error(`the newest values of ${describeType(this)} are on the GPU`);
    if (this.#host) return this.#host;
    if (!this.#initializer) throw new Error(this.#whyReleased);
    const elements = allocateLarge(this);
    if (this.#initializer !== zeros) this.#initializer(elements, 0);
    this.#initializer = undefined;
    this.#host = elements;
    return elements;
  }

  #leaveDevice(): void {
    this.#resident?.dispose();
    this.#resident = undefined;
    this.#isNewerOnDevice = false;
  }
}
