"""The C code that collects a batch's events, against plain lists."""

import enum
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest

from bmhstream import InputError, SketchStore, StoreError, StreamingSketch, WeightError
from bmhstream.columns import MAX_KEY_BYTES, element_id
from bmhstream.params import Params
from bmhstream.store.changes import Changes, PendingChanges


class Text(str):
    __slots__ = ()


class Number(enum.IntEnum):
    SEVEN = 7


@pytest.fixture
def store(tmp_path):
    with SketchStore(tmp_path / "store", size=8, repeats="sum") as store:
        yield store


def events_of(changes):
    keys = [changes.keys[code] for code in changes.codes]
    return list(zip(keys, changes.ids.tolist(), changes.weights.tolist(), strict=True))


@pytest.mark.parametrize("count", [0, 1, 16, 17, 5000])
@pytest.mark.parametrize("timed", [False, True])
def test_the_columns_hold_what_was_added(count, timed):
    events = [(f"key {i % 101}", 2**64 - 1 - i, i / 4) for i in range(count)]
    pending = PendingChanges(Params(), timed)
    for number, event in enumerate(events):
        if number % 2 or not pending.try_add(*event):
            pending.add(*event, -number)
    changes = pending.changes()
    assert events_of(changes) == events
    assert changes.keys == list(dict.fromkeys(key for key, _, _ in events))
    if timed:
        assert changes.steps.tolist() == [-number for number in range(count)]
    assert not pending.try_add("key", 1, 1.0)


def test_events_columns_and_sketches_share_their_keys():
    pending, sketch = PendingChanges(Params()), StreamingSketch()
    sketch.update(range(100), range(1, 101))
    assert pending.try_add("a", 1, 2)
    ids = np.array([3, 4], np.uint64)
    pending.extend(Changes([Text("b"), "a"], np.array([1, 0]), ids, np.array([5.0, 6.0]), {}))
    pending.merge("b", sketch._snapshot())
    changes = pending.changes()
    assert changes.keys == ["a", "b"]
    merged = [("b", i, i + 1) for i in range(100)]
    assert events_of(changes) == [("a", 3, 5), ("b", 4, 6), ("a", 1, 2), *merged]


def test_add_takes_every_kind_of_key(store):
    longest = "é" * (MAX_KEY_BYTES // 2)
    keys = ["7", 7, np.int8(7), b"7", Text("7"), Number.SEVEN, -(2**63), 2**70, longest, "a\0b"]
    with store.batch() as batch:
        for key in keys:
            batch.add(key, "x")
        batch.add(element="x", key="7", weight=np.float32(0.5), time=None)
    totals = {key: sketch._snapshot().weights.tolist() for key, sketch in store.items()}
    assert totals == {"7": [6.5], str(-(2**63)): [1], str(2**70): [1], longest: [1], "a\0b": [1]}
    assert store["7"]._snapshot().ids.tolist() == [element_id("x")]


@pytest.mark.parametrize(
    ("event", "error", "message"),
    [
        (("", "x"), InputError, "must not be empty"),
        (("é" * (MAX_KEY_BYTES // 2) + "a", "x"), InputError, "the limit is"),
        (("\ud800", "x"), InputError, "not valid Unicode"),
        ((True, "x"), TypeError, "a key must be text"),
        ((1.0, "x"), TypeError, "a key must be text"),
        (("a", "\ud800"), InputError, "not valid Unicode"),
        (("a", None), TypeError, "an element must be text"),
        (("a", "x", None), TypeError, "a weight must be a number"),
        (("a", "x", 3.5e38), WeightError, "a weight must be from"),
        (("a", "x", 10**400), WeightError, "a weight must be from"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_refused_event_leaves_no_key(store, event, error, message):
    with store.batch() as batch, pytest.raises(error, match=message):
        batch.add(*event)
    assert len(store) == 0


def test_an_add_that_returns_in_another_thread_is_committed(store):
    def add_until_the_end(key):
        with suppress(StoreError):
            while True:
                batch.add(key, "x")
                returned[key] += 1
                if returned[key] == 1:
                    begun.release()

    # The keys that are bytes take the slow path, under the batch's lock.
    returned, begun = dict.fromkeys(["a", "b", b"c"], 0), threading.Semaphore(0)
    threads = [threading.Thread(target=add_until_the_end, args=[key]) for key in returned]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with store.batch() as batch:
            for thread in threads:
                thread.start()
            for _ in threads:
                assert begun.acquire(timeout=60)
        for thread in threads:
            thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert {key: store[key]._snapshot().weights.sum() for key in returned} == returned
