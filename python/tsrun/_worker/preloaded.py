"""For --warm-restart: what a standby has imported, and whether that still suits the generation that it is given."""

from __future__ import annotations

import os
import sys
from importlib.machinery import ModuleSpec

from .import_effects import may_be_read_natively
from .import_recorder import is_in_package_folder, is_standard
from .pth_files import absent_entries, package_folders, pth_files, variables_named_in

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from types import ModuleType

    from .import_effects import EnvironmentUse
    from .import_recorder import Step


def top_of(module_name: str) -> str:
    return module_name.partition(".")[0]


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


class Package:
    """One that the script imports itself. Its dependencies and its later submodules count as parts of it."""

    def __init__(self, step: Step, variables_used: set[str]) -> None:
        self.step = step
        self.variables_used = variables_used
        self.has_used_random = False
        # What importing it did, which is undone until the script imports it.
        self.environment: dict[str, str | None] = {}
        self.paths: list[str] = []
        self.modules: dict[str, ModuleType] = {}


class Preloaded:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.packages: list[Package] = []
        # Why no more could be imported ahead.
        self.obstacle: str | None = None
        # The variables that the last generation's script set at any time.
        self.expected_writes: set[str] = set()
        # For each variable, the first submodule that read it after its package had loaded.
        self.submodule_readers: dict[str, str] = {}
        self._readers: dict[str, str] = {}
        self._owners: dict[str, Package] = {}
        self._top_names: set[str] = set()
        self._file_versions: dict[str, tuple[int, int] | None] = {}

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(top_of(step["module"]) for step in self.steps))

    def add_pth_files(self) -> None:
        """Call this before the user's `sitecustomize`, when any module that is not Python's came through such a file."""
        files = pth_files()
        self._watch_files([*files, *package_folders(), *(entry for file in files for entry in absent_entries(file))])
        names = (name for name in list(sys.modules) if "." not in name and name != __package__)
        origins = (origin_of(sys.modules[name]) for name in names)
        for source in [*files, *(file for file in origins if file and file.endswith(".py") and not is_standard(file))]:
            self._readers.update(dict.fromkeys(variables_named_in(source), source))

    def add_startup(self, variables_used: set[str]) -> None:
        """The user's `sitecustomize` and `.pth` files have run too, and may have loaded the user's own modules."""
        self._readers.update(dict.fromkeys(variables_used, "sitecustomize"))
        self._watch_files(file for file in map(origin_of, list(sys.modules.values())) if file and not is_standard(file))

    def add(self, step: Step, use: EnvironmentUse, new_modules: set[str]) -> Package:
        name: str = step["module"]
        package = self._owners.get(top_of(name))
        if package is None:
            package = Package(step, use.names)
            self.packages.append(package)
        else:
            self.submodule_readers = {**dict.fromkeys(use.names, name), **self.submodule_readers}
        self._readers = {**dict.fromkeys(use.names, name), **self._readers}
        self.steps.append(step)
        package.environment.update(use.changes)
        package.paths += [entry for entry in sys.path if entry not in step["path"]]
        for module in new_modules:
            self._owners.setdefault(top_of(module), package)
        # Installing or removing any package changes its folder.
        files = [*(origin_of(sys.modules.get(module)) for module in new_modules), *step["path"]]
        self._watch_files(file for file in files if file and is_in_package_folder(file))
        return package

    def hide(self, names: list[str]) -> None:
        """Takes the installed ones among these modules out of `sys.modules`. Their order decides how Python exits."""
        self._top_names = set(map(top_of, names))
        origins = {name: origin_of(sys.modules[name]) for name in names}
        installed = {top_of(name) for name, origin in origins.items() if origin and not is_standard(origin)}
        for name in names:
            if top_of(name) in installed and top_of(name) in self._owners:
                self._owners[top_of(name)].modules[name] = sys.modules.pop(name)

    def objection_to_start(self, changed_variables: Iterable[str]) -> str | None:
        for variable in sorted(changed_variables):
            if variable in self._readers or (self.steps and may_be_read_natively(variable)):
                reader = self._readers.get(variable, "a native library")
                return f"{variable} has changed, and {reader} reads it as it loads"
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

    def _watch_files(self, files: Iterable[str]) -> None:
        self._file_versions.update({file: _version_of(file) for file in files if file not in self._file_versions})
