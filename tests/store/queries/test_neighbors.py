import tempfile
import warnings

import numpy as np
import pytest

import bmhstream
from bmhstream import EstimateWarning, IncompatibleError, SketchStore, StoreError, scratch
from bmhstream.search import all_neighbors
from tools import datasets


def filled(path, events, **parameters):
    store = SketchStore(path, **parameters)
    with store.batch() as batch:
        batch.update(*events)
    return store


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def uneven_events(seed):
    """From 1 to 40 elements a key; at size 32 a max store holds up to 8."""
    random = np.random.default_rng(seed)
    keys = np.repeat(np.arange(60), np.ceil(40 * random.random(60) ** 3).astype(int))
    return keys, random.integers(50, size=len(keys)), random.integers(1, 4, len(keys))


def by_every_pair(store, other, top, threshold):
    """Exact where both bags are held, and by the signatures elsewhere."""

    def described(each):
        for key in each:
            events = each.events
            bag = {}
            for element, weight in zip(
                *(c[events[0] == int(key)] for c in events[1:]), strict=True
            ):
                old = bag.get(element, 0)
                bag[element] = old + weight if each.repeats == "sum" else max(old, weight)
            yield key, bag if each.repeats == "sum" or len(bag) <= 8 else None, each.signature(key)

    rows, others = [], list(described(store if other is None else other))
    for key, bag, signature in described(store):
        scored = []
        for name, its_bag, its_signature in others:
            score = np.mean(signature == its_signature)
            if bag and its_bag:
                shared = sum(
                    min(weight, its_bag.get(element, 0)) for element, weight in bag.items()
                )
                score = shared / (sum(bag.values()) + sum(its_bag.values()) - shared)
            if score and score >= threshold and (other is not None or name != key):
                scored.append((key, name, score))
        rows += sorted(scored, key=lambda row: -row[2])[:top]
    return rows


@pytest.mark.long
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("sum", None), ("max", None), ("sum", "sum"), ("sum", "max"), ("max", "max")],
)
def test_held_bags_give_true_scores_and_the_rest_estimates(tmp_path, monkeypatch, ours, theirs):
    monkeypatch.setattr(all_neighbors, "BLOCK_KEYS", 16)
    monkeypatch.setattr("bmhstream.store.tables.stored_sketches._GROUP_ENTRIES", 40)
    stores = [None, None]
    for seed, repeats in enumerate(filter(None, [ours, theirs])):
        stores[seed] = filled(tmp_path / str(seed), uneven_events(seed), size=32, repeats=repeats)
        stores[seed].events = uneven_events(seed)
    for top, threshold in [(4, 0.0), (None, 0.125)]:
        with warnings.catch_warnings(record=True, action="always") as notices:
            found = stores[0].neighbors(top, threshold, against=stores[1])
        assert rows_of(found) == by_every_pair(*stores, top, threshold)
        expected = [(EstimateWarning, __file__)] * ("max" in (ours, theirs))
        assert [(notice.category, notice.filename) for notice in notices] == expected


def test_a_store_agrees_with_columns_and_with_similar(tmp_path):
    events = datasets.skewed(300).columns
    with filled(tmp_path / "store", events, repeats="sum") as store:
        found = store.neighbors(5)
        assert found.equals(bmhstream.neighbors(*events, top=5, repeats="sum"))
        similar = [("7", *match[:2]) for match in store.similar("7", 5, refine=True, exact=True)]
    assert [row for row in rows_of(found) if row[0] == "7"] == similar


def test_against_itself_a_key_finds_its_own_name(tmp_path):
    with filled(tmp_path / "store", (["a", "b", "c"], [1, 1, 1], [1, 2, 2])) as store:
        del store["b"]
        assert rows_of(store.neighbors(1, against=store)) == [("a", "a", 1.0), ("c", "c", 1.0)]
        with SketchStore(tmp_path / "empty") as empty:
            assert len(store.neighbors(against=empty)) == len(empty.neighbors(against=store)) == 0


def test_against_takes_a_comparable_store(tmp_path):
    with SketchStore(tmp_path / "a") as store, SketchStore(tmp_path / "b", seed=1) as other:
        with pytest.raises(IncompatibleError, match="seed differs"):
            store.neighbors(against=other)
        with pytest.raises(TypeError, match="against must be a SketchStore, not str"):
            store.neighbors(against="b")


def test_blocks_beyond_the_budget_go_to_a_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr(all_neighbors, "BLOCK_KEYS", 50)
    monkeypatch.setattr("bmhstream.store.tables.stored_sketches._GROUP_ENTRIES", 400)
    with filled(tmp_path / "store", datasets.skewed(300).columns, repeats="sum") as store:
        expected = store.neighbors()
        monkeypatch.setattr(scratch, "HEAP_BYTES", 60_000)
        assert store.neighbors().equals(expected)
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
        with pytest.raises(StoreError, match="set TMPDIR"):
            store.neighbors()
