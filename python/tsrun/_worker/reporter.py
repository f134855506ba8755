"""The thread that tells the agent how this worker is doing, and answers its questions."""

from __future__ import annotations

import faulthandler
import math
import os
import signal
import sys

# By name, since a script may replace these in their modules, as gevent does.
from _thread import allocate_lock, get_ident, get_native_id, start_new_thread
from time import monotonic, sleep, thread_time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType

    from .channel import Channel, Message
    from .collectives import Collectives

SAMPLE_SECONDS = 0.25
# A rank that has waited this long may never speak again, so it says which call it is in.
LONG_WAIT_SECONDS = 1.0
# Reading the flight recorder unasked takes at most this share of the time.
DUMP_SHARE = 0.003
ANSWER_SECONDS = 30
STOP_SECONDS = 2
MAX_FRAMES = 200
MAX_METRIC_NAMES = 32
MAX_METRIC_NAME_LENGTH = 64


class Reporter:
    """The thread starts only with PyTorch or the first metric, so that a plain script stays free to fork."""

    def __init__(self, channel: Channel, collectives: Collectives) -> None:
        self.has_destroyed_group = False
        self._channel = channel
        self._collectives = collectives
        self._main_thread = get_ident()
        self._dump_fd: int | None = None
        self._is_started = False
        self._is_stopped = False
        self._working = allocate_lock()
        self._asking = allocate_lock()
        self._store_answers: list[bool] = []
        self._metric_names: set[str] = set()
        self._unsent_metrics: dict[str, float] = {}
        self._has_warned = False
        self._state: object = None
        self._changed_at = 0.0
        self._has_described_wait = False
        self._next_dump_at = 0.0

    def dump_on_signal(self, stack_file: str) -> bool:
        """For when the thread cannot answer, as while native code holds the interpreter's lock. SIGURG kills nothing."""
        try:
            self._dump_fd = os.open(stack_file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        except OSError:
            return False
        faulthandler.register(signal.SIGURG, self._dump_fd, all_threads=False)
        return True

    def start(self) -> None:
        if self._is_started or not self._channel.is_open:
            return
        self._is_started = True
        # Not a `threading.Thread`, which the script could find and try to join.
        start_new_thread(self._run, ())

    def stop(self) -> None:
        """A thread that is inside PyTorch when the interpreter shuts down aborts the process."""
        if self._is_started and self._channel.is_open:
            self._is_stopped = True
            self._working.acquire(timeout=STOP_SECONDS)
            self._send_metrics()

    def report_metrics(self, metrics: dict[str, float]) -> None:
        for name, value in metrics.items():
            if name in self._metric_names or self._admit_metric(name):
                self._unsent_metrics[name] = value
        self.start()

    def ask_for_store(self, must_open: bool) -> bool:
        """Whether an agent serves PyTorch's store, or is about to."""
        if not self._channel.is_open:
            return False
        with self._asking:
            self._store_answers.clear()
            # The agent must not hear afterwards that this rank has left, or it might close the store.
            is_locked = self._working.acquire(timeout=STOP_SECONDS)
            self.has_destroyed_group = False
            self._channel.send({"type": "storeWanted", "mustOpen": must_open})
            if is_locked:
                self._working.release()
            deadline = monotonic() + ANSWER_SECONDS
            while self._channel.is_open and not self._is_stopped and monotonic() < deadline:
                if self._store_answers:
                    return self._store_answers.pop()
                sleep(0.001)
        return False

    def _admit_metric(self, name: str) -> bool:
        """One name too many, hours into a job, is no reason to end it."""
        if len(self._metric_names) < MAX_METRIC_NAMES and 0 < len(name) <= MAX_METRIC_NAME_LENGTH:
            self._metric_names.add(name)
            return True
        if not self._has_warned:
            limits = f"a job may have {MAX_METRIC_NAMES} names, of 1 to {MAX_METRIC_NAME_LENGTH} characters"
            print(f"tsrun: dropping the metric {name[: 2 * MAX_METRIC_NAME_LENGTH]!r}: {limits}", file=sys.stderr)
        self._has_warned = True
        return False

    def _run(self) -> None:
        # This thread takes the signal for a dump, so that it does not cut a sleep of the main thread's short.
        signal.pthread_sigmask(signal.SIG_SETMASK, signal.valid_signals() - {signal.SIGURG})
        if self._dump_fd is not None:
            faulthandler.register(signal.SIGURG, self._dump_fd, all_threads=True)
        self._channel.send({"type": "pythonListening", "threadId": get_native_id()})
        while self._channel.is_open:
            messages = self._channel.receive(SAMPLE_SECONDS)
            with self._working:
                if self._is_stopped:
                    return
                self._send_metrics()
                self._store_answers.extend(message["isServed"] for message in messages if message["type"] == "store")
                try:
                    self._sample()
                    for message in messages:
                        if message["type"] == "question":
                            self._answer(message)
                except Exception:  # noqa: BLE001, S110
                    pass  # A PyTorch whose records we misread. The agent falls back on a signal for the stack.

    def _main_frame(self) -> FrameType | None:
        return sys._current_frames().get(self._main_thread)

    def _sample(self) -> None:
        count, is_waiting, state = self._collectives.sample(self._main_frame())
        has_left = self.has_destroyed_group and not is_waiting and not self._collectives.is_initialized()
        state, now = (state, has_left), monotonic()
        if state != self._state:
            if self._state is not None or count > 0 or is_waiting or has_left:
                self._channel.send(
                    {"type": "collectives", "count": count, "isWaiting": is_waiting, "hasLeft": has_left}
                )
            self._state, self._changed_at, self._has_described_wait = state, now, False
        elif is_waiting and not self._has_described_wait:
            if now >= max(self._changed_at + LONG_WAIT_SECONDS, self._next_dump_at):
                self._has_described_wait = True
                began = thread_time()
                self._channel.send({"type": "calls", "calls": self._collectives.recent_calls(self._main_frame())})
                self._next_dump_at = now + (thread_time() - began) / DUMP_SHARE

    def _answer(self, question: Message) -> None:
        frame = self._main_frame()
        if question["withCalls"]:
            self._channel.send({"type": "calls", "calls": self._collectives.recent_calls(frame)})
        frames: list[str] = []
        while frame is not None and len(frames) < MAX_FRAMES:
            frames.append(f"at {frame.f_code.co_name} ({frame.f_code.co_filename}:{frame.f_lineno})")
            frame = frame.f_back
        self._channel.send({"type": "answer", "question": question["question"], "frames": frames})

    def _send_metrics(self) -> None:
        # Taken one by one, since the script may report more meanwhile.
        metrics = [[name, _encode(self._unsent_metrics.pop(name))] for name in list(self._unsent_metrics)]
        if metrics:
            self._channel.send({"type": "metrics", "metrics": metrics})


def _encode(value: float) -> float | str:
    if math.isfinite(value):
        return value
    return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
