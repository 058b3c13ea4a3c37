"""Merging, exporting and backing up stores with a window."""

import msgpack
import pytest

from bmhstream import IncompatibleError, InputError, InputWarning, SketchStore, StoreError
from bmhstream.store.merging import merge_steps
from tests.store.merging.helpers import interrupt
from tests.store.windows.helpers import (
    SIZE,
    assert_as_fresh,
    day,
    feed,
    in_window,
    put,
    timed_events,
)

EAST, WEST = timed_events(1, 1200, days=6), timed_events(2, 1200, days=6, first=2)


@pytest.fixture
def east(new_store):
    feed(shard := new_store("east"), EAST)
    return shard


@pytest.fixture
def west(new_store):
    feed(shard := new_store("west"), WEST[:900])
    feed(shard, WEST[900:])
    return shard


@pytest.mark.parametrize("way", ["store", "export", "backup"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.long
def test_merged_shards_go_on_as_one_store(store, east, west, tmp_path, way, order):
    for shard in [east, west][::order]:
        source = tmp_path / f"{shard.path.name}.copy"
        store.merge(shard if way == "store" else (getattr(shard, way)(source), source)[1])
    for newest in (7, 9):
        store.advance(day(newest))
        assert_as_fresh(store, in_window(EAST + WEST, 5, newest))


def test_an_export_of_chosen_keys(store, east, tmp_path, tight_bounds):
    east.export(tmp_path / "two", ["k3", "k0"])
    assert store.merge(tmp_path / "two").keys == 2
    store.advance(day(7))
    assert_as_fresh(store, [event for event in in_window(EAST, 5, 7) if event[0] in ("k0", "k3")])


@pytest.mark.parametrize("moved", ["store", "east"])
def test_merging_again_after_an_advance_adds_nothing(request, store, east, repeats, moved):
    store.merge(east)
    request.getfixturevalue(moved).advance(day(9))
    assert store.merge(east).skipped == (repeats == "sum")
    assert_as_fresh(store, in_window(EAST, 5, 9))


@pytest.mark.parametrize("moved", ["store", "east"])
def test_an_interrupted_merge_resumes_after_an_advance(request, store, east, moved):
    interrupt(store, east)
    request.getfixturevalue(moved).advance(day(8))
    assert store.merge(east).resumed
    assert_as_fresh(store, in_window(EAST, 5, 8))
    assert store.info()["unfinished_merges"] == 0


def test_a_sum_store_refuses_a_shard_that_has_grown(store, east, repeats):
    store.merge(east)
    put(east, "k0", 1, 6)
    if repeats == "sum":
        with pytest.raises(StoreError, match="count events twice"):
            store.merge(east)
        assert_as_fresh(store, in_window(EAST, 5))
    else:
        store.merge(east)
        assert dict(store) == dict(east)


def test_expired_keys_leave_no_history(store, east):
    store.merge(east)

    def history():
        with store._read() as transaction:
            return transaction.get_meta("history"), transaction.head.edition

    before = history()
    assert store.advance(day(9)) and store.advance(day(10)) and not store
    assert history() == before


def test_an_empty_shard_moves_the_window_too(store, east):
    store.advance(day(8))
    east.merge(store)
    assert_as_fresh(east, in_window(EAST, 5, 8))


def test_a_shard_that_is_too_old_says_so(store, east):
    put(store, "new", 1, 10)
    with pytest.warns(InputWarning, match="too old for the store's window"):
        assert store.merge(east) == (0, False, False)
    assert list(store) == ["new"]


def test_a_shard_from_the_future_empties_nothing(store, east, monkeypatch):
    monkeypatch.setattr(merge_steps, "latest_allowed_time", lambda: 0)
    with pytest.raises(InputError, match="future"):
        store.merge(east)
    assert store.info()["window_end"] is None


@pytest.mark.parametrize(
    "other", [{"window": None, "step": None}, {"window": "6d"}, {"step": "1h"}]
)
def test_other_windows_do_not_merge(new_store, store, other):
    misfit = new_store("misfit", **other)
    for ours, theirs in ((store, misfit), (misfit, store)):
        with pytest.raises(IncompatibleError, match="a window of 5d in steps of 1d"):
            ours.merge(theirs)


def test_only_an_export_with_a_window_has_format_2(east, tmp_path):
    with SketchStore(tmp_path / "plain", size=SIZE) as plain:
        for shard, number in ((plain, 1), (east, 2)):
            shard.export(tmp_path / "export")
            with (tmp_path / "export").open("rb") as file:
                head = list(msgpack.Unpacker(file))[1]
            assert (head["format"], "window" in head) == (number, number == 2)
