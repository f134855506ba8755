// ResNet-18 for 32 × 32 pixels, with the parameter names of its twin in resnet.py.
import {
  BatchNorm,
  Conv2d,
  crossEntropy,
  type HostTensor,
  Linear,
  Module,
  ReLU,
  Sequential,
  type Tensor,
} from "@tsrun/elastic/train";

function normalizedConv(inputs: number, outputs: number, kernel: number, stride: number): Sequential {
  return new Sequential(
    new Conv2d(inputs, outputs, kernel, { stride, padding: kernel >> 1, bias: false }),
    new BatchNorm(outputs),
  );
}

class Block extends Module {
  main: Sequential;
  shortcut: Sequential;

  constructor(inputs: number, outputs: number) {
    super();
    const stride = outputs / inputs;
    this.main = new Sequential(
      normalizedConv(inputs, outputs, 3, stride),
      new ReLU(),
      normalizedConv(outputs, outputs, 3, 1),
    );
    this.shortcut = stride > 1 ? normalizedConv(inputs, outputs, 1, stride) : new Sequential();
  }

  forward(x: Tensor): Tensor {
    return this.main.forward(x).add(this.shortcut.forward(x)).relu();
  }
}

const WIDTHS = [64, 64, 64, 128, 128, 256, 256, 512, 512];

export class ResNet18 extends Module {
  stem = normalizedConv(3, 64, 3, 1);
  blocks = new Sequential(...WIDTHS.slice(1).map((width, at) => new Block(WIDTHS[at]!, width)));
  fc = new Linear(512, 10);

  forward(images: Tensor, labels: Tensor): Tensor {
    return crossEntropy(this.fc.forward(this.blocks.forward(this.stem.forward(images).relu()).mean([2, 3])), labels);
  }
}

/** Made-up images and labels, which depend only on `seed`. */
export function resnetBatch(rows: number, seed: number): HostTensor[] {
  const pixel = (_: unknown, at: number): number => ((at + 7 * seed) ** 2 % 10007) / 10007 - 0.5;
  return [
    { data: Float32Array.from({ length: rows * 3 * 32 * 32 }, pixel), shape: [rows, 3, 32, 32] },
    { data: Int32Array.from({ length: rows }, (_, at) => (at + seed) % 10), shape: [rows] },
  ];
}
