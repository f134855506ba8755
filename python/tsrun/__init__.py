"""What a Python script can tell tsrun. Outside a job, these functions check their arguments and do nothing."""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from typing import SupportsFloat

__all__ = ["report_metrics"]


def report_metrics(metrics: Mapping[str, SupportsFloat] | None = None, /, **named: SupportsFloat) -> None:
    """Reports this rank's latest numbers to `tsrunctl status`, Prometheus and the status page.

    Give a mapping, keywords or both, as in `report_metrics(loss=loss, samples_per_second=5200)`. A tensor of one
    element counts as a number. For the whole job, names that end in `_per_second` are summed over ranks, and others
    are averaged.
    """
    if metrics is not None and not hasattr(metrics, "items"):
        raise TypeError('report_metrics takes a mapping of numbers or keywords, such as {"loss": 0.25} or loss=0.25')
    numbers = {name: _to_number(name, value) for name, value in {**(metrics or {}), **named}.items()}
    # The agent loads its own copy of `_worker` under this name, whichever installation this package comes from.
    worker = sys.modules.get("_tsrun_worker")
    if worker is not None:
        worker.report_metrics(numbers)


def _to_number(name: object, value: SupportsFloat) -> float:
    if not isinstance(name, str):
        raise TypeError(f"report_metrics: the name {name!r} must be a string")
    if not hasattr(value, "__float__"):
        raise TypeError(f"report_metrics: {name!r} must be a number, but its type is {type(value).__name__}")
    try:
        # PyTorch warns when float() is given a tensor that needs a gradient.
        return float(value.item() if hasattr(value, "item") else value)
    except (RuntimeError, ValueError) as error:
        raise TypeError(f"report_metrics: {name!r} must be a single number: {error}") from None
