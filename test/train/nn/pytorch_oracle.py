"""Answers one JSON request a line with what PyTorch computes for it."""

import json
import math
import sys
import warnings

import torch
import torch.nn.attention
from torch import nn


def recur(layer, x, hx=None, lengths=None):
    """The outputs and last state of a recurrent layer, as one list of numbers."""
    if lengths is None:
        output, state = layer(x, hx)
    else:
        first = layer.batch_first
        output, state = layer(nn.utils.rnn.pack_padded_sequence(x, lengths, first, enforce_sorted=False), hx)
        output, _ = nn.utils.rnn.pad_packed_sequence(output, first, total_length=x.shape[int(first)])
    return torch.cat([part.flatten() for part in [output, *state]])


def rotate(x, positions, base=10000, interleaved=False, dimensions=0):
    """Rotary embedding, as a product of complex numbers."""
    size = dimensions or x.shape[-1]
    angles = positions.expand(x.shape[0], -1)[..., None] * (1 / base ** (torch.arange(0, size, 2) / size))
    turned = x[..., :size].unflatten(-1, (-1, 2)) if interleaved else x[..., :size].unflatten(-1, (2, -1)).mT
    product = torch.view_as_complex(turned.contiguous()) * torch.polar(torch.ones_like(angles), angles)[:, None]
    pairs = torch.view_as_real(product)
    return torch.cat([(pairs if interleaved else pairs.mT).flatten(-2), x[..., size:]], -1)


NAMES = {"torch": torch, "nn": nn, "F": nn.functional, "optim": torch.optim, "lr": torch.optim.lr_scheduler}
NAMES.update(recur=recur, rotate=rotate, sdpa=nn.functional.scaled_dot_product_attention)


def decode(tensor):
    dtype = torch.int64 if tensor["isInteger"] else torch.float32
    return torch.tensor(
        [float(each) if isinstance(each, str) else each for each in tensor["data"]], dtype=dtype
    ).reshape(tensor["shape"])


def encode(tensors):
    def elements(value):
        return [each if math.isfinite(each) else json.dumps(each) for each in value.flatten().tolist()]

    return {name: {"data": elements(value), "shape": list(value.shape)} for name, value in tensors.items()}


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
    # The other kernels of attention have no second derivative.
    with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
        output = forward(*inputs)
    weights = torch.arange(1, output.numel() + 1).double().sin().float().reshape(output.shape)
    wanted = list(sources.values())
    if request.get("penalty"):
        slopes = torch.autograd.grad((output.square() * weights).sum(), wanted, create_graph=True)
        output, weights = sum(slope.square().sum() for slope in slopes), None
    gradients = torch.autograd.grad(output, wanted, weights, materialize_grads=True)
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
warnings.simplefilter("ignore")
for line in sys.stdin:
    request = json.loads(line)
    try:
        answer = {"tensors": encode(train(request) if "batches" in request else differentiate(request))}
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        answer = {"error": repr(error)}
    print(json.dumps(answer), flush=True)
