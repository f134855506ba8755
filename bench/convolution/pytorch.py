"""Times each layer that is given as JSON: its forward pass, and the gradients for its input and for its weight."""

import json
import sys
import time
from collections.abc import Callable

import torch

RUNS = 5


def least_cpu_ms(work: Callable[[], object]) -> float:
    times = []
    for _ in range(RUNS + 1):
        start = time.process_time()
        work()
        times.append(1000 * (time.process_time() - start))
    return min(times)


def measure(kind: str, sizes: list[int], options: dict[str, int], shape: list[int]) -> list[float]:
    layer = getattr(torch.nn, kind)(*sizes, **options, bias=False)
    images = torch.randn(shape)

    def gradient_ms(source: torch.Tensor) -> float:
        for tensor in (images, layer.weight):
            tensor.requires_grad_(tensor is source)
        output = layer(images)
        seed = torch.randn_like(output)
        return least_cpu_ms(lambda: torch.autograd.grad(output, source, seed, retain_graph=True))

    return [least_cpu_ms(lambda: layer(images)), gradient_ms(images), gradient_ms(layer.weight)]


torch.set_num_threads(1)
print(json.dumps([measure(*case) for case in json.loads(sys.argv[1])]))
