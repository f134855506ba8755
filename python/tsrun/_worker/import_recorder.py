"""For --warm-restart: tells the agent what the script imports, and in what circumstances, for a standby to repeat."""

from __future__ import annotations

import os
import sys
import time

from .import_hook import after_import, after_loading, find_without, is_importing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence
    from importlib.machinery import ModuleSpec
    from types import FrameType, ModuleType
    from typing import Any

    from .channel import Channel

    # One import of an installed module, which no other installed module made as it loaded.
    Step = dict[str, Any]

STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
BUSY_NOTICE_SECONDS = 0.25


def is_in_package_folder(path: str) -> bool:
    """An editable install is not, since its files stay where the user works on them."""
    return not {"site-packages", "dist-packages"}.isdisjoint(path.split(os.sep))


def is_standard(path: str) -> bool:
    is_with_python = path.startswith((STANDARD_LIBRARY, "<frozen ")) or f"{os.sep}lib-dynload{os.sep}" in path
    return is_with_python and not is_in_package_folder(path)


def changes_between(before: Mapping[str, str | None], after: dict[str, str]) -> dict[str, str | None]:
    return {name: after.get(name) for name in {*before, *after} if before.get(name) != after.get(name)}


def set_variables(changes: dict[str, str | None]) -> None:
    for name, value in changes.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def describe_setup() -> dict[str, str]:
    """What a script may change, besides the environment, that a package may keep as it loads."""
    torch: Any = sys.modules.get("torch")
    return {
        "the working folder": os.getcwd(),
        "sys.argv": repr(sys.argv[1:]),
        "sys.stdout": "" if sys.stdout is sys.__stdout__ else type(sys.stdout).__name__,
        "sys.stderr": "" if sys.stderr is sys.__stderr__ else type(sys.stderr).__name__,
        "sys.modules": repr(sorted(name for name, module in list(sys.modules.items()) if module is None)),
        "PyTorch's default dtype": str(torch.get_default_dtype()) if hasattr(torch, "get_default_dtype") else "",
    }


class ImportRecorder:
    """A finder that finds only what the others would, and takes note."""

    def __init__(self, channel: Channel) -> None:
        self.start_environment: dict[str, str] = {}
        self.on_write: Callable[[str], None] | None = None
        self._channel = channel
        self._written: set[str] = set()
        self._computed: set[str] = set()
        self._start_cpus: object = None
        self._has_forked = False
        self._busy_at = 0.0
        self._random: Any = None
        self._random_state: object = None
        self._script_uses_random = False

    def install(self, has_met_peers: Callable[[], bool]) -> None:
        self.has_met_peers = has_met_peers
        self.start_environment, self._start_cpus = dict(os.environ), _cpus()
        os.register_at_fork(after_in_parent=lambda: setattr(self, "_has_forked", True))
        after_import("random", self._watch_random)
        sys.meta_path.insert(0, self)
        environ: Any = type(os.environ)
        write = environ.__setitem__

        def __setitem__(mapping: Any, name: Any, value: Any) -> None:
            is_change = mapping is os.environ and mapping.get(name) != value
            write(mapping, name, value)
            if is_change and self._channel.is_open:
                self._note_write(name, value, sys._getframe(1))

        environ.__setitem__ = __setitem__

    def record(self, step: Step) -> None:
        self._channel.send({"type": "imported", "step": step})

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        caller = sys._getframe(1)
        if not is_importing(caller):
            return None
        if _is_inside_import(caller):
            if time.monotonic() - self._busy_at >= BUSY_NOTICE_SECONDS:
                self._busy_at = time.monotonic()
                self._channel.send({"type": "importing"})
            return None
        spec = find_without(self, name, path, target)
        if spec is None or not is_in_package_folder(spec.origin or ""):
            return None
        try:
            step, had_met_peers = self._describe(name), self.has_met_peers()
        except Exception:  # noqa: BLE001
            return None  # As when the working folder is gone. The standby then does without this import.
        # Not before it has ended: a module that trains as it loads must not be run a second time, in the standby.
        after_loading(spec, lambda _: self._finish(step, had_met_peers))
        return spec

    def script_uses_random(self) -> bool:
        """Whether the state of `random` has changed outside imports. Until then, it cannot matter when a package draws."""
        if self._random is not None and self._random.getstate() != self._random_state:
            self._script_uses_random = True
        return self._script_uses_random

    def unrepeatable_act(self) -> str | None:
        """What the script has done so far that a standby cannot do in its place, before importing the first package."""
        for name in sorted(self._computed):
            if os.environ.get(name) != self.start_environment.get(name):
                return f"computes {name}"
        if _cpus() != self._start_cpus:
            return "chooses its CPUs"  # Libraries size their thread pools by these.
        # Each of its processes would have imported the packages by itself, and had a random state of its own.
        return "forks" if self._has_forked else None

    def _watch_random(self, module: ModuleType) -> None:
        if hasattr(module, "getstate"):
            self._random, self._random_state = module, module.getstate()

    def _describe(self, name: str) -> Step:
        return {
            "module": name,
            "environment": changes_between(self.start_environment, dict(os.environ)),
            "unrepeatable": self.unrepeatable_act(),
            "path": [str(entry) for entry in sys.path],
            "setup": describe_setup(),
            "usesRandom": self.script_uses_random(),
        }

    def _finish(self, step: Step, had_met_peers: bool) -> None:
        if self._random is not None:
            self._random_state = self._random.getstate()
        if self.has_met_peers() and not had_met_peers:
            step["obstacle"] = f"importing {step['module']} connects to the other ranks"
        self.record(step)

    def _note_write(self, name: str, value: str, frame: FrameType) -> None:
        while frame.f_back is not None and is_standard(frame.f_code.co_filename):
            frame = frame.f_back
        # A value that is not written in the code, such as one made from the time, may differ at the next start.
        if value not in frame.f_code.co_consts and value != self.start_environment.get("LOCAL_RANK"):
            self._computed.add(name)
        if name not in self._written:
            self._written.add(name)
            self.record({"variable": name})
        if self.on_write is not None:
            self.on_write(name)


def _cpus() -> object:
    return getattr(os, "sched_getaffinity", lambda _: None)(0)


def _is_inside_import(frame: FrameType | None) -> bool:
    """Whether an installed module is loading. Importing that one will then repeat this import."""
    while frame is not None:
        code = frame.f_code
        is_module = code.co_name == "<module>" and frame.f_globals.get("__name__") != "__main__"
        if is_module and (is_in_package_folder(code.co_filename) or is_standard(code.co_filename)):
            return True
        frame = frame.f_back
    return False
