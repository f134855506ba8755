"""For --warm-restart: gives the script the packages that its standby has imported.

Each is kept out of `sys.modules` until the script asks for it. By then the script has set whatever it sets before
that import, and this can be compared with what the package saw.
"""

from __future__ import annotations

import os
import sys
import time
from importlib.machinery import ModuleSpec

from .import_effects import RANDOM_STATE, may_be_read_natively
from .import_hook import is_importing
from .import_recorder import changes_between, describe_setup, set_variables

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from types import ModuleType
    from typing import Any, NoReturn

    from .channel import Channel
    from .import_recorder import ImportRecorder
    from .preloaded import Package, Preloaded

# A script that has had its first package for this long may have done work, which starting again would lose or repeat.
START_AGAIN_SECONDS = 10


class Handover:
    """A finder and a loader."""

    def __init__(self, preloaded: Preloaded, channel: Channel, start_cold: Callable[[str], NoReturn]) -> None:
        self._preloaded = preloaded
        self._channel = channel
        self._start_cold = start_cold
        self._hidden = [package for package in preloaded.packages if package.modules]
        self._began_at: float | None = None
        # As it would be if only the packages had changed it since the first was revealed.
        self._environment: dict[str, str | None] = {}

    def install(self, recorder: ImportRecorder) -> None:
        self._recorder = recorder
        if self._hidden:
            sys.meta_path.insert(0, self)
        else:
            why = self._preloaded.obstacle or "the standby had imported no package yet"
            self._channel.send({"type": "coldStart", "why": why})

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        module = self._hidden_module(name)
        if module is None or not is_importing(sys._getframe(1)):
            return None
        loader: Any = self
        return ModuleSpec(name, loader, loader_state=module)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: Any) -> None:
        """An import gives whatever it finds in `sys.modules` after this."""
        name = placeholder.__name__
        del sys.modules[name]
        # A package may rely on those that were imported before it.
        for package in self._hidden[:]:
            if self._hidden_module(name) is not None:
                self._reveal(package)
        sys.modules[name] = placeholder.__spec__.loader_state

    def _hidden_module(self, name: str) -> ModuleType | None:
        return next((package.modules[name] for package in self._hidden if name in package.modules), None)

    def _reveal(self, package: Package) -> None:
        is_first = self._began_at is None
        for difference in self._differences(package, is_first)[:1]:
            name = package.step["module"]
            self._object(f"{difference} is not what it was when the last generation imported {name}")
        if is_first:
            self._begin()
        sys.modules.update(package.modules)
        # At exit, a module that something still refers to loses its globals before its objects' `__del__` runs.
        package.modules = {}
        self._hidden = [other for other in self._hidden if other is not package]
        sys.path += [entry for entry in dict.fromkeys(package.paths) if entry not in sys.path]
        self._environment.update(package.environment)
        set_variables(package.environment)

    def _differences(self, package: Package, is_first: bool) -> list[str]:
        step = package.step
        if is_first:
            ours, theirs = changes_between(self._recorder.start_environment, dict(os.environ)), step["environment"]
            differences = [name for name in sorted({*ours, *theirs}) if ours.get(name, 0) != theirs.get(name, 0)]
            if [str(entry) for entry in sys.path] != step["path"]:
                differences.append("sys.path")
            if self._recorder.unrepeatable_act() is not None:
                differences.append("what the script does first")
        else:
            changed = sorted(changes_between(self._environment, dict(os.environ)))
            differences = [name for name in changed if name in package.variables_used or may_be_read_natively(name)]
        differences += [what for what, value in describe_setup().items() if step["setup"][what] != value]
        if not package.modules.keys().isdisjoint(list(sys.modules)):
            differences.append("sys.modules")
        if package.has_used_random and self._recorder.script_uses_random():
            differences.append(RANDOM_STATE)
        return differences

    def _begin(self) -> None:
        preloaded = self._preloaded
        self._began_at = time.monotonic()
        self._environment = dict(os.environ)
        self._recorder.on_write = self._check_write
        for step in preloaded.steps:
            self._recorder.record(step)
        self._channel.send({"type": "warmStart", "packages": preloaded.names, "obstacle": preloaded.obstacle})

    def _check_write(self, variable: str) -> None:
        """Submodules come with their package, so we cannot tell whether the script has yet to import one."""
        reader = self._preloaded.submodule_readers.get(variable)
        is_expected = variable in self._preloaded.expected_writes
        if reader and not is_expected and os.environ.get(variable) != self._environment.get(variable):
            self._preloaded.expected_writes.add(variable)
            self._object(f"the script sets {variable}, as it did not before, and {reader} has already read it")

    def _object(self, why: str) -> None:
        if not self._channel.is_open:
            return  # As in a forked child, which must not become a second copy of the script.
        if self._began_at is None:
            self._start_cold(why)
        if time.monotonic() - self._began_at < START_AGAIN_SECONDS and not self._recorder.has_met_peers():
            self._start_cold(why)
        self._channel.send({"type": "lateDifference", "why": why})
