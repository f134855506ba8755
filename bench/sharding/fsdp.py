"""`fsdp.py MODEL WEIGHTS STEPS` is the twin of rank.ts, on FSDP2. With no STEPS it writes the first weights."""

import json
import resource
import sys
import time
from dataclasses import replace

import torch
import torch.distributed as dist
from gpt2 import GPT2_124M, GPT2_384, Gpt2, Gpt2Size, gpt2_batch
from safetensors import safe_open
from safetensors.torch import save_file
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard


def sharded_model(size: Gpt2Size, weights: str) -> Gpt2:
    """Built as PyTorch advises for large models, so that no rank ever holds it whole."""
    with torch.device("meta"):
        model = Gpt2(size)
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for module in [*model.h, model]:
        fully_shard(module, mesh=mesh)
    model.to_empty(device="cpu")
    with torch.no_grad(), safe_open(weights, "pt") as saved:  # type: ignore[no-untyped-call]
        for name, parameter in model.named_parameters():
            rows = -(-parameter.shape[0] // dist.get_world_size())
            own = saved.get_slice(name)[dist.get_rank() * rows : (dist.get_rank() + 1) * rows]
            parameter.to_local().copy_(own)  # type: ignore[attr-defined]
    return model


def train(size: Gpt2Size, weights: str, steps: int) -> None:
    dist.init_process_group("gloo")
    model = sharded_model(size, weights)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
    losses, milliseconds = [], []
    for step in range(steps):
        batch = gpt2_batch(size, 1, 256, step * dist.get_world_size() + dist.get_rank())
        start = time.perf_counter()
        optimizer.zero_grad()
        loss = model(*batch)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        dist.barrier()
        milliseconds.append(1000 * (time.perf_counter() - start))
    peak = torch.tensor(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    dist.all_reduce(peak, dist.ReduceOp.MAX)
    if dist.get_rank() == 0:
        print(json.dumps({"losses": losses, "milliseconds": milliseconds, "peakMiB": peak.item()}))
    dist.destroy_process_group()


model_size = replace(GPT2_124M if sys.argv[1] == "gpt2-124m" else GPT2_384, dropout=0)
if len(sys.argv) > 3:
    train(model_size, sys.argv[2], int(sys.argv[3]))
else:
    torch.manual_seed(0)
    save_file(Gpt2(model_size).state_dict(), sys.argv[2])
