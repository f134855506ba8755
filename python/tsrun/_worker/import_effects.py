"""For --warm-restart: watches what an import reads and changes, to judge whether it may be made ahead of time."""

from __future__ import annotations

import gc
import os
import re
import signal
import sys
import weakref

from .import_recorder import changes_between

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

# Native libraries read such variables as they load, where we cannot see it.
NATIVE_VARIABLES = re.compile(
    "(OMP|GOMP|KMP|MKL|OPENBLAS|BLIS|VECLIB|NPY|DNNL|ONEDNN|ATEN|TORCH|PYTORCH|CUDA|NCCL|HIP|ROCR|TF|XLA)_"
)
RANDOM_STATE = "the state of `random`"


def may_be_read_natively(name: str) -> bool:
    return NATIVE_VARIABLES.match(name) is not None


class _Copied(str):
    """A value in a copy of the whole environment. Unlike a plain string, it can be seen to have been dropped."""


class EnvironmentUse:
    """Collects in `names` the variables that are read or changed within a `with` block.

    Packages often copy the whole environment for a child process. That counts only if they keep the copy.
    """

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.changes: dict[str, str | None] = {}
        self._unscanned: list[Any] = []
        self._copies: list[tuple[str, weakref.ref[_Copied]]] = []
        self._class: Any = type(os.environ)
        self._originals = (self._class.__getitem__, self._class.__iter__)

    def __enter__(self) -> None:
        self._before = dict(os.environ)
        read, scan = self._originals

        def __getitem__(mapping: Any, key: Any) -> Any:
            if self._unscanned[-1:] != [key]:
                self.names.add(os.fsdecode(key))
                return read(mapping, key)
            value = read(mapping, self._unscanned.pop())
            if not isinstance(value, str):
                return value
            copied = _Copied(value)
            self._copies.append((key, weakref.ref(copied)))
            return copied

        def __iter__(mapping: Any) -> Iterator[Any]:
            keys = list(scan(mapping))
            self._unscanned = keys[::-1]
            return iter(keys)

        self._class.__getitem__, self._class.__iter__ = __getitem__, __iter__

    def __exit__(self, *_: object) -> None:
        self._class.__getitem__, self._class.__iter__ = self._originals
        if any(copy() is not None for _name, copy in self._copies):
            gc.collect()
        self.names.update(name for name, copy in self._copies if copy() is not None)
        self.changes = changes_between(self._before, dict(os.environ))
        self.names.update(self.changes)


def shared_state() -> dict[str, object]:
    """What the script uses too, so that it matters whether an import changes it before or after the script does."""
    import logging
    import random

    state: dict[str, object] = {
        RANDOM_STATE: random.getstate(),
        "the root logger": (logging.root.level, logging.root.handlers[:]),
        "a signal handler": [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)],
        "the working folder": os.getcwd(),
        "sys.argv": sys.argv[:],
    }
    numpy_random: Any = sys.modules.get("numpy.random")
    if hasattr(numpy_random, "get_state"):
        _, key, *rest = numpy_random.get_state()
        state["NumPy's random state"] = (key.tobytes(), rest)
    torch: Any = sys.modules.get("torch")
    if hasattr(torch, "get_rng_state"):
        state["PyTorch's random state"] = torch.get_rng_state().tolist()
        state["PyTorch's default dtype"] = torch.get_default_dtype()
    return state


def holds_gpu() -> bool:
    cuda: Any = sys.modules.get("torch.cuda")
    return hasattr(cuda, "is_initialized") and bool(cuda.is_initialized())
