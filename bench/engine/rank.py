"""`rank.py MODEL WEIGHTS STEPS` is the twin of rank.ts. `rank.py save FOLDER` writes each model's first weights."""

import json
import os
import resource
import sys
import time
from collections.abc import Callable

import torch
import torch.distributed as dist
from gpt2 import GPT2_124M, GPT2_384, Gpt2, gpt2_batch
from resnet import ResNet18, resnet_batch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

MODELS: dict[str, tuple[Callable[[], nn.Module], Callable[[int], list[Tensor]]]] = {
    "gpt2-124m": (lambda: Gpt2(GPT2_124M), lambda seed: gpt2_batch(GPT2_124M, 1, 256, seed)),
    "gpt2-384": (lambda: Gpt2(GPT2_384), lambda seed: gpt2_batch(GPT2_384, 4, 256, seed)),
    "resnet-18": (ResNet18, lambda seed: resnet_batch(32, seed)),
}


def train(name: str, weights: str, steps: int) -> None:
    create, batch_of = MODELS[name]
    rank, world_size = int(os.environ.get("RANK", "0")), int(os.environ.get("WORLD_SIZE", "1"))
    model = create()
    model.load_state_dict(load_file(weights))
    optimizer = (
        torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
        if name == "resnet-18"
        else torch.optim.AdamW(model.parameters(), lr=1e-4)
    )
    if world_size > 1:
        dist.init_process_group("gloo")
        model = nn.parallel.DistributedDataParallel(model)

    losses, milliseconds, first_step_at = [], [], 0.0
    for step in range(steps):
        batch = batch_of(step * world_size + rank)
        start = time.perf_counter()
        optimizer.zero_grad()
        loss = model(*batch)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        milliseconds.append(1000 * (time.perf_counter() - start))
        first_step_at = first_step_at or 1000 * time.time()
    if rank == 0:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            json.dumps({"losses": losses, "milliseconds": milliseconds, "firstStepAt": first_step_at, "peakMiB": peak})
        )
    if world_size > 1:
        dist.destroy_process_group()


if sys.argv[1] == "save":
    torch.manual_seed(0)
    for model_name, (create_model, _) in MODELS.items():
        save_file(create_model().state_dict(), f"{sys.argv[2]}/{model_name}.safetensors")
else:
    train(sys.argv[1], sys.argv[2], int(sys.argv[3]))
