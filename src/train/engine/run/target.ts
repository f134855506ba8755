import { allocate, type Elements, type HalfType, sizeOf, type Value } from "../graph/graph.js";
import { blockedConvProbe } from "../lower/conv-methods.js";
import { halfKernelsOf } from "./half-kernels.js";
import { loadRuntime } from "./runtime.js";
import { type Device, Session } from "./session.js";

/** What a program is compiled for. */
export interface Target {
  device: Device;
  /** See `Graph`. */
  channelBlock: number;
  /** The operators that a GPU runs in a half-precision type. ONNX Runtime's CPU provider computes only in float32. */
  halfKernels?(half: HalfType): ReadonlySet<string>;
}

/** AVX-512's and AVX2's. */
const BLOCK_SIZES = [16, 8];

/** The blocked kernels are not a stable part of ONNX Runtime, so they are used only where they give Conv's answer. */
async function blockedConvWorks(block: number): Promise<boolean> {
  const { inputs, nodes, outputs } = blockedConvProbe(block);
  const values = new Map<Value, Elements>(outputs.map((value) => [value, allocate(value)]));
  const smallIntegers = (length: number): Float32Array => Float32Array.from({ length }, (_, at) => at % 11);
  for (const input of inputs) values.set(input, smallIntegers(sizeOf(input.shape)));
  try {
    const session = await Session.create([{ inputs, nodes, outputs }], "cpu");
    await session.run(values).finally(() => session.release());
  } catch {
    return false;
  }
  return String(values.get(outputs[0]!)) === String(values.get(outputs[1]!));
}

async function findChannelBlock(): Promise<number> {
  if (!loadRuntime().native || process.arch !== "x64") return 0;
  for (const block of BLOCK_SIZES) if (await blockedConvWorks(block)) return block;
  return 0;
}

let cpuChannelBlock: Promise<number> | undefined;

export async function targetFor(device: Device): Promise<Target> {
  if (device !== "cpu") return { device, channelBlock: 0, halfKernels: (half) => halfKernelsOf(device, half) };
  cpuChannelBlock ??= findChannelBlock();
  return { device, channelBlock: await cpuChannelBlock };
}
