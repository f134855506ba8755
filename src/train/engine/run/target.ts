import { allocate, type Elements, Graph, sizeOf, type Value } from "../graph/graph.js";
import { viewOf } from "../graph/view.js";
import { blockedConv, type Convolution, plainConv } from "../lower/conv-kernels.js";
import { loadRuntime } from "./runtime.js";
import { type Device, Session } from "./session.js";

/** What a program is compiled for. */
export interface Target {
  device: Device;
  /** See `Graph`. */
  channelBlock: number;
}

/** AVX-512's and AVX2's. */
const BLOCK_SIZES = [16, 8];

/** The blocked kernels are not a stable part of ONNX Runtime, so they are used only where they give Conv's answer. */
async function blockedConvWorks(block: number): Promise<boolean> {
  const graph = new Graph();
  const inputs = [1, 32].map((count) => graph.input({ shape: [count, 32, 2, 2], dtype: "float32" }));
  const [images, weights] = inputs.map(viewOf);
  const ones = [1, 1];
  const conv: Convolution = {
    images: images!,
    weights: weights!,
    outputShape: [1, 32, 3, 3],
    group: 1,
    strides: ones,
    inputDilations: ones,
    dilations: ones,
    padding: ones.map(() => [1, 1]),
  };
  const outputs = [plainConv(graph, conv), blockedConv(graph, conv, block)];
  const values = new Map<Value, Elements>(outputs.map((value) => [value, allocate(value)]));
  const smallIntegers = (length: number): Float32Array => Float32Array.from({ length }, (_, at) => at % 11);
  for (const input of inputs) values.set(input, smallIntegers(sizeOf(input.shape)));
  const nodes = graph.nodes.filter((node) => node.op !== "input");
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
  if (device !== "cpu") return { device, channelBlock: 0 };
  cpuChannelBlock ??= findChannelBlock();
  return { device, channelBlock: await cpuChannelBlock };
}
