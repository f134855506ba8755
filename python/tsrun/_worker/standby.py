"""For --warm-restart: a process that was started like a worker, and imports packages until it is given a rank.

It is no fork, so it shares no random state with another rank, and CUDA's limit on forking does not touch it.
"""

from __future__ import annotations

import importlib
import os
import sys
import time

from .handover import Handover
from .import_effects import RANDOM_STATE, EnvironmentUse, holds_gpu, may_be_read_natively, shared_state
from .import_recorder import changes_between, describe_setup, is_in_package_folder, is_standard, set_variables
from .preloaded import Preloaded, origin_of, top_of
from .pth_files import environment_at_launch

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NoReturn

    from .channel import Channel, Message
    from .import_recorder import Step

# Only the start-up code reads these, and it has removed them.
STARTUP_VARIABLES = ("PYTHONPATH", "TSRUN_PYTHONPATH", "TSRUN_PYTHON_SETTINGS", "TSRUN_PYTHON_STANDBY")
CHANGE_AT_EVERY_RESTART = {"TORCHELASTIC_RESTART_COUNT", "TORCHELASTIC_ERROR_FILE", "TSRUN_GENERATION", "MASTER_PORT"}


class Standby:
    def __init__(self, channel: Channel, launch_environment: dict[str, str]) -> None:
        """The settings in `launch_environment` are brought up to date when the rank is given."""
        self._channel = channel
        self._launch_environment = launch_environment
        # A cold start runs the `.pth` files again, so it must not inherit what they set.
        self._cold_environment = environment_at_launch() or dict(launch_environment)
        self._start_folder = os.getcwd()
        self._start_environment: dict[str, str] = {}
        self._arguments: list[str] = []
        self._preloaded = Preloaded()
        # Whether the last import already went too far.
        self._is_spoiled = False

    def import_users_sitecustomize(self) -> None:
        self._preloaded.add_pth_files()
        use = EnvironmentUse()
        try:
            with use:
                __import__("sitecustomize")
        finally:
            self._preloaded.add_startup(use.names)

    def wait_for_rank(self) -> Handover:
        """Returns when the script is to run here. If it must not, this process becomes a fresh interpreter."""
        self._start_environment, start_path, start_modules = dict(os.environ), sys.path[:], set(sys.modules)
        assignment = self._preload_until_assigned()
        updated = {**self._cold_environment, **assignment["set"]}
        for name in [*assignment["unset"], "TSRUN_PYTHON_STANDBY"]:
            updated.pop(name, None)
        changes = changes_between(self._cold_environment, updated)
        changes = {name: value for name, value in changes.items() if name not in STARTUP_VARIABLES}
        self._cold_environment = updated
        self._launch_environment.update(updated)

        preloaded = self._preloaded
        if self._is_spoiled:
            self._start_cold(str(preloaded.obstacle))
        preloaded.hide([name for name in list(sys.modules) if name not in start_modules])
        objection = preloaded.objection_to_start(changes)
        if objection is not None:
            self._start_cold(objection)
        set_variables(changes_between(dict(os.environ), self._start_environment))
        set_variables(changes)
        sys.path[:] = start_path
        return Handover(preloaded, self._channel, self._start_cold)

    def _preload_until_assigned(self) -> Message:
        steps: list[Step] = []
        is_announced = True
        while self._channel.is_open:
            for message in self._channel.receive(0 if steps or not is_announced else 60):
                if message["type"] == "preload":
                    self._arguments = message["arguments"]
                    self._preloaded.expected_writes.update(s["variable"] for s in message["steps"] if "variable" in s)
                    steps += [step for step in message["steps"] if "module" in step]
                    is_announced = False
                elif message["type"] == "assignRank":
                    return message
            if steps:
                self._take_step(steps.pop(0))
            elif not is_announced:
                is_announced = True
                self._channel.send(
                    {"type": "preloaded", "packages": self._preloaded.names, "obstacle": self._preloaded.obstacle}
                )
        os._exit(1)  # The agent is gone.

    def _take_step(self, step: Step) -> None:
        name = step["module"]
        if self._preloaded.obstacle is not None or name in sys.modules:
            return
        sys.path[:] = step["path"]
        if not _is_installed(name):
            return
        if "obstacle" in step:
            self._preloaded.obstacle = step["obstacle"]
            return
        if not self._preloaded.packages:
            if step["unrepeatable"]:
                self._preloaded.obstacle = f"the script {step['unrepeatable']} before it imports {name}"
                return
            set_variables(step["environment"])
        # What the script had changed by this import, beyond what we have.
        ours = changes_between(self._start_environment, dict(os.environ))
        missing = {key for key, value in step["environment"].items() if key not in ours or ours[key] != value}
        setup = describe_setup()
        differences = [*filter(may_be_read_natively, sorted(missing))]
        differences += [what for what, value in step["setup"].items() if setup[what] != value]
        if differences:
            self._preloaded.obstacle = f"the script changes {differences[0]} before it imports {name}"
            return
        self._preloaded.obstacle = self._import(step, missing)
        if self._preloaded.obstacle is not None:
            self._is_spoiled = True
            self._channel.send({"type": "preloadSpoiled", "module": name, "obstacle": self._preloaded.obstacle})

    def _import(self, step: Step, missing: set[str]) -> str | None:
        """Says why the import should not have been made ahead, if so."""
        name = step["module"]
        state, known, began, use = shared_state(), set(sys.modules), time.time(), EnvironmentUse()
        main = vars(sys.modules["__main__"])
        # Some packages take a `__main__` without a file for an interactive session.
        main["__file__"] = os.path.abspath(sys.argv[0])
        try:
            with use:
                importlib.import_module(name)
        except BaseException as error:  # noqa: BLE001
            return f"importing {name} fails ahead of the script: {error!r}"
        finally:
            del main["__file__"]
        new_modules = set(sys.modules) - known
        package = self._preloaded.add(step, use, new_modules)

        for variable in sorted(use.names & CHANGE_AT_EVERY_RESTART):
            return f"importing {name} reads {variable}, which changes at every restart"
        for variable in sorted(use.names & missing):
            return f"the script sets {variable} before it imports {name}, which reads it"
        for module in sorted(new_modules):
            if _is_users_file(origin_of(sys.modules.get(module)), began):
                return f"importing {name} also imports {module}, which is not an installed package"
        for what in (what for what, value in shared_state().items() if state.get(what, value) != value):
            if what != RANDOM_STATE or step["usesRandom"]:
                return f"importing {name} changes {what}"
            package.has_used_random = True
        return f"importing {name} takes GPU memory" if holds_gpu() else None

    def _start_cold(self, why: str) -> NoReturn:
        self._channel.send({"type": "coldStart", "why": why})
        os.chdir(self._start_folder)
        arguments = getattr(sys, "orig_argv", None) or [sys.executable, *self._arguments]
        os.execve(sys.executable, arguments, self._cold_environment)


def _is_installed(name: str) -> bool:
    import importlib.util  # Not before the start-up code has forgotten its own imports, since this one stays.

    try:
        spec = importlib.util.find_spec(top_of(name))
    except (ImportError, ValueError):
        return False
    if spec is None:
        return False
    places = [spec.origin] if spec.has_location and spec.origin else list(spec.submodule_search_locations or [])
    return bool(places) and all(map(is_in_package_folder, places))


def _is_users_file(path: str | None, import_began: float) -> bool:
    """Some packages write a module as they load, and import that."""
    if path is None or is_in_package_folder(path) or is_standard(path):
        return False
    return os.path.exists(path) and os.path.getmtime(path) < import_began - 0.05
