"""Runs inside each Python worker, before its script, and speaks to the agent. It uses only the standard library."""

from __future__ import annotations

import atexit
import faulthandler
import json
import os
import sys
import time

from .channel import Channel
from .collectives import Collectives
from .import_hook import after_import
from .reporter import Reporter
from .store import StoreRedirect

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import ModuleType
    from typing import Any

C10D = "torch.distributed.distributed_c10d"

_reporter: Reporter | None = None


def report_metrics(metrics: dict[str, float]) -> None:
    if _reporter is not None:
        _reporter.report_metrics(metrics)


def prepare(launch_environment: dict[str, str]) -> Callable[[], None]:
    """Does all the importing, and returns the function that starts monitoring."""
    settings = json.loads(launch_environment["TSRUN_PYTHON_SETTINGS"])
    channel = Channel(int(launch_environment.get("TSRUN_CHANNEL_FD", -1)))
    if not settings["recordsImports"] or os.getppid() != settings["agentPid"]:
        return lambda: _Worker(channel).start(settings)

    from .import_recorder import ImportRecorder
    from .standby import Standby

    def start() -> None:
        worker = _Worker(channel)
        if "TSRUN_PYTHON_STANDBY" not in launch_environment:
            worker.start(settings)
            ImportRecorder(channel).install()
            return
        standby = Standby(channel, launch_environment)
        preloaded = standby.wait_for_rank()
        worker.start(json.loads(launch_environment["TSRUN_PYTHON_SETTINGS"]))
        recorder = ImportRecorder(channel)
        recorder.install()
        preloaded.offer(recorder, has_met_peers=worker.has_met_peers)

    return start


class _Worker:
    def __init__(self, channel: Channel) -> None:
        global _reporter
        self._channel = channel
        self._collectives = Collectives()
        self._reporter = _reporter = Reporter(channel, self._collectives)
        self._store = StoreRedirect(self._reporter)
        self._is_started = False
        after_import(C10D, self._on_torch)

    def start(self, settings: dict[str, Any]) -> None:
        self._is_started = True
        is_agents_child = os.getppid() == settings["agentPid"]
        self._store.configure(settings, is_agents_child)
        if sys.stderr is not None and not faulthandler.is_enabled():
            faulthandler.enable(2)
        dumps = self._reporter.dump_on_signal(settings["stackFile"])
        self._channel.send({"type": "pythonStarted", "pid": os.getpid(), "dumps": dumps})
        atexit.register(self._on_exit, is_agents_child)
        if self._collectives.is_attached:
            self._reporter.start()

    def has_met_peers(self) -> bool:
        return self._store.was_used or self._collectives.is_initialized()

    def _on_torch(self, c10d: ModuleType) -> None:
        self._store.attach(c10d)
        self._collectives.attach(c10d)
        if self._is_started:
            self._reporter.start()

    def _on_exit(self, is_agents_child: bool) -> None:
        self._reporter.stop()
        # Shutting the interpreter down can take seconds, in which the ranks that this one brought down exit first.
        if is_agents_child and isinstance(getattr(sys, "last_value", None), Exception):
            self._channel.send({"type": "failing", "exitCode": 1, "time": round(time.time() * 1000)})
