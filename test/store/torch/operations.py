"""Runs each operation through PyTorch's client, against the port given and against PyTorch's own server."""

import json
import sys
import threading
import time
from datetime import timedelta

from torch.distributed import PrefixStore, TCPStore

SHORT = timedelta(milliseconds=100)


def in_background(action):
    results = []
    thread = threading.Thread(target=lambda: results.append(action()))
    thread.start()
    return lambda: thread.join() or results[0]


def woken_by(write):
    def case(store):
        waiter = store.clone()
        finish = in_background(lambda: waiter.get("key"))
        write(store)
        return finish()

    return case


def timed_out(store, action):
    """The error's class, and proof that the client is still usable."""
    store.set_timeout(SHORT)
    try:
        action()
    except Exception as error:  # noqa: BLE001
        return [type(error).__name__, store.add("after", 1)]


def two_consumers(store):
    consumers = [
        in_background(lambda client=client: client.queue_pop("q")) for client in (store.clone(), store.clone())
    ]
    for item in "ab":
        time.sleep(0.1)  # So that both are likely to be waiting. The result is the same if they are not.
        store.queue_push("q", item)
    return sorted(finish() for finish in consumers)


def barrier(store):
    other = store.clone()
    finish = in_background(lambda: other.barrier("b", 2))
    return [store.barrier("b", 2), finish(), store.get("b")]


LARGE = bytes(range(256)) * 32768
CASES = {
    "set and get": lambda s: [s.set("k", "a"), s.get("k"), s.set("k", ""), s.get("k")],
    "a value of 8 MiB": lambda s: [s.set("k", LARGE), s.get("k") == LARGE],
    "keys beyond ASCII": lambda s: [s.set("ключ", "1"), s.get("ключ"), s.list_keys()],
    "add": lambda s: [s.add("n", 0), s.get("n"), s.add("n", -5), s.add("n", 2**62), s.set("m", "7"), s.add("m", 1)],
    "compare_set, missing": lambda s: [s.compare_set("k", "x", "y"), s.check(["k"]), s.compare_set("k", "", "y")],
    "compare_set, present": lambda s: [s.set("k", "a"), s.compare_set("k", "b", "c"), s.compare_set("k", "a", "d")],
    "append": lambda s: [s.append("k", "a"), s.append("k", "b"), s.get("k")],
    "multi_set and multi_get": lambda s: [s.multi_set(["a", "b"], ["1", "2"]), s.multi_get(["b", "a", "b"])],
    "check": lambda s: [s.check([]), s.set("a", "1"), s.check(["a"]), s.check(["a", "b"])],
    "delete_key": lambda s: [s.set("a", "1"), s.delete_key("a"), s.delete_key("a"), s.check(["a"])],
    "num_keys": lambda s: [n := s.num_keys(), s.set("a", "1"), s.queue_push("q", "1"), s.num_keys() - n],
    "list_keys": lambda s: [s.multi_set(["b", "a"], ["1", "2"]), sorted(s.list_keys())],
    "wait": lambda s: [s.multi_set(["a", "b"], ["1", "2"]), s.wait(["a", "b", "a"])],
    "woken by set": woken_by(lambda s: s.set("key", "1")),
    "woken by add": woken_by(lambda s: s.add("key", 2)),
    "woken by append": woken_by(lambda s: s.append("key", "3")),
    "woken by compare_set": woken_by(lambda s: s.compare_set("key", "", "4")),
    "queues": lambda s: (
        [s.queue_push("q", "a"), s.queue_push("q", "b"), s.queue_len("q"), s.check(["q"])]
        + [s.queue_pop("q"), s.queue_pop("q"), s.queue_len("q"), s.check(["q"])]
    ),
    "an empty queue": lambda s: timed_out(s, lambda: s.queue_pop("q", block=False)),
    "two consumers of a queue": two_consumers,
    "barrier": barrier,
    "get times out": lambda s: timed_out(s, lambda: s.get("absent")),
    "wait times out": lambda s: timed_out(s, lambda: s.wait(["absent"], SHORT)),
    "queue_pop times out": lambda s: timed_out(s, lambda: s.queue_pop("q")),
    "barrier times out": lambda s: timed_out(s, lambda: s.barrier("lonely", 2, SHORT)),
}


def run_cases(port):
    results = {}
    for name, case in CASES.items():
        store = TCPStore("127.0.0.1", port, timeout=timedelta(seconds=30))
        # A PrefixStore would make its barrier out of other operations.
        results[name] = repr(case(store if name.startswith("barrier") else PrefixStore(name, store)))
    return results


reference = TCPStore("127.0.0.1", 0, is_master=True)
print(json.dumps({"ours": run_cases(int(sys.argv[1])), "theirs": run_cases(reference.port)}))
