"""Python imports this as it starts, because the agent put this folder on PYTHONPATH.

It undoes that, runs the `sitecustomize` that it displaced, and starts `_worker`. A wrapper script may start any
Python at all, so every version must be able to parse this file, and its types are in comments.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable  # noqa: F401

_HERE = os.path.dirname(os.path.abspath(__file__))
_PACKAGE = os.path.dirname(_HERE)
_WORKER_MODULE = "_tsrun_worker"


def _restore_paths():
    # type: () -> None
    entries = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    original = os.environ.pop("TSRUN_PYTHONPATH", None)
    # Without us, a wrapper's PYTHONPATH=$PYTHONPATH:lib would have had an empty entry, which means this folder.
    leaves_gap = not original and len(entries) > 1
    place = sys.path.index(_HERE) if _HERE in sys.path else len(sys.path)
    sys.path[place : place + 1] = [os.getcwd()] if leaves_gap else []
    sys.path_importer_cache.pop(_HERE, None)
    kept = ["" if entry == _HERE else entry for entry in entries if leaves_gap or entry != _HERE]
    if kept or original is not None:
        os.environ["PYTHONPATH"] = os.pathsep.join(kept)
    else:
        del os.environ["PYTHONPATH"]


def _load_worker(launch_environment):
    # type: (dict[str, str]) -> Any
    """Our imports see only the standard library, and are then forgotten, as the script may have its own `json.py`."""
    known, path = set(sys.modules), sys.path[:]
    standard = os.path.dirname(os.__file__)
    sys.path[:] = [entry for entry in path if entry.startswith(standard) or entry.endswith(("lib-dynload", ".zip"))]
    try:
        # importlib.util would do this in fewer lines, but in some versions it loads `typing` or `threading`.
        from importlib.machinery import ModuleSpec, SourceFileLoader

        folder = os.path.join(_PACKAGE, "_worker")
        loader = SourceFileLoader(_WORKER_MODULE, os.path.join(folder, "__init__.py"))
        worker = sys.modules[_WORKER_MODULE] = type(sys)(_WORKER_MODULE)
        worker.__spec__, worker.__path__ = ModuleSpec(_WORKER_MODULE, loader, is_package=True), [folder]
        loader.exec_module(worker)
        return worker.Startup(launch_environment)
    finally:
        # On the path, and not only in sys.modules, so that `import tsrun` works in a DataLoader's processes too.
        sys.path[:] = path + [os.path.dirname(_PACKAGE)]
        for name in set(sys.modules) - known - set(sys.builtin_module_names):
            if not name.startswith((_WORKER_MODULE, "importlib", "encodings")):
                del sys.modules[name]


def _attempt(action, is_standby):
    # type: (Callable[[], Any], bool) -> Any
    try:
        return action()
    except Exception as error:  # noqa: BLE001
        sys.modules.pop(_WORKER_MODULE, None)
        sys.stderr.write("tsrun: warning: cannot monitor this worker: " + repr(error) + "\n")
        if is_standby:
            os._exit(1)  # It must never run the script unasked.


def _run():
    # type: () -> None
    launch_environment = dict(os.environ)
    is_standby = os.environ.pop("TSRUN_PYTHON_STANDBY", None) is not None
    is_wanted = os.environ.pop("TSRUN_PYTHON_SETTINGS", None) is not None and sys.version_info >= (3, 9)
    _restore_paths()
    _keep_alive = sys.modules.pop("sitecustomize")
    startup = _attempt(lambda: _load_worker(launch_environment), is_standby) if is_wanted else None
    # If the user has no `sitecustomize`, the ImportError tells `site` just that.
    if startup is None:
        __import__("sitecustomize")
        return
    try:
        startup.import_users_sitecustomize()
    finally:
        _attempt(startup.start, is_standby)


_run()
