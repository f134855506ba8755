"""The worker's end of its line to the agent: one JSON object a line, over an inherited socket."""

from __future__ import annotations

import _thread
import json
import os
import stat
from select import select

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Message = dict[str, Any]

SEND_TIMEOUT_SECONDS = 30
# A socket that is ready for writing takes this much without blocking.
WRITE_BYTES = 2048


class Channel:
    """Never raises: without an agent, or in a forked child, it is just not open."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._identity = _identity_of(fd)
        self._pid = os.getpid()
        self._send_lock = _thread.allocate_lock()
        self._unread = b""

    @property
    def is_open(self) -> bool:
        # The script may have closed the descriptor, and its number may since have gone to something else.
        return self._identity is not None and os.getpid() == self._pid and _identity_of(self._fd) == self._identity

    def send(self, message: Message) -> None:
        if not self.is_open or not self._send_lock.acquire(timeout=SEND_TIMEOUT_SECONDS):
            return
        try:
            unsent = json.dumps(message).encode() + b"\n"
            while unsent:
                if not select([], [self._fd], [], SEND_TIMEOUT_SECONDS)[1]:
                    raise TimeoutError
                unsent = unsent[os.write(self._fd, unsent[:WRITE_BYTES]) :]
        except (OSError, ValueError):
            self._identity = None
        finally:
            self._send_lock.release()

    def receive(self, timeout: float) -> list[Message]:
        """Waits for at most `timeout` seconds. Only one thread may call it."""
        try:
            if not self.is_open or not select([self._fd], [], [], timeout)[0] or not self.is_open:
                return []
            chunk = os.read(self._fd, 1 << 20)
            if not chunk:
                raise EOFError
            *lines, self._unread = (self._unread + chunk).split(b"\n")
            return [json.loads(line) for line in lines]
        except (OSError, EOFError, ValueError):
            self._identity = None
            return []


def _identity_of(fd: int) -> tuple[int, int] | None:
    try:
        status = os.fstat(fd)
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISSOCK(status.st_mode) else None
