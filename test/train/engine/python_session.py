"""Runs one piece of code for each line of JSON, on the tensors that came with it, and answers with its `result`."""

import base64
import json
import sys
import traceback
import warnings

import numpy as np
import torch
from torch import nn

TYPES = {"Float32Array": np.float32, "Int32Array": np.int32, "Uint8Array": np.bool_}


def decode(value):
    if "base64" not in value:
        return value
    array = np.frombuffer(base64.b64decode(value["base64"]), TYPES[value["type"]]).reshape(value["shape"])
    tensor = torch.from_numpy(array.copy())
    return tensor.long() if tensor.dtype == torch.int32 else tensor


def encode(value):
    tensor = torch.as_tensor(value).detach()
    name = (
        "Float32Array" if tensor.is_floating_point() else "Uint8Array" if tensor.dtype == torch.bool else "Int32Array"
    )
    array = (tensor.float() if tensor.is_floating_point() else tensor).numpy().astype(TYPES[name])
    return {"base64": base64.b64encode(array.tobytes()).decode(), "type": name, "shape": list(tensor.shape)}


warnings.simplefilter("ignore")
torch.set_num_threads(1)
for line in sys.stdin:
    request = json.loads(line, object_hook=decode)
    names = {"torch": torch, "nn": nn, "F": nn.functional, **request["variables"]}
    try:
        exec(request["code"], names)  # noqa: S102
        answer = json.dumps({"result": names["result"]}, default=encode)
    except Exception:  # noqa: BLE001
        answer = json.dumps({"error": traceback.format_exc()})
    print(answer, flush=True)
