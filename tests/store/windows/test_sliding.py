"""A windowed store against a fresh one that is given just the window's events."""

import os
import signal
from itertools import pairwise

import numpy as np
import pytest

from bmhstream import SketchStore, StreamingSketch
from bmhstream.store import writing
from bmhstream.store.database.values import Table
from bmhstream.store.windows.spans import load_window_state
from tests.store.helpers import sketch_of, start_python
from tests.store.windows.helpers import (
    DAY,
    SIZE,
    assert_as_fresh,
    day,
    feed,
    in_window,
    put,
    timed_events,
)


@pytest.mark.parametrize(
    ("disorder", "batches", "is_tight", "has_index"),
    [
        pytest.param(0, 14, False, True, marks=pytest.mark.long),
        pytest.param(3, 25, True, False, marks=pytest.mark.long),
        (100, 6, True, True),
        (0, 1, False, False),
    ],
)
def test_any_order_and_batching(request, store, disorder, batches, is_tight, has_index):
    if is_tight:
        request.getfixturevalue("tight_bounds")
    if has_index:
        store.build_index(0.3)
    random = np.random.default_rng(batches)
    events = timed_events(disorder, 1500, days=16, first=-8)
    events.sort(key=lambda event: event[3] + disorder * DAY * random.random())
    cuts = [0, *sorted(random.choice(np.arange(1, 1500), batches - 1, replace=False)), 1500]
    for start, stop in pairwise(cuts):
        batch = feed(store, events[start:stop])
        newest = max(time // DAY for *_, time in events[:stop])
        assert batch.late == stop - start - len(in_window(events[start:stop], 5, newest))
        assert_as_fresh(store, in_window(events[:stop], 5))
    for newest in (9, 11, 12):
        before = len(store)
        assert store.advance(day(newest)) == before - len(store)
        assert_as_fresh(store, in_window(events, 5, newest))
    assert not store


@pytest.mark.long
def test_deleted_keys_do_not_come_back_with_their_slots(store, tight_bounds):
    random, kept = np.random.default_rng(0), []
    events = timed_events(1, 900, days=15, keys=8)
    for start in range(0, 900, 30):
        feed(store, events[start : start + 30])
        kept += events[start : start + 30]
        doomed = random.choice(list(store), 2, replace=False).tolist()
        if start % 60:
            store.delete(doomed)
        else:
            with store.batch() as batch:
                for key in doomed:
                    batch.discard(key)
                batch.add(doomed[0], 1, 2.0, time=day(kept[-1][3] // DAY - 1))
        newest = kept[-1][3] // DAY
        kept = [event for event in kept if event[0] not in doomed]
        kept += [] if start % 60 else [(doomed[0], 1, 2.0, (newest - 1) * DAY)]
        assert_as_fresh(store, in_window(kept, 5, newest))


def test_the_edges_of_the_window_before_1970(store):
    events = [("a", 1, 1.0, -6 * DAY - 1), ("b", 1, 1.0, -6 * DAY), ("c", 1, 1.0, -DAY - 1)]
    assert feed(store, events).late == 1
    assert list(store) == ["b", "c"]
    assert store.info()["window_start"] == "1969-12-26T00:00:00Z"
    assert store.info()["window_end"] == "1969-12-31T00:00:00Z"
    assert store.advance(day(-1)) == 1
    assert list(store) == ["c"]


def test_an_event_without_weight_keeps_an_empty_key_for_its_time(store):
    put(store, "a", 1, 0)
    put(store, "a", 2, 2, weight=0.0)
    store.advance(day(6))
    assert list(store) == ["a"] and not store["a"]
    store.advance(day(7))
    assert not store


def test_a_key_that_shrinks_holds_its_elements_again(store):
    many, few = [("a", n, 1.0, 0) for n in range(200)], [("a", 1, 2.0, DAY), ("b", 1, 3.0, DAY)]
    feed(store, many + few)
    store.advance(day(5))
    assert_as_fresh(store, few)
    assert store.similar("a", refine=True)[0][:2] == ("b", 2 / 3)


def test_a_large_part_of_weights_below_the_grid(new_store):
    store = new_store(grid="binary")
    events = [("a", 0, 1.0, 0)] + [("a", n, 0.5, DAY) for n in range(3 * SIZE)]
    feed(store, events)
    store.advance(day(5))
    assert_as_fresh(store, events[1:])


def test_a_merged_sketch_expires_as_one_event(store, repeats):
    bags = [dict.fromkeys(range(start, start + 500), 1.5) for start in (0, 300, 600)]
    sketches = [sketch_of(bag, size=SIZE, repeats=repeats) for bag in bags]
    with store.batch() as batch:
        for number, sketch in zip((0, 3, 5), sketches, strict=True):
            batch.merge("a", sketch, time=day(number))
        batch.merge("empty", StreamingSketch(size=SIZE, repeats=repeats), time=day(3))
    assert batch.late == 1 and list(store) == ["a", "empty"]
    sketches[1].merge(sketches[2])
    assert store["a"] == sketches[1]
    store.advance(day(8))
    assert dict(store) == {"a": sketches[2]} and store.check()


def test_an_expired_element_is_no_repeat(store):
    put(store, "a", 1, 0)
    put(store, "a", 2, 1)
    assert put(store, "a", 1, 5).repeated == 0
    assert put(store, "a", 1, 6).repeated == 1


def test_a_cleared_store_takes_any_time_again(store):
    feed(store, timed_events(0, 300, days=9, first=100))
    store.clear()
    assert not store and store.info()["window_end"] is None
    events = timed_events(1, 300, days=9)
    feed(store, events)
    assert_as_fresh(store, in_window(events, 5))


def test_advancing_touches_only_the_keys_that_lose_events(new_store, monkeypatch):
    store = new_store(window="30d", step="1s")
    feed(store, [("old", 1, 1.0, 0), ("both", 1, 1.0, 0)])
    feed(store, [(key, 2, 1.0, 20 * DAY) for key in ("both", *map(str, range(2000)))])
    store.advance(day(21))
    reads, rebuilt, get, replace = [], [], Table.get, writing.replace
    monkeypatch.setattr(Table, "get", lambda *given: reads.append(1) or get(*given))
    monkeypatch.setattr(writing, "replace", lambda t, c: rebuilt.extend(c.keys) or replace(t, c))
    assert store.advance(day(45)) == 1  # two million steps
    assert rebuilt == ["both"] and len(reads) < 50


def test_a_huge_key_is_not_rewritten_by_each_commit(store, monkeypatch):
    with store.batch() as batch:
        batch.update("hot", np.arange(70_000), times=day(0))
    written, put_many = [], Table.put_many

    def counting(table, keys, values):
        written.extend(values.lengths.tolist() if table._name.startswith("window") else ())
        put_many(table, keys, values)

    monkeypatch.setattr(Table, "put_many", counting)
    for element in range(10):
        put(store, "hot", element, 0)
    assert 0 < sum(written) < 1000


def test_repeats_and_large_max_parts_take_bounded_room(store, repeats, tight_bounds):
    elements = 30 if repeats == "sum" else 10**6
    for turn in range(20):
        feed(store, [("a", (50 * turn + n) % elements, 1.0, 0) for n in range(50)])
    with store._read() as transaction:
        state = load_window_state(transaction)
    assert state.log_entries <= 40
    assert state.entries == (30 if repeats == "sum" else SIZE)


@pytest.mark.long
def test_the_file_stops_growing_though_keys_come_and_go(store):
    sizes = []
    for number in range(72):
        keys = np.arange(2000) % 40 + 20 * number
        with store.batch() as batch:
            batch.update(keys, np.arange(2000), times=day(number))
        sizes.append(store.info()["bytes"])
    assert len(store) == 120 and sizes[-1] < 1.5 * sizes[23]


WRITER = """
import sys
from bmhstream import SketchStore
from tests.store.windows.helpers import timed_events
import numpy as np

events = timed_events(0, 6000, days=100)
with SketchStore(sys.argv[1]) as store:
    for start in range(store.position("done") or 0, len(events), 40):
        keys, elements, weights, times = zip(*events[start : start + 40])
        with store.batch() as batch:
            batch.update(keys, elements, weights, times=np.array(times, "datetime64[ms]"))
            batch.set_position("done", start + 40)
        print(flush=True)
"""


@pytest.mark.long
def test_a_killed_writer_leaves_the_window_of_its_last_commit(store):
    events = timed_events(0, 6000, days=100)
    store.build_index(0.3)
    store.close()
    for commits in (3, 9, 14, 5, 11):
        with start_python(WRITER, store.path) as writer:
            for _ in range(commits):
                writer.stdout.readline()
            os.kill(writer.pid, signal.SIGKILL)
        assert writer.returncode == -signal.SIGKILL
        with SketchStore(store.path, readonly=True) as left:
            assert_as_fresh(left, in_window(events[: left.position("done")], 5))
