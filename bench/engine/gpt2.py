"""GPT-2, with the parameter names of its twin in gpt2.ts."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(frozen=True)
class Gpt2Size:
    layers: int
    width: int
    heads: int
    vocabulary: int
    context: int
    dropout: float


GPT2_124M = Gpt2Size(layers=12, width=768, heads=12, vocabulary=50257, context=1024, dropout=0)
GPT2_384 = Gpt2Size(layers=6, width=384, heads=6, vocabulary=8192, context=256, dropout=0.1)


class Attention(nn.Module):
    """nn.MultiheadAttention's parameters, straight into PyTorch's fused kernel."""

    def __init__(self, size: Gpt2Size) -> None:
        super().__init__()
        self.size = size
        self.in_proj_weight = nn.Parameter(0.02 * torch.randn(3 * size.width, size.width))
        self.in_proj_bias = nn.Parameter(torch.zeros(3 * size.width))
        self.out_proj = nn.Linear(size.width, size.width)

    def forward(self, x: Tensor) -> Tensor:
        projected = F.linear(x, self.in_proj_weight, self.in_proj_bias)
        q, k, v = (part.unflatten(2, (self.size.heads, -1)).transpose(1, 2) for part in projected.chunk(3, 2))
        mixed = F.scaled_dot_product_attention(q, k, v, dropout_p=self.size.dropout * self.training, is_causal=True)
        output: Tensor = self.out_proj(mixed.transpose(1, 2).flatten(2))
        return output


class Block(nn.Module):
    def __init__(self, size: Gpt2Size) -> None:
        super().__init__()
        width = size.width
        self.ln_1 = nn.LayerNorm(width)
        self.attn = Attention(size)
        self.ln_2 = nn.LayerNorm(width)
        self.mlp = nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))
        self.drop = nn.Dropout(size.dropout)

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.drop(self.attn(self.ln_1(x)))
        x = x + self.drop(self.mlp(self.ln_2(x)))
        return x


class Gpt2(nn.Module):
    def __init__(self, size: Gpt2Size) -> None:
        super().__init__()
        self.wte = nn.Embedding(size.vocabulary, size.width)
        self.wpe = nn.Embedding(size.context, size.width)
        self.drop = nn.Dropout(size.dropout)
        self.h = nn.ModuleList(Block(size) for _ in range(size.layers))
        self.ln_f = nn.LayerNorm(size.width)
        with torch.no_grad():
            for table in (self.wte, self.wpe):
                table.weight.mul_(0.02)

    def forward(self, tokens: Tensor, targets: Tensor) -> Tensor:
        x = self.drop(self.wte(tokens) + self.wpe(torch.arange(tokens.shape[1])))
        for block in self.h:
            x = block(x)
        return F.cross_entropy(F.linear(self.ln_f(x), self.wte.weight).flatten(0, 1), targets.flatten())


def gpt2_batch(size: Gpt2Size, rows: int, length: int, seed: int) -> list[Tensor]:
    positions = torch.arange(rows * length).reshape(rows, length)
    return [31 * ((positions + shift + 7 * seed) % 997) ** 2 % size.vocabulary for shift in (0, 1)]
