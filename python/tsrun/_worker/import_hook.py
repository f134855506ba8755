"""Runs code just after a module's own, before whoever imports it has seen it."""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from importlib.machinery import ModuleSpec
    from types import FrameType, ModuleType
    from typing import Any


def after_import(name: str, callback: Callable[[ModuleType], None]) -> None:
    if name in sys.modules:
        _call(callback, sys.modules[name])
    else:
        sys.meta_path.insert(0, _Finder(name, callback))


def is_importing(caller: FrameType) -> bool:
    """Whether the caller of a finder means to import, and does not only ask if a module exists."""
    return caller.f_back is not None and caller.f_back.f_code.co_name == "_find_and_load_unlocked"


def find_without(finder: object, name: str, path: Sequence[str] | None, target: ModuleType | None) -> ModuleSpec | None:
    others = (other for other in sys.meta_path if other is not finder and hasattr(other, "find_spec"))
    return next(filter(None, (other.find_spec(name, path, target) for other in others)), None)


def after_loading(spec: ModuleSpec, callback: Callable[[ModuleType], None]) -> None:
    """Only a loader that serves this module alone, as that of a file does, can be changed safely. Others are left."""
    loader: Any = spec.loader
    if getattr(loader, "name", None) != spec.name or not hasattr(loader, "__dict__"):
        return
    execute = loader.exec_module

    def execute_then_call(module: ModuleType) -> None:
        del loader.exec_module
        execute(module)
        _call(callback, module)

    loader.exec_module = execute_then_call


class _Finder:
    def __init__(self, name: str, callback: Callable[[ModuleType], None]) -> None:
        self._name: str | None = name
        self._callback = callback

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != self._name or not is_importing(sys._getframe(1)):
            return None
        self._name = None
        spec = find_without(self, name, path, target)
        if spec is not None:
            after_loading(spec, self._callback)
        return spec


def _call(callback: Callable[[ModuleType], None], module: ModuleType) -> None:
    try:
        callback(module)
    except Exception as error:  # noqa: BLE001
        print(f"tsrun: warning: cannot follow this version of {module.__name__}: {error!r}", file=sys.stderr)
