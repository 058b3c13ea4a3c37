import shutil
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from bmhstream import IncompatibleError, PositionConflictError, SketchStore, StoreError
from bmhstream.store.merging import merge_steps
from tests.store.helpers import assert_holds, expected, make_store, sketch_of, write
from tests.store.merging.helpers import PARTS, SUM, holds, interrupt, set_positions


@pytest.mark.long
def test_shards_in_any_order_give_the_single_store(tmp_path, repeats):
    params = {"size": 32, "repeats": repeats}
    shards = [make_store(tmp_path / f"{n}.bmh", part, **params) for n, part in enumerate(PARTS)]
    for number, order in enumerate(permutations(shards)):
        with SketchStore(tmp_path / f"all{number}.bmh", **params) as store:
            assert [store.merge(shard).keys for shard in order] == [30, 30, 30]
            assert_holds(store, expected(*PARTS, **params))


def test_an_empty_store_takes_nothing_away(tmp_path, path):
    bags = [[("k", {"a": 2})], [("k", {"b": 3})], []]
    with SketchStore(path) as store:
        for number, parts in enumerate(bags):
            with SketchStore(make_store(tmp_path / f"{number}.bmh", *parts)) as shard:
                store.merge(shard)
        assert dict(store) == {"k": sketch_of({"a": 2, "b": 3})}


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"size": 8}, {"repeats": "max"}, {"grid": "binary"}]
)
def test_other_parameters_are_named_and_change_nothing(tmp_path, store, other):
    write(store, PARTS[0])
    with pytest.raises(IncompatibleError, match=next(iter(other))):
        store.merge(make_store(tmp_path / "other.bmh", PARTS[1], **SUM | other))
    holds(store, 0)


def test_a_shard_counts_once_under_any_guise(tmp_path, store, shards):
    with SketchStore(shards[0]) as shard:
        shard.backup(tmp_path / "backup")
        shard.export(tmp_path / "export")
    shutil.copytree(shards[0], tmp_path / "copy")
    assert store.merge(tmp_path / "export") == (30, False, False)
    for guise in (shards[0], "backup", "export", "copy", store.path):
        assert store.merge(tmp_path / guise) == (0, True, False)
    assert store.merge(store).skipped
    holds(store, 0)


def test_again_forces_it(store, shards):
    store.merge(shards[0])
    assert not store.merge(shards[0], again=True).skipped
    holds(store, 0, 0)
    with SketchStore(shards[0]) as shard, pytest.raises(StoreError, match="twice"):
        shard.merge(store)


def test_a_max_store_takes_a_grown_shard(tmp_path, path):
    with SketchStore(path) as store, SketchStore(tmp_path / "shard") as shard:
        for part in PARTS:
            write(shard, part)
            store.merge(shard)
        assert store.merge(store).skipped
        assert_holds(store, expected(*PARTS))


def test_a_grown_or_diverged_shard_is_refused(tmp_path, store, shards):
    shutil.copytree(shards[0], tmp_path / "twin")
    make_store(tmp_path / "twin", PARTS[2])
    store.merge(make_store(shards[0], PARTS[1]))
    for related in (tmp_path / "twin", make_store(shards[0], PARTS[2])):
        with pytest.raises(StoreError, match=r"twice.*another state.*--again"):
            store.merge(related)
    holds(store, 0, 1)


def test_shards_are_followed_through_other_stores(tmp_path, store, shards):
    with SketchStore(tmp_path / "01", **SUM) as left, SketchStore(tmp_path / "12", **SUM) as right:
        for middle, numbers in ((left, (0, 1)), (right, (1, 2))):
            for number in numbers:
                middle.merge(shards[number])
        store.merge(left)
        assert store.merge(shards[1]).skipped
        with pytest.raises(StoreError, match="twice"):
            store.merge(right)
        store.merge(shards[2])
        assert store.merge(right).skipped
    holds(store, 0, 1, 2)


def test_equal_shards_and_copies_of_an_empty_store_are_unrelated(tmp_path, store):
    for name in ("a", "b"):
        shutil.copytree(store.path, tmp_path / name)
    for name in ("a", "b"):
        store.merge(make_store(tmp_path / name, PARTS[0]))
    holds(store, 0, 0)


def test_parts_of_a_shard_merge_if_they_do_not_overlap(tmp_path, store, shards):
    with SketchStore(shards[0]) as shard:
        keys = list(shard)
        for name, chosen in (("head", keys[:9]), ("tail", keys[9:]), ("middle", keys[5:15])):
            shard.export(tmp_path / name, chosen)
    assert [store.merge(tmp_path / name).keys for name in ("head", "tail", "head")] == [9, 21, 0]
    for overlapping in (tmp_path / "middle", shards[0]):
        with pytest.raises(StoreError, match="twice"):
            store.merge(overlapping)
    holds(store, 0)


def test_a_deleted_key_comes_back_from_its_export(tmp_path, store):
    write(store, PARTS[0])
    store.export(tmp_path / "saved", "k0")
    del store["k0"]
    store.merge(tmp_path / "saved")
    holds(store, 0)


@pytest.mark.parametrize("again", [False, True])
def test_an_interrupted_merge_resumes(tmp_path, store, shards, again):
    store.merge(shards[0] if again else shards[1])
    set_positions(shards[0], {"orders/0": 7})
    interrupt(store, shards[0], again=again)
    assert (store.info()["unfinished_merges"], store.positions()) == (1, {})
    store.merge(shards[2])
    with SketchStore(shards[0]) as shard:
        shard.export(tmp_path / "export")
    assert store.merge(tmp_path / "export", again=again) == (20, False, True)
    assert (store.info()["unfinished_merges"], store.positions()) == (0, {"orders/0": 7})
    holds(store, 0, 0 if again else 1, 2)


def test_half_a_merge_is_not_counted_twice_elsewhere(store, shards):
    interrupt(store, shards[0])
    with SketchStore(shards[1]) as other:
        other.merge(store)
        assert other.merge(shards[0]) == (20, False, False)
        holds(other, 0, 1)
    with pytest.raises(StoreError, match=r"unfinished.*changed"):
        store.merge(make_store(shards[0], PARTS[1]))


def test_a_max_merge_starts_over_if_the_source_has_changed(tmp_path, path):
    shard = make_store(tmp_path / "shard", PARTS[0])
    with SketchStore(path) as store:
        interrupt(store, shard)
        store.merge(make_store(shard, PARTS[1]))
        assert store.check().unfinished_merges == 0
        assert_holds(store, expected(*PARTS[:2]))


@pytest.mark.parametrize("steps_ahead", [0, 2])
def test_two_merges_of_one_shard_at_once_count_it_once(store, shards, monkeypatch, steps_ahead):
    monkeypatch.setattr(merge_steps, "STEP_KEYS", 5)
    steps = merge_steps._steps

    def overtaken(*arguments):
        for number, step in enumerate(steps(*arguments)):
            if number == steps_ahead:
                monkeypatch.setattr(merge_steps, "_steps", steps)
                store.merge(shards[0])
            yield step

    monkeypatch.setattr(merge_steps, "_steps", overtaken)
    if steps_ahead:
        with pytest.raises(PositionConflictError, match="another writer"):
            store.merge(shards[0])
    else:
        assert store.merge(shards[0]).skipped
    holds(store, 0)


def test_shards_bring_their_positions(store, shards):
    set_positions(shards[0], {"orders/0": 10, "file": {"rows": 1}})
    set_positions(shards[1], {"orders/1": 20, "file": {"rows": 2}})
    set_positions(shards[2], {"orders/1": 30})
    store.merge(shards[0])
    store.merge(shards[1])
    with pytest.raises(StoreError, match="both have read the source 'orders/1'"):
        store.merge(shards[2])
    assert store.positions() == {"orders/0": 10, "orders/1": 20, "file": {"rows": 1}}
    store.merge(shards[2], again=True)
    assert store.position("orders/1") == 30


@pytest.mark.long
def test_flights_by_origin_equal_the_single_store(tmp_path, flights_csv):
    flights = pd.read_csv(flights_csv, keep_default_na=False)

    def stored(name, rows):
        columns = rows.tailnum, rows.dest, rows.distance
        return make_store(tmp_path / name, columns, **SUM)

    with SketchStore(tmp_path / "merged", **SUM) as merged:
        for origin, rows in flights.groupby("origin"):
            merged.merge(stored(origin, rows))
        with SketchStore(stored("single", flights)) as single:
            pairs = list(zip(merged.signatures(), single.signatures(), strict=True))
    assert len(pairs) == 4044
    assert all(a == b and np.array_equal(ours, theirs) for (a, ours), (b, theirs) in pairs)
