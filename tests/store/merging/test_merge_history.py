"""Merges among deletions, replacements, clearing and other merges."""

import pytest

from bmhstream import InputWarning, PositionConflictError, SketchStore, StoreError
from bmhstream.store import internal
from bmhstream.store.merging import merge_history
from tests.store.helpers import assert_holds, make_store, sketch_of, write
from tests.store.merging.helpers import (
    PARTS,
    SUM,
    after_ten_keys,
    holds,
    interrupt,
    set_positions,
    sketches,
)

EARLY, LATE = "k0", "k9"  # an interrupted merge has brought the one, and not the other
OTHER = sketch_of({"other": 1e9}, **SUM)


@pytest.fixture
def both(tmp_path, shards):
    with SketchStore(tmp_path / "both", **SUM) as store:
        store.merge(shards[0])
        store.merge(shards[1])
    return store.path


@pytest.mark.parametrize("empty", [SketchStore.clear, lambda store: store.delete(list(store))])
def test_an_emptied_store_takes_its_shards_again(store, shards, empty):
    write(store, PARTS[2])
    for number in (0, 1):
        set_positions(shards[number], {f"orders/{number}": 7, f"file {number}": {"rows": 1}})
        store.merge(shards[number])
    before = store.positions()
    empty(store)
    assert store.positions() == before
    assert internal.was_cleared(store, "orders/0")
    assert [store.merge(shard).keys for shard in shards[:2]] == [30, 30]
    assert store.positions() == before
    assert not internal.was_cleared(store, "orders/0")
    holds(store, 0, 1)


def test_a_restored_export_takes_the_position_back_with_it(tmp_path, store):
    for offset, part in enumerate(PARTS[:2]):
        write(store, part)
        set_positions(store.path, {"orders/0": offset})
        store.export(tmp_path / str(offset))
    store.clear()
    store.merge(tmp_path / "0")
    assert store.positions() == {"orders/0": 0}
    holds(store, 0)


def test_a_cleared_shard_is_a_new_one(store, shards):
    with SketchStore(shards[0]) as shard:
        store.merge(shard)
        shard.clear()
        write(shard, PARTS[1])
        store.merge(shard)
    holds(store, 0, 1)


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("removal", ["clear", "delete", "delete and add"])
@pytest.mark.long
def test_an_interrupted_merge_brings_back_what_was_removed(tmp_path, repeats, again, removal):
    shard = make_store(tmp_path / "shard", PARTS[0], size=32, repeats=repeats)
    wanted = sketches(0, repeats=repeats)
    with SketchStore(tmp_path / "all", size=32, repeats=repeats) as store:
        interrupt(store, shard, again=again)
        store.clear() if removal == "clear" else store.delete(EARLY)
        if removal == "delete and add":
            write(store, ([EARLY], ["new"]))
            wanted[EARLY].add("new")
        result = store.merge(shard, again=again)
        assert result == ((30, False, False) if removal == "clear" else (21, False, True))
        assert store.info()["unfinished_merges"] == 0
        assert_holds(store, wanted)


def test_a_running_merge_stops_if_the_store_is_cleared(store, shards):
    with after_ten_keys(store.clear), pytest.raises(PositionConflictError, match="cleared"):
        store.merge(shards[0])
    store.merge(shards[0])
    holds(store, 0)


def test_a_key_deleted_behind_a_running_merge_is_not_taken_for_held(store, shards):
    with after_ten_keys(lambda: store.delete(EARLY)):
        store.merge(shards[0])
    store.merge(shards[1])
    assert store.merge(shards[0]).keys == 1
    holds(store, 0, 1)


def test_a_shard_waits_for_the_unfinished_merge_that_has_it(tmp_path, store, shards, both):
    interrupt(store, both)
    with SketchStore(shards[1]) as shard:
        shard.export(tmp_path / "late", LATE)
    for inside in (shards[1], tmp_path / "late"):
        with pytest.raises(StoreError, match=r"unfinished.*Finish that merge first"):
            store.merge(inside)
    store.merge(shards[2])
    assert store.merge(both).resumed
    assert store.merge(shards[1]).skipped
    holds(store, 0, 1, 2)


def test_the_positions_of_an_unfinished_merge_count(store, shards):
    for shard in shards[:2]:
        set_positions(shard, {"orders/0": 7})
    interrupt(store, shards[0])
    with pytest.raises(StoreError, match="twice"):
        store.merge(shards[1])


def test_a_description_that_gave_way_to_ours_still_counts(store, shards):
    for shard, position in zip(shards, ({"a": 1}, {"a": 2, "b": 3}, {"b": 3, "a": 2}), strict=True):
        set_positions(shard, {"file": position})
    store.merge(shards[0])
    store.merge(shards[1])
    with pytest.raises(StoreError, match="both have read the source 'file'"):
        store.merge(shards[2])


def test_deleted_keys_come_back_from_each_shard_also_through_an_export(tmp_path, store, shards):
    set_positions(shards[1], {"orders/1": 7})
    for shard in shards[:2]:
        store.merge(shard)
    store.delete([EARLY, LATE])
    store.export(tmp_path / "export")
    with SketchStore(tmp_path / "other", **SUM) as other:
        other.merge(tmp_path / "export")
        for each in (store, other):
            assert [each.merge(shard).keys for shard in shards[:2] * 2] == [2, 2, 0, 0]
            holds(each, 0, 1)


def test_changes_to_other_keys_leave_a_shard_held(store, shards):
    store.update(gone=OTHER, replaced=OTHER)
    store.merge(shards[0])
    del store["gone"]
    store.update(replaced=OTHER, new=OTHER)
    assert store.merge(shards[0]).skipped


@pytest.mark.parametrize("old", [lambda store, key: OTHER, SketchStore.get, SketchStore.pop])
@pytest.mark.parametrize("begin", [SketchStore.merge, interrupt])
@pytest.mark.long
def test_a_replaced_key_is_refused_until_it_is_deleted(store, shards, old, begin):
    begin(store, shards[0])
    store[EARLY] = old(store, EARLY)
    before = dict(store)
    with pytest.raises(StoreError, match=f"'{EARLY}' was replaced.*delete '{EARLY}' and"):
        store.merge(shards[0])
    assert store == before
    del store[EARLY]
    store.merge(shards[0])
    holds(store, 0)


def test_popping_the_only_key_and_putting_it_back_hides_nothing(tmp_path, store):
    with SketchStore(tmp_path / "shard", **SUM) as shard:
        shard["only"] = OTHER
        store.merge(shard)
        del store["only"]
        assert store.merge(shard).keys == 1
        store.backup(tmp_path / "backup")
        store["only"] = store.pop("only")
        with pytest.raises(StoreError, match="twice"):
            store.merge(shard)
        shard["only"] = shard.pop("only")
        with SketchStore(tmp_path / "backup") as backup, pytest.raises(StoreError, match="twice"):
            backup.merge(shard)


def test_again_finishes_a_merge_past_a_replaced_key(store, shards):
    interrupt(store, shards[0])
    store[EARLY] = OTHER
    assert store.merge(shards[0], again=True) == (21, False, True)
    wanted = sketches(0)
    wanted[EARLY].merge(OTHER)
    assert_holds(store, wanted)


def test_a_forced_merge_stays_forced_when_it_is_resumed(store, shards):
    store.merge(shards[0])
    interrupt(store, shards[0], again=True)
    assert store.merge(shards[0]).resumed
    holds(store, 0, 0)


def test_shards_can_be_cut_by_key_and_joined_in_any_order(tmp_path, store, shards):
    for half in (0, 1):
        for shard in shards[:2]:
            set_positions(shard, {"rows": 1500})
            with SketchStore(shard) as opened:
                opened.export(tmp_path / "half", list(opened)[half::2])
            assert store.merge(tmp_path / "half").keys == 15
            assert store.merge(tmp_path / "half").skipped
    holds(store, 0, 1)


def test_past_its_limit_the_history_stays_short_and_refuses(tmp_path, store, shards, monkeypatch):
    monkeypatch.setattr(merge_history, "KEY_BYTES", 100)
    store.merge(shards[0])
    for key in list(store)[::2]:
        del store[key]
        with store._read() as transaction:
            merged = merge_history.load(transaction).merged
        assert all(
            keys.size() <= 100 for keys in [*merged.complete.values(), *merged.possible.values()]
        )
    with pytest.raises(StoreError, match=r"more deletions.*new store"):
        store.merge(shards[0])
    with SketchStore(tmp_path / "other", **SUM) as other:
        assert [other.merge(store).keys for _ in range(2)] == [15, 0]


def test_settings_travel_and_a_difference_is_reported(tmp_path, store, shards):
    for number, words in enumerate((3, 3, 5)):
        with SketchStore(shards[number]) as shard:
            with internal.ingest_batch(shard) as batch:
                batch.add_setting("text", f"--shingle {words}")
            shard.export(tmp_path / str(number), EARLY)
    store.merge(tmp_path / "0")
    store.merge(tmp_path / "1")
    with pytest.warns(InputWarning, match="'--shingle 5', and the store '--shingle 3'"):
        store.merge(tmp_path / "2")
    assert internal.settings_of(store) == {"text": ["--shingle 3", "--shingle 5"]}
    with internal.ingest_batch(store) as batch:
        batch.replace_setting("text", "--fold")
    assert internal.settings_of(store) == {"text": ["--fold"]}
    store.clear()
    assert internal.settings_of(store) == {}


@pytest.mark.long
def test_a_new_shard_and_a_deletion_each_day_reach_the_limit_that_the_docs_give(tmp_path, store):
    keys = [f"user{number:06}" for number in range(100)]
    for day, key in enumerate(keys[:84], 1):
        shard = make_store(tmp_path / str(day), ([key, "stays"], [day, day]), **SUM)
        store.merge(shard)
        del store[key]
        if day == 83:
            store.backup(tmp_path / "in time")
    with SketchStore(tmp_path / "in time") as in_time:
        assert in_time.merge(tmp_path / "1").keys == 1
    with pytest.raises(StoreError, match="more deletions"):
        store.merge(tmp_path / "1")
    assert store.merge(tmp_path / "2").keys == 1
