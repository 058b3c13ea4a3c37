"""Stores and exports that release 728610b left in the middle of things; see the README there."""

import pytest

from bmhstream import InputWarning, SketchStore, StoreError
from tests.store.helpers import ROOT, assert_holds, sketch_of, unpack


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    unpack(ROOT / "tests" / "data" / "merges" / "stores.tar.xz", tmp_path)
    monkeypatch.chdir(tmp_path)


def holds(store, **weights):
    params = {"size": 8, "repeats": store.repeats}
    assert_holds(store, {key: sketch_of({"x": weights[key]}, **params) for key in weights})


def holds_both(store):
    holds(store, a=9, b=9, c=14, d=5)


@pytest.mark.parametrize("source", ["east", "west", "both", "both.export"])
def test_a_repeated_merge_is_skipped(source):
    with SketchStore("merged") as store:
        assert store.merge(source).skipped
        holds_both(store)


def test_after_writes_of_its_own_the_skip_comes_with_a_warning():
    with SketchStore("merged-added") as store, pytest.warns(InputWarning, match="earlier version"):
        assert store.merge("west").skipped


@pytest.mark.parametrize(
    ("name", "result"),
    [("unfinished", (2, False, True)), ("unfinished-cleared", (4, False, False))],
)
def test_an_unfinished_merge_ends_whole(name, result):
    with SketchStore(name) as store:
        assert store.merge("both") == result
        assert store.merge("west").skipped
        holds_both(store)


def test_a_max_merge_starts_over_after_a_deletion():
    with SketchStore("max-unfinished-deleted") as store:
        assert store.merge("max").resumed
        holds(store, a=9, b=9, c=9)


def test_a_cleared_store_takes_its_shards_again():
    with SketchStore("merged-cleared") as store:
        assert [store.merge(shard).keys for shard in ("east", "west")] == [3, 2]
        holds_both(store)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("merged-cleared-east", "west"),
        ("merged-replaced", "west"),
        ("unfinished-deleted", "both"),
        ("unfinished-west", "both"),
    ],
)
def test_what_cannot_be_known_is_refused(name, source):
    with SketchStore(name) as store:
        before = dict(store)
        with pytest.raises(StoreError, match="into a new store"):
            store.merge(source)
        assert store == before
        store.clear()
        store.merge("both")
        holds_both(store)


def test_the_doubt_passes_on_with_an_export():
    with SketchStore("new", size=8, repeats="sum") as store:
        store.merge("merged-replaced.export")
        with pytest.raises(StoreError, match="'c' has been deleted or replaced"):
            store.merge("west")


def test_chosen_keys_are_the_same_part_in_both_versions():
    with SketchStore("new", size=8, repeats="sum") as store, SketchStore("west") as west:
        west.export("c.new", "c")
        assert [store.merge(name).keys for name in ("c.export", "d.export", "c.new")] == [1, 1, 0]
