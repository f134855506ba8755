"""ResNet-18 for 32 x 32 pixels, with the parameter names of its twin in resnet.ts."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

WIDTHS = [64, 64, 64, 128, 128, 256, 256, 512, 512]


def normalized_conv(inputs: int, outputs: int, kernel: int, stride: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False), nn.BatchNorm2d(outputs))


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        first = normalized_conv(inputs, outputs, 3, stride)
        self.main = nn.Sequential(first, nn.ReLU(inplace=True), normalized_conv(outputs, outputs, 3, 1))
        self.shortcut = normalized_conv(inputs, outputs, 1, stride) if stride > 1 else nn.Sequential()

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.main(x) + self.shortcut(x), inplace=True)


class ResNet18(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem = normalized_conv(3, 64, 3, 1)
        self.blocks = nn.Sequential(*(Block(inputs, outputs) for inputs, outputs in pairwise(WIDTHS)))
        self.fc = nn.Linear(512, 10)

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(self.fc(self.blocks(F.relu(self.stem(images), inplace=True)).mean((2, 3))), labels)


def resnet_batch(rows: int, seed: int) -> list[Tensor]:
    pixels = (torch.arange(rows * 3 * 32 * 32) + 7 * seed) ** 2 % 10007 / 10007 - 0.5
    return [pixels.reshape(rows, 3, 32, 32), (torch.arange(rows) + seed) % 10]
