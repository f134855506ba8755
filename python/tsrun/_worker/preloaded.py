"""For --warm-restart: the packages that a standby has imported, and the checks under which the script may have them.

They are kept out of `sys.modules` until the script first asks for one. By then it has set whatever it sets before
its imports, and that can be compared with what the packages saw.
"""

from __future__ import annotations

import os
import sys
from importlib.machinery import ModuleSpec

from .import_effects import RANDOM_STATE, may_be_read_natively
from .import_hook import is_importing
from .import_recorder import changes_between, describe_setup, is_in_package_folder, is_standard, set_variables

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from types import ModuleType
    from typing import Any, NoReturn

    from .channel import Channel
    from .import_recorder import ImportRecorder, Step


def origin_of(module: object) -> str | None:
    """The module's file. It asks the module nothing, as a lazy one would import more in order to answer."""
    try:
        spec = object.__getattribute__(module, "__dict__").get("__spec__")
    except AttributeError:
        return None
    return spec.origin if isinstance(spec, ModuleSpec) and spec.has_location else None


def _version_of(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


class Preloaded:
    def __init__(self, channel: Channel, start_cold: Callable[[str], NoReturn]) -> None:
        self.steps: list[Step] = []
        self.obstacle: str | None = None
        self.has_used_random = False
        # The variables that the last generation's script set at any time.
        self.expected_writes: set[str] = set()
        self._channel = channel
        self._start_cold = start_cold
        # For each variable, the first import that read it. The second holds those after the first step.
        self._readers: dict[str, str] = {}
        self._later_readers: dict[str, str] = {}
        self._file_versions: dict[str, tuple[int, int] | None] = {}
        self._added_paths: list[str] = []
        self._top_names: set[str] = set()
        self._hidden: dict[str, ModuleType] = {}
        self._environment: dict[str, str | None] = {}
        self._is_revealed = False

    @property
    def packages(self) -> list[str]:
        return list(dict.fromkeys(step["module"].partition(".")[0] for step in self.steps))

    def add(self, step: Step, variables_read: set[str]) -> None:
        for variable in variables_read:
            self._readers.setdefault(variable, step["module"])
            if self.steps:
                self._later_readers.setdefault(variable, step["module"])
        self.steps.append(step)
        self._added_paths += [entry for entry in sys.path if entry not in step["path"]]
        # Installing or removing any package changes its folder.
        files = [*map(origin_of, list(sys.modules.values())), *step["path"]]
        for file in files:
            if file is not None and file not in self._file_versions and is_in_package_folder(file):
                self._file_versions[file] = _version_of(file)

    def hide(self, names: set[str], start_environment: dict[str, str]) -> None:
        self._environment = changes_between(start_environment, dict(os.environ))
        self._top_names = {name.partition(".")[0] for name in names}
        origins = {name: origin_of(sys.modules[name]) for name in names}
        installed = {name.partition(".")[0] for name, origin in origins.items() if origin and not is_standard(origin)}
        self._hidden = {name: sys.modules.pop(name) for name in names if name.partition(".")[0] in installed}

    def objection_to_start(self, changed_variables: dict[str, str | None]) -> str | None:
        for variable in sorted(changed_variables):
            if variable in self._readers or (self.steps and may_be_read_natively(variable)):
                return f"{variable} has changed, and {self._reader_of(variable)} reads it as it loads"
        for file, version in self._file_versions.items():
            if _version_of(file) != version:
                return f"{file} has changed since it was imported"
        for folder in {entry for step in self.steps for entry in step["path"]}:
            if is_in_package_folder(folder) or is_standard(folder + os.sep) or not os.path.isdir(folder or "."):
                continue
            for name in self._top_names:
                for file in (os.path.join(folder, f"{name}.py"), os.path.join(folder, name, "__init__.py")):
                    if os.path.exists(file):
                        return f"{file} has the name of a module that was already imported"
        return None

    def offer(self, recorder: ImportRecorder, has_met_peers: Callable[[], bool]) -> None:
        self._recorder = recorder
        self._has_met_peers = has_met_peers
        if self._hidden:
            sys.meta_path.insert(0, self)
        else:
            self._channel.send({"type": "coldStart", "why": self.obstacle or "the standby had imported no package yet"})

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if self._is_revealed or name not in self._hidden or not is_importing(sys._getframe(1)):
            return None
        loader: Any = self
        return ModuleSpec(name, loader)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        """An import gives whatever it finds in `sys.modules` after this."""
        del sys.modules[placeholder.__name__]
        if not self._is_revealed:
            self._reveal()
        sys.modules[placeholder.__name__] = self._hidden[placeholder.__name__]

    def _reveal(self) -> None:
        first = self.steps[0]
        environment = changes_between(self._recorder.start_environment, dict(os.environ))
        names = sorted({*environment, *first["environment"]})
        differences = [name for name in names if environment.get(name, 0) != first["environment"].get(name, 0)]
        differences += [what for what, value in describe_setup().items() if first["setup"][what] != value]
        if [str(entry) for entry in sys.path] != first["path"]:
            differences.append("sys.path")
        if not self._hidden.keys().isdisjoint(list(sys.modules)):
            differences.append("sys.modules")
        if self.has_used_random and self._recorder.script_uses_random():
            differences.append(RANDOM_STATE)
        if differences:
            self._start_cold(f"{differences[0]} is not what it was when the last generation imported {first['module']}")

        self._is_revealed = True
        sys.modules.update(self._hidden)
        sys.path += [entry for entry in dict.fromkeys(self._added_paths) if entry not in sys.path]
        set_variables(self._environment)
        self._recorder.on_write = self._check_write
        for step in self.steps:
            self._recorder.record(step)
        self._channel.send({"type": "warmStart", "packages": self.packages, "obstacle": self.obstacle})

    def _check_write(self, variable: str) -> None:
        """The script may be setting this for an import that it has yet to reach, and that we have already made."""
        if variable in self.expected_writes or len(self.steps) == 1:
            return
        why = f"the script sets {variable}, as it did not before, and {self._reader_of(variable)} has already loaded"
        if not self._has_met_peers():
            if variable in self._later_readers or may_be_read_natively(variable):
                self._start_cold(why)
        elif variable in self._later_readers:
            self.expected_writes.add(variable)
            self._channel.send({"type": "lateVariable", "why": why})

    def _reader_of(self, variable: str) -> str:
        return self._later_readers.get(variable) or self._readers.get(variable) or "a native library"
