"""Has the agent of node 0 serve the job's TCPStore, so that the store outlives rank 0.

The agent binds MASTER_PORT only when a worker makes a TCPStore there. Until then the port is free for a program
that wants it for something else, which is why TORCHELASTIC_USE_AGENT_STORE cannot be used.
"""

from __future__ import annotations

import functools
import os
import re
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .reporter import Reporter

# Earlier versions speak another protocol.
OLDEST_TORCH = (2, 2)
# TCPStore's parameters, in order.
PARAMETERS = ("host_name", "port", "world_size", "is_master", "timeout", "wait_for_workers", "multi_tenant")
# PyTorch backs off for about half a second from a port that is not open yet, so we watch for it, for this long.
WATCH_PORT_SECONDS = 5.0


class StoreRedirect:
    def __init__(self, reporter: Reporter) -> None:
        self.was_used = False
        self._reporter = reporter
        self._master = ("", 0)
        self._launcher = ("", 0)
        self._jobs_world_size = 0
        self._may_ask_agent = False
        # That of the default group, and how many default groups of each size this process has destroyed.
        self._world_size: int | None = None
        self._destroyed: dict[int | None, int] = {}

    def configure(self, settings: dict[str, Any], is_agents_child: bool) -> None:
        """The addresses are the agent's own, whatever a wrapper or the script does to the environment."""
        self._master, self._launcher = (
            (settings[key]["host"], settings[key]["port"]) for key in ("master", "launcher")
        )
        self._jobs_world_size = settings["worldSize"]
        # A wrapper may run several programs, at once or in turn, and each must find the store empty.
        self._may_ask_agent = is_agents_child

    def attach(self, c10d: Any) -> None:
        native: Any = sys.modules["torch._C._distributed_c10d"]
        version = tuple(map(int, re.findall(r"\d+", str(sys.modules["torch.version"].__version__))[:2]))
        native.TCPStore.__init__ = self._wrap_constructor(native.TCPStore.__init__, version >= OLDEST_TORCH)
        rendezvous: Any = sys.modules.get("torch.distributed.rendezvous")
        if hasattr(rendezvous, "_create_c10d_store"):
            rendezvous._create_c10d_store = self._wrap_rendezvous(rendezvous._create_c10d_store, native.PrefixStore)
            c10d.destroy_process_group = self._wrap_destroy(c10d.destroy_process_group, c10d.is_initialized)

    def _is_jobs_address(self, host: object, port: object) -> bool:
        """A script may meet at MASTER_PORT, or at the launcher's own address, as it can under torchrun."""
        if not isinstance(host, str):
            return False
        hosts = [own_host for own_host, own_port in (self._master, self._launcher) if port == own_port]
        return bool(hosts) and any(_is_same_host(host, other) for other in [*hosts, self._master[0]])

    def _wrap_constructor(self, construct: Callable[..., None], can_be_served: bool) -> Callable[..., None]:
        @functools.wraps(construct)
        def __init__(store: object, *args: Any, **kwargs: Any) -> None:
            self.was_used = True
            given = {**dict(zip(PARAMETERS, args)), **kwargs}
            is_plain = len(given) == len(args) + len(kwargs) and given.get("master_listen_fd") is None
            if not is_plain or not self._is_jobs_address(given.get("host_name"), given.get("port")):
                return construct(store, *args, **kwargs)
            given["host_name"], given["port"] = self._master
            # In init_process_group it is rank 0's to decide, since that rank may be running without this module.
            has_master = sys._getframe(1).f_code.co_name == "_create_c10d_store"
            has_master = has_master and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
            must_open = bool(given.get("is_master")) or not has_master
            if can_be_served and self._may_ask_agent and self._reporter.ask_for_store(must_open):
                given["is_master"] = False
                _wait_for_port(self._master, given.get("timeout"))
            return construct(store, **given)

        return __init__

    def _wrap_rendezvous(self, create: Callable[..., Any], prefix_store: Callable[..., Any]) -> Callable[..., Any]:
        """A group that is set up a second time uses the same keys again, and must not find the first one's values."""

        @functools.wraps(create)
        def create_store(hostname: str, port: int, rank: int, world_size: int, *args: Any, **kwargs: Any) -> Any:
            store = create(hostname, port, rank, world_size, *args, **kwargs)
            if not self._is_jobs_address(hostname, port):
                return store
            self._world_size = world_size
            earlier = self._destroyed.get(world_size, 0)
            if earlier == 0 and world_size == self._jobs_world_size:
                return store
            return prefix_store(f"world-{world_size}-{earlier}", store)

        return create_store

    def _wrap_destroy(self, destroy: Callable[..., Any], is_initialized: Callable[[], bool]) -> Callable[..., Any]:
        @functools.wraps(destroy)
        def destroy_process_group(*args: Any, **kwargs: Any) -> Any:
            result = destroy(*args, **kwargs)
            if not is_initialized():
                self._destroyed[self._world_size] = self._destroyed.get(self._world_size, 0) + 1
                self._world_size = None
                # A script that cleans up after an error has not left of its own accord.
                errors = (sys.exc_info()[1], getattr(sys, "last_value", None))
                self._reporter.has_destroyed_group = not any(isinstance(error, Exception) for error in errors)
            return result

        return destroy_process_group


def _is_same_host(first: str, second: str) -> bool:
    return first == second or bool(_addresses_of(first) & _addresses_of(second))


def _addresses_of(host: str) -> set[str]:
    """All of this machine's own addresses count as one."""
    import socket  # PyTorch has loaded it by now.

    addresses = set()
    try:
        found = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        found = []
    for family, _, _, _, address in found:
        try:
            with socket.socket(family) as probe:
                probe.bind(address)
            addresses.add("local")
        except OSError:
            addresses.add(str(address[0]))
    return addresses


def _wait_for_port(address: tuple[str, int], timeout: Any) -> None:
    import socket

    limit = (
        min(WATCH_PORT_SECONDS, timeout.total_seconds()) if hasattr(timeout, "total_seconds") else WATCH_PORT_SECONDS
    )
    began = time.monotonic()
    while (waited := time.monotonic() - began) < limit:
        try:
            socket.create_connection(address, limit - waited).close()
            return
        except OSError:
            time.sleep(0.005 + waited / 10)
