"""The commands of the pip package. Each becomes the Node program, so signals and exit codes need no forwarding."""

import os
import sys
from pathlib import Path
from typing import NoReturn

_RUNTIME = Path(__file__).resolve().parent / "_runtime"


def _become(command: str) -> NoReturn:
    node = _RUNTIME / "node"
    if not node.exists():
        sys.exit(f"{command}: this copy of the module has no launcher; install the tsrun-elastic wheel to get one")
    # Workers run in the environment that tsrun was installed into, whether or not it is activated.
    environment = {**os.environ, "TSRUN_DEFAULT_PYTHON": sys.executable}
    try:
        os.execve(node, [str(node), str(_RUNTIME / "dist" / f"{command}.js"), *sys.argv[1:]], environment)
    except OSError as error:
        sys.exit(f"{command}: cannot run {node}: {error.strerror}")


def tsrun() -> NoReturn:
    _become("tsrun")


def tsrunctl() -> NoReturn:
    _become("tsrunctl")
