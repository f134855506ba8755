"""Reads what PyTorch records of its collectives, so that the calls themselves cost nothing more.

Nearly all of this is private to PyTorch. Whatever a version lacks is left out.
"""

from __future__ import annotations

import json
import math
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType, ModuleType
    from typing import Any

    Call = dict[str, Any]

CALLS_KEPT = 16
NAME_LENGTH = 256
# Gloo's recorder and NCCL's.
DUMP_FUNCTIONS = ("_dump_fr_trace_json", "_dump_nccl_trace_json")
# Every rank must pass these the same amount of data.
SAME_SIZE_OPERATIONS = ("all_reduce", "broadcast", "reduce")
TYPE_NAMES = {"Float": "float32", "Double": "float64", "Half": "float16", "Long": "int64", "Int": "int32"}
TYPE_NAMES.update({"Short": "int16", "Char": "int8", "Byte": "uint8"})
PEER_ARGUMENTS = {"send": "dst", "recv": "src"}


class Collectives:
    def __init__(self) -> None:
        self._c10d: Any = None
        self._total = 0
        self._counts: dict[str, int] = {}

    @property
    def is_attached(self) -> bool:
        return self._c10d is not None

    def attach(self, c10d: ModuleType) -> None:
        self._c10d = c10d

    def is_initialized(self) -> bool:
        return self.is_attached and bool(self._c10d.is_initialized())

    def sample(self, main_frame: FrameType | None) -> tuple[int, bool, object]:
        """The calls so far, whether one seems unfinished, and a value that changes as any starts or ends. It is cheap."""
        statuses = [status for dump in self._dump(with_calls=False) for status in dump.get("pg_status", {}).values()]
        numbers = [(int(s["last_enqueued_collective"]), int(s["last_completed_collective"])) for s in statuses]
        counts = {name: _count_calls(group) for name, group in self._groups().items()}
        for name, count in counts.items():
            known = self._counts.get(name, 0)
            self._total += count - known if count >= known else count
        self._counts = counts
        unrecorded = self._unrecorded_call(main_frame)
        # The counters of a destroyed group stay in the recorder, and may have stopped one call short.
        is_behind = self.is_initialized() and any(enqueued > completed for enqueued, completed in numbers)
        is_waiting = unrecorded is not None or is_behind
        return self._total, is_waiting, (self._total, numbers, len(counts), unrecorded)

    def recent_calls(self, main_frame: FrameType | None) -> list[Call]:
        """Oldest first, with the last call of as many groups as fit. A full recorder takes a tenth of a second."""
        entries = [entry for dump in self._dump(with_calls=True) for entry in dump.get("entries", [])]
        entries = sorted((e for e in entries if not e.get("is_p2p")), key=lambda entry: entry["time_created_ns"])
        groups = self._groups()
        # A group that has made no call yet must still show that this rank belongs to it.
        calls = [_call(_group_label(name), 0, "new_group" if name != "0" else "init_process_group") for name in groups]
        # The recorder also keeps the calls of an earlier group that had the same name, and a lower id.
        ids = {entry["process_group"][0]: entry["pg_id"] for entry in entries}
        current = [e for e in entries if ids[e["process_group"][0]] == e["pg_id"]]
        calls += [_from_entry(entry) for entry in current if not groups or entry["process_group"][0] in groups]

        unrecorded = self._unrecorded_call(main_frame)
        if unrecorded is not None:
            if unrecorded["label"] == "new_group":
                # Every rank must make this call, so it stands where the default group's next would.
                unrecorded["sequence"] = 1 + max((call["sequence"] for call in calls if not call["group"]), default=0)
            calls = [unrecorded] if unrecorded["label"] == "init_process_group" else [*calls, unrecorded]
        elif groups and not any(call["isPending"] for call in calls) and _is_in_native_wait(main_frame):
            calls.append({"group": "", "label": "wait() on a send, receive or store", "ageMs": 0, "isPending": True})
        return _most_telling(calls)

    def _groups(self) -> dict[str, Any]:
        names = getattr(getattr(self._c10d, "_world", None), "pg_names", {})
        return {name: group for group, name in dict(names).items()}

    def _dump(self, with_calls: bool) -> list[dict[str, Any]]:
        native = sys.modules.get("torch._C._distributed_c10d") if self.is_attached else None
        dumps = []
        for name in DUMP_FUNCTIONS:
            try:
                dumps.append(json.loads(getattr(native, name)(with_calls, False)))
            except (AttributeError, TypeError, ValueError, RuntimeError):
                pass
        return dumps

    def _unrecorded_call(self, frame: FrameType | None) -> Call | None:
        """Setting up a group waits for every rank, and Gloo's send and recv for one. Only the stack shows them."""
        while frame is not None and self.is_attached:
            name = frame.f_code.co_name
            if frame.f_globals is vars(self._c10d):
                if name == "init_process_group":
                    return {**_call("", 0, name), "isPending": True}
                if name == "new_group":
                    return {**_call("", 0, name), "signature": name, "isPending": True}
                peer = frame.f_locals.get(PEER_ARGUMENTS[name]) if name in PEER_ARGUMENTS else None
                if isinstance(peer, int):
                    return {"group": "", "peer": peer, "label": name, "ageMs": 0, "isPending": True}
            frame = frame.f_back
        return None


def _is_in_native_wait(frame: FrameType | None) -> bool:
    """Gloo keeps no record of `isend` and `irecv`. Python's own `wait` methods would have a frame of their own."""
    if frame is None:
        return False
    try:
        with open(frame.f_code.co_filename, "rb") as source:
            return any(number == frame.f_lineno and b".wait(" in line for number, line in enumerate(source, 1))
    except OSError:
        return False


def _count_calls(group: Any) -> int:
    """Sends and receives count too, and the flight recorder need not be on."""
    try:
        return int(group._get_sequence_number_for_group())
    except (AttributeError, RuntimeError, ValueError):
        return 0


def _group_label(name: str) -> str:
    return "" if name == "0" else name[:NAME_LENGTH]


def _call(group: str, sequence: int, label: str) -> Call:
    return {"group": group, "sequence": sequence, "label": label[:NAME_LENGTH], "ageMs": 0, "isPending": False}


def _from_entry(entry: dict[str, Any]) -> Call:
    operation = label = entry["profiling_name"].split(":")[-1]
    if entry["input_sizes"] and entry.get("input_dtypes"):
        type_name = TYPE_NAMES.get(entry["input_dtypes"][0], entry["input_dtypes"][0].lower())
        label += f" with {sum(math.prod(shape) for shape in entry['input_sizes'])} {type_name} values"
    return {
        **_call(_group_label(entry["process_group"][0]), entry["collective_seq_id"], label),
        "signature": (label if operation in SAME_SIZE_OPERATIONS else operation)[:NAME_LENGTH],
        "ageMs": max(time.time() * 1000 - entry["time_created_ns"] / 1e6, 0),
        "isPending": not entry.get("retired", entry["state"] == "completed"),
    }


def _most_telling(calls: list[Call]) -> list[Call]:
    """With many calls in flight, the oldest unfinished one is where the trouble began."""
    newest_first = list(reversed(range(len(calls))))
    last_of_group = {calls[index]["group"]: index for index in range(len(calls)) if "sequence" in calls[index]}
    first_pending = [index for index, call in enumerate(calls) if call["isPending"]][:1]
    wanted = [*first_pending, *newest_first[:3], *sorted(last_of_group.values(), reverse=True), *newest_first]
    return [calls[index] for index in sorted(list(dict.fromkeys(wanted))[:CALLS_KEPT])]
