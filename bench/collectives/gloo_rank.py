"""One rank of the collectives benchmark, on Gloo. See tsrun-rank.ts."""

import sys
import time

import torch
import torch.distributed as dist

dist.init_process_group("gloo")
rank, world_size = dist.get_rank(), dist.get_world_size()


def call(name: str, source: torch.Tensor, output: torch.Tensor) -> None:
    if name == "allReduce":
        dist.all_reduce(output)
    elif name == "allGather":
        dist.all_gather_into_tensor(output, source)
    else:
        dist.reduce_scatter_tensor(output, source)


def expected(name: str, pattern: torch.Tensor, batch: int) -> torch.Tensor:
    if name == "allGather":
        return torch.cat([pattern + batch + peer for peer in range(world_size)])
    total = world_size * (pattern + batch) + world_size * (world_size - 1) // 2
    return total if name == "allReduce" else total.chunk(world_size)[rank]


def measure(name: str, size: int, calls: int, batches: int) -> torch.Tensor:
    part = size // 4 // world_size
    pattern = (torch.arange(part if name == "allGather" else part * world_size, dtype=torch.int32) & 255).float()
    inputs = [torch.empty_like(pattern) for _ in range(calls)]
    outputs = inputs if name == "allReduce" else [expected(name, pattern, 0).clone() for _ in range(calls)]
    seconds = torch.zeros(batches, dtype=torch.float64)
    for batch in range(batches):
        for source in inputs:
            torch.add(pattern, batch + rank, out=source)
        dist.barrier()
        start = time.perf_counter()
        for source, output in zip(inputs, outputs):
            call(name, source, output)
        seconds[batch] = (time.perf_counter() - start) / calls
        dist.barrier()
        wanted = expected(name, pattern, batch)
        if not all(torch.equal(output, wanted) for output in outputs):
            sys.exit(f"wrong result for {name} of {size} bytes")
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return seconds


for argument in sys.argv[1:]:
    operation, *numbers = argument.split(":")
    times = measure(operation, *map(int, numbers))
    if rank == 0:
        print("seconds", *times.tolist(), flush=True)

dist.destroy_process_group()
