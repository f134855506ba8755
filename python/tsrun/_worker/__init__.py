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
    from types import ModuleType
    from typing import Any

C10D = "torch.distributed.distributed_c10d"

_reporter: Reporter | None = None


def report_metrics(metrics: dict[str, float]) -> None:
    if _reporter is not None:
        _reporter.report_metrics(metrics)


class Startup:
    """What our `sitecustomize` calls. Only the constructor may import anything, since the script has its own modules."""

    def __init__(self, launch_environment: dict[str, str]) -> None:
        settings = json.loads(launch_environment["TSRUN_PYTHON_SETTINGS"])
        self._launch_environment = launch_environment
        self._channel = Channel(int(launch_environment.get("TSRUN_CHANNEL_FD", -1)))
        self._recorder = self._standby = None
        if settings["recordsImports"] and os.getppid() == settings["agentPid"]:
            from .import_recorder import ImportRecorder
            from .standby import Standby

            self._recorder = ImportRecorder(self._channel)
            if "TSRUN_PYTHON_STANDBY" in launch_environment:
                self._standby = Standby(self._channel, launch_environment)

    def import_users_sitecustomize(self) -> None:
        if self._standby is None:
            __import__("sitecustomize")
        else:
            self._standby.import_users_sitecustomize()

    def start(self) -> None:
        """In a standby, this returns once the script is to run."""
        worker = _Worker(self._channel)
        handover = self._standby.wait_for_rank() if self._standby else None
        worker.start(json.loads(self._launch_environment["TSRUN_PYTHON_SETTINGS"]))
        if self._recorder:
            self._recorder.install(worker.has_met_peers)
            if handover:
                handover.install(self._recorder)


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
        self._collectives.attach(c10d)
        if self._is_started:
            self._reporter.start()
        self._store.attach(c10d)

    def _on_exit(self, is_agents_child: bool) -> None:
        self._reporter.stop()
        # Shutting the interpreter down can take seconds, in which the ranks that this one brought down exit first.
        if is_agents_child and isinstance(getattr(sys, "last_value", None), Exception):
            self._channel.send({"type": "failing", "exitCode": 1, "time": round(time.time() * 1000)})
