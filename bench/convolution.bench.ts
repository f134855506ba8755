// Convolutions of many shapes beside PyTorch's, on one thread: the forward pass, and each of the two gradients.
// `tsx bench/convolution.bench.ts depthwise` runs only the cases whose names contain that word.
import { execFileSync } from "node:child_process";
import type { Tensor } from "../src/train/index.js";
import { findPython, printTable, projectFile } from "./support.js";

// The engine reads this as it loads.
process.env.OMP_NUM_THREADS = "1";
const train = await import("../src/train/index.js");

const { Conv1d, Conv2d, ConvTranspose1d, ConvTranspose2d } = train;
const LAYERS = { Conv1d, Conv2d, ConvTranspose1d, ConvTranspose2d };
type Kind = keyof typeof LAYERS;
type Case = [kind: Kind, sizes: [number, number, number], options: Record<string, number>, input: number[]];

const RUNS = 5;
const CASES: Record<string, Case> = {
  "colour image": ["Conv2d", [3, 64, 3], { padding: 1 }, [32, 3, 32, 32]],
  "grey image": ["Conv2d", [1, 16, 5], { padding: 2 }, [64, 1, 28, 28]],
  "ImageNet stem": ["Conv2d", [3, 64, 7], { stride: 2, padding: 3 }, [4, 3, 224, 224]],
  patches: ["Conv2d", [3, 192, 16], { stride: 16 }, [8, 3, 224, 224]],
  "ResNet, first": ["Conv2d", [64, 64, 3], { padding: 1 }, [32, 64, 32, 32]],
  "ResNet, second": ["Conv2d", [128, 128, 3], { padding: 1 }, [32, 128, 16, 16]],
  "ResNet, third": ["Conv2d", [256, 256, 3], { padding: 1 }, [32, 256, 8, 8]],
  "ResNet, fourth": ["Conv2d", [512, 512, 3], { padding: 1 }, [32, 512, 4, 4]],
  "ResNet, early stride": ["Conv2d", [64, 128, 3], { stride: 2, padding: 1 }, [32, 64, 32, 32]],
  "ResNet, late stride": ["Conv2d", [256, 512, 3], { stride: 2, padding: 1 }, [32, 256, 8, 8]],
  "ResNet, shortcut": ["Conv2d", [64, 128, 1], { stride: 2 }, [32, 64, 32, 32]],
  pointwise: ["Conv2d", [256, 64, 1], {}, [16, 256, 28, 28]],
  "small batch": ["Conv2d", [32, 32, 3], { padding: 1 }, [2, 32, 128, 128]],
  "large images": ["Conv2d", [32, 32, 3], { padding: 1 }, [16, 32, 128, 128]],
  "odd channels": ["Conv2d", [24, 40, 5], { padding: 2 }, [10, 24, 30, 30]],
  "three outputs": ["Conv2d", [64, 3, 3], { padding: 1 }, [8, 64, 64, 64]],
  "stride 3": ["Conv2d", [32, 64, 5], { stride: 3 }, [16, 32, 47, 47]],
  dilated: ["Conv2d", [64, 64, 3], { dilation: 4, padding: 4 }, [8, 64, 32, 32]],
  "dilated and strided": ["Conv2d", [64, 64, 3], { dilation: 2, stride: 2, padding: 2 }, [16, 64, 32, 32]],
  "4 groups": ["Conv2d", [128, 128, 3], { groups: 4, padding: 1 }, [16, 128, 16, 16]],
  "32 groups": ["Conv2d", [128, 128, 3], { groups: 32, padding: 1 }, [8, 128, 28, 28]],
  depthwise: ["Conv2d", [96, 96, 3], { groups: 96, padding: 1 }, [16, 96, 28, 28]],
  "depthwise, strided": ["Conv2d", [96, 96, 3], { groups: 96, stride: 2, padding: 1 }, [8, 96, 56, 56]],
  "depthwise, wide": ["Conv2d", [96, 96, 7], { groups: 96, padding: 3 }, [8, 96, 28, 28]],
  "depthwise, odd": ["Conv2d", [58, 58, 3], { groups: 58, padding: 1 }, [16, 58, 28, 28]],
  "depthwise, doubling": ["Conv2d", [32, 64, 3], { groups: 32, padding: 1 }, [16, 32, 28, 28]],
  line: ["Conv1d", [128, 128, 3], { padding: 1 }, [8, 128, 1000]],
  "line, waveform": ["Conv1d", [1, 64, 10], { stride: 5 }, [8, 1, 16_000]],
  "line, dilated": ["Conv1d", [64, 64, 2], { dilation: 64 }, [4, 64, 4000]],
  "line, depthwise": ["Conv1d", [256, 256, 31], { groups: 256, padding: 15 }, [8, 256, 400]],
  transposed: ["ConvTranspose2d", [128, 64, 4], { stride: 2, padding: 1 }, [16, 128, 16, 16]],
  "transposed, U-Net": ["ConvTranspose2d", [64, 32, 2], { stride: 2 }, [4, 64, 64, 64]],
  "transposed, to colour": ["ConvTranspose2d", [64, 3, 4], { stride: 2, padding: 1 }, [16, 64, 32, 32]],
  "transposed, from noise": ["ConvTranspose2d", [100, 256, 4], {}, [64, 100, 1, 1]],
  "transposed, line": ["ConvTranspose1d", [128, 64, 16], { stride: 8, padding: 4 }, [4, 128, 500]],
};

/** All of the result is computed, but only one element is copied out. */
async function leastCpuMs(work: () => Tensor): Promise<number> {
  const run = train.compile(() => work().flatten().narrow(0, 0, 1), { device: "cpu" });
  const times: number[] = [];
  for (let turn = 0; turn <= RUNS; turn++) {
    const start = process.cpuUsage();
    await run();
    const { user, system } = process.cpuUsage(start);
    times.push((user + system) / 1000);
  }
  return Math.min(...times);
}

async function measure([kind, sizes, options, shape]: Case): Promise<number[]> {
  const layer = new LAYERS[kind](...sizes, { ...options, bias: false });
  const images = new train.Parameter(shape, train.randomUniform(shape.reduce((a, b) => a * b)));
  let seed: Tensor | undefined;
  const gradientOf = (source: Tensor) => (): Tensor => {
    const output = layer.forward(images);
    seed ??= new train.Parameter(output.shape, 0.5);
    return train.grad(output, [source], seed)[0]!;
  };
  const times: number[] = [];
  for (const work of [() => layer.forward(images), gradientOf(images), gradientOf(layer.weight)]) {
    times.push(await leastCpuMs(work));
  }
  return times;
}

const chosen = Object.entries(CASES).filter(([name]) => name.includes(process.argv[2] ?? ""));
const python = findPython();
const script = [projectFile("bench/convolution/pytorch.py"), JSON.stringify(chosen.map(([, each]) => each))];
const theirs: number[][] = python
  ? JSON.parse(execFileSync(python, script, { encoding: "utf8", timeout: 150_000 }))
  : [];

const total = (times: number[]): number => times.reduce((sum, time) => sum + time);
const listed = (times: number[]): string => times.map((time) => time.toFixed(1)).join(" / ");
const rows: string[][] = [];
for (const [index, [name, each]] of chosen.entries()) {
  const [ours, peer] = [await measure(each), theirs[index]];
  const [kind, sizes, , shape] = each;
  const beside = peer ? [listed(peer), `${(total(peer) / total(ours)).toFixed(2)}×`] : ["", ""];
  const dearest = `${(Math.max(...ours.slice(1)) / ours[0]!).toFixed(1)}×`;
  rows.push([name, `${kind}(${sizes.join(", ")}) on ${shape.join(" × ")}`, listed(ours), dearest, ...beside]);
}
console.log("CPU ms for the forward pass / the input's gradient / the weight's gradient\n");
printTable(["Case", "Layer", "tsrun", "Dearer gradient ÷ forward", "PyTorch", "Speed"], rows);
