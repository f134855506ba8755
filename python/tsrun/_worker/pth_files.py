"""For --warm-restart: `.pth` files run before our start-up code, so a standby can only look back at what they did."""

from __future__ import annotations

import os
import re
import sys

from .import_recorder import is_in_package_folder


def environment_at_launch() -> dict[str, str] | None:
    """The environment before any `.pth` file changed it, where the system can tell."""
    try:
        with open("/proc/self/environ", "rb") as file:
            entries = os.fsdecode(file.read()).split("\0")
    except OSError:
        return None
    environment = dict(entry.split("=", 1) for entry in entries if "=" in entry[1:])
    # Setting the process's title overwrites that memory.
    return environment if "TSRUN_PYTHON_SETTINGS" in environment else None


def package_folders() -> list[str]:
    return [entry for entry in sys.path if is_in_package_folder(entry) and os.path.isdir(entry)]


def pth_files() -> list[str]:
    paths = (os.path.join(folder, name) for folder in package_folders() for name in _names_in(folder))
    return [path for path in paths if path.endswith(".pth")]


def absent_entries(pth_file: str) -> list[str]:
    """The folders that the file would have put on `sys.path`, had they existed."""
    lines = (line.rstrip() for line in _text_of(pth_file).splitlines() if not line.startswith(("#", "import ")))
    paths = (os.path.join(os.path.dirname(pth_file), line) for line in lines)
    return [path for path in paths if not os.path.exists(path)]


def variables_named_in(path: str) -> list[str]:
    """Every string in the source that could be the name of a variable."""
    return re.findall(r"""["']([A-Z][A-Z0-9_]*)["']""", _text_of(path))


def _names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _text_of(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""
