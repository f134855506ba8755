"""Answers one JSON request a line with what PyTorch computes for it."""

import json
import sys

import torch
from torch import nn

NAMES = {"torch": torch, "nn": nn, "F": nn.functional, "optim": torch.optim, "lr": torch.optim.lr_scheduler}


def decode(tensor):
    dtype = torch.int64 if tensor["isInteger"] else torch.float32
    return torch.tensor(tensor["data"], dtype=dtype).reshape(tensor["shape"])


def encode(tensors):
    return {name: {"data": value.flatten().tolist(), "shape": list(value.shape)} for name, value in tensors.items()}


def build(request):
    model = eval(request["model"], dict(NAMES))
    model.load_state_dict({name: decode(tensor) for name, tensor in request["state"].items()})
    model.train(request.get("training", True))
    return model, eval(request["forward"], {**NAMES, "m": model})


def differentiate(request):
    model, forward = build(request)
    inputs = [decode(tensor) for tensor in request["inputs"]]
    sources = {f"input {at}": x.requires_grad_() for at, x in enumerate(inputs) if x.is_floating_point()}
    sources.update(model.named_parameters())
    output = forward(*inputs)
    weights = torch.arange(1, output.numel() + 1).reshape(output.shape).sin()
    gradients = torch.autograd.grad(output, list(sources.values()), weights)
    return {"output": output, **dict(zip(sources, gradients))}


def train(request):
    model, loss = build(request)
    optimizer = eval(request["optimizer"], {**NAMES, "m": model})
    scheduler = eval(request.get("scheduler", "None"), {**NAMES, "o": optimizer})
    for batch in request["batches"]:
        optimizer.zero_grad()
        loss(*map(decode, batch)).backward()
        eval(request.get("clip", "None"), {**NAMES, "m": model})
        optimizer.step()
        if scheduler:
            scheduler.step()
    return model.state_dict()


torch.set_num_threads(1)
for line in sys.stdin:
    request = json.loads(line)
    print(json.dumps(encode(train(request) if "batches" in request else differentiate(request))), flush=True)
