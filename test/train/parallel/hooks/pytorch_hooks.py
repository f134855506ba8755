"""Runs PyTorch's own hooks and loss scaler on two Gloo ranks. Reads the cases on stdin, and prints the results."""

import json
import math
import os
import sys
from unittest import mock

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook


class Bucket:
    """What DDP hands to a hook; its own class cannot be made from Python."""

    def __init__(self, values, shapes):
        self.values, self.shapes = values, shapes

    def index(self):
        return 0

    def is_last(self):
        return True

    def buffer(self):
        return self.values

    def set_buffer(self, values):
        self.values = values

    def gradients(self):
        parts = self.values.split([math.prod(shape) for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes)]


def orthogonalize(matrices, epsilon=0, original=powerSGD_hook._orthogonalize):
    """PyTorch 2.13's batched hook passes one matrix to a function that asserts that it has a stack of them."""
    original(matrices if matrices.dim() == 3 else matrices.unsqueeze(0), epsilon)


def hook_and_state(case):
    if case["hook"] == "float16":
        return default_hooks.fp16_compress_hook, None
    if case["hook"] == "bfloat16":
        return default_hooks.bf16_compress_hook, None
    options = case["options"]
    state = powerSGD_hook.PowerSGDState(
        None,
        matrix_approximation_rank=options["rank"],
        start_powerSGD_iter=options["startStep"],
        use_error_feedback=options.get("errorFeedback", True),
        warm_start=options.get("warmStart", True),
    )
    return powerSGD_hook.batched_powerSGD_hook if options.get("batched") else powerSGD_hook.powerSGD_hook, state


def run_case(case, job, rank):
    hook, state = hook_and_state(case)
    draws = iter(case["draws"])

    def our_random_matrix(*_, dtype, **__):
        return torch.tensor(next(draws), dtype=dtype).T.contiguous()

    with mock.patch.object(torch, "randn", our_random_matrix):
        buckets = [Bucket(torch.tensor(step[rank]), job["shapes"]) for step in job["gradients"]]
        return [hook(state, bucket).wait().flatten().tolist() for bucket in buckets]


def scales(overflows):
    scaler = torch.amp.GradScaler("cpu", init_scale=8.0, growth_interval=3)
    weight = torch.zeros(1, requires_grad=True)
    optimizer = torch.optim.SGD([weight], lr=0.1)
    for overflow in overflows:
        optimizer.zero_grad()
        scaler.scale((weight * (math.inf if overflow else 1)).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        yield scaler.get_scale()


def main():
    job = json.load(sys.stdin)
    torch.set_num_threads(1)
    powerSGD_hook._orthogonalize = orthogonalize
    child = os.fork()
    rank = 0 if child else 1
    dist.init_process_group("gloo", init_method=f"file://{sys.argv[1]}", rank=rank, world_size=2)
    outputs = [run_case(case, job, rank) for case in job["cases"]]
    dist.barrier()
    dist.destroy_process_group()
    if child:
        print(json.dumps({"outputs": outputs, "scales": list(scales(job["overflows"]))}), flush=True)
        os.waitpid(child, 0)


main()
# Now and then one of Gloo's threads aborts while the interpreter shuts down.
os._exit(0)
