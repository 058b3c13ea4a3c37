import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bmhstream import (
    InputError,
    ParameterError,
    PositionConflictError,
    SketchStore,
    StoreError,
    WeightError,
)
from bmhstream.store import writing
from bmhstream.store.database.values import Table
from bmhstream.store.tables import stored_sketches
from tests.store.helpers import assert_holds, events, expected, sketch_of, write


@pytest.mark.parametrize(("repeats", "weight"), [("max", 3), ("sum", 5)])
def test_a_repeated_element_follows_the_rule(path, repeats, weight):
    with SketchStore(path, repeats=repeats) as store:
        write(store, ("k", ["a"], [2]), ("k", ["a"], [3]))
        assert store["k"] == sketch_of({"a": weight}, repeats=repeats)


@pytest.mark.parametrize("container", [list, iter, np.array, pd.Series, pa.array, None])
def test_columns_of_any_kind_and_single_events_agree(path, repeats, container):
    columns = events(3, 2000)
    with SketchStore(path, repeats=repeats) as store:
        with store.batch() as batch:
            if container:
                batch.update(*map(container, columns))
            else:
                for event in list(zip(*columns, strict=True))[::-1]:
                    batch.add(*event)
        assert_holds(store, expected(columns, repeats=repeats))


@pytest.mark.long
def test_groups_and_threads_change_no_bit(path, repeats, monkeypatch):
    monkeypatch.setattr(stored_sketches, "_GROUP_ENTRIES", 500)
    monkeypatch.setattr(stored_sketches, "_GROUP_COMPONENTS", 16 * 64)
    monkeypatch.setattr(writing, "GROUP_ENTRIES", 500)
    monkeypatch.setattr(writing, "ROUND_ENTRIES", 600)
    parts = [events(seed, 15_000, keys=200, elements=20_000) for seed in range(3)]
    with SketchStore(path, size=64, repeats=repeats) as store:
        write(store, *parts)
        assert_holds(store, expected(*parts, size=64, repeats=repeats))


def test_totals_that_take_many_entries_stay_exact(path):
    parts = [("k", np.arange(600), np.full(600, 1.1 * 2.0**power)) for power in (-90, 90, 0, 40)]
    with SketchStore(path, repeats="sum") as store:
        write(store, *parts)
        keyed = [(["k"] * 600, *part[1:]) for part in parts]
        assert_holds(store, expected(*keyed, repeats="sum"))


@pytest.mark.long
def test_one_more_event_rewrites_few_of_a_large_keys_totals(path, monkeypatch):
    written = []
    put_many = Table.put_many

    def counting(table, keys, values):
        written[-1] += len(values.data)
        put_many(table, keys, values)

    with SketchStore(path, repeats="sum") as store:
        write(store, ("k", np.arange(200_000) << 40))
        monkeypatch.setattr(Table, "put_many", counting)
        for element in range(1, 120):
            written.append(0)
            write(store, ("k", [element]))
    assert 0 < min(written) <= max(written) < 10_000


def test_an_exception_applies_nothing(path):
    with SketchStore(path) as store:
        with pytest.raises(ZeroDivisionError), store.batch() as batch:
            batch.add("a", "x")
            batch.set_position("p", 1 / 1)
            batch.add("a", "y", 1 / 0)
        assert (len(store), store.positions()) == (0, {})
        with pytest.raises(StoreError, match="ended"):
            batch.add("a", "x")


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, 1e39])
def test_a_bad_weight_is_refused_by_the_call_that_passed_it(path, weight):
    with SketchStore(path) as store:
        with store.batch() as batch:
            batch.add("a", "x")
            with pytest.raises(WeightError):
                batch.add("b", "x", weight)
            with pytest.raises(WeightError, match="position 1"):
                batch.update(["a", "c"], ["y", "z"], [1, weight])
            with pytest.raises(InputError, match="1 keys for 2"):
                batch.update(["d"], ["y", "z"])
        assert dict(store) == {"a": sketch_of(["x"])}


def test_a_total_beyond_float32_applies_nothing(path):
    with SketchStore(path, repeats="sum") as store:
        write(store, ("a", ["x"], [3e38]))
        with pytest.raises(WeightError, match="total"):
            write(store, (["b", "a"], ["y", "x"], [1, 3e38]))
        assert dict(store) == {"a": sketch_of({"x": 3e38}, repeats="sum")}


def test_the_callers_arrays_may_be_reused(path):
    elements, weights = np.array([1, 2]), np.array([1.0, 2.0])
    with SketchStore(path) as store:
        with store.batch() as batch:
            batch.update("a", elements, weights)
            elements[:], weights[:] = 9, -1
        assert store["a"] == sketch_of({1: 1, 2: 2})


def test_a_key_of_zero_weights_is_stored_empty(path):
    with SketchStore(path) as store:
        write(store, (["a", "b"], ["x", "x"], [0, 0]))
        assert np.isinf(store.signature("a")).all()
        assert store["a"].jaccard(store["b"]) == 0


def test_repeated_elements_are_counted(path, repeats):
    with SketchStore(path, repeats=repeats) as store:
        write(store, (["a", "b"], ["x", "x"], [0.1, 0.1]))
        with store.batch() as batch:
            batch.update(["a", "a", "a", "b", "c"], ["x", "y", "y", "x", "x"], [0.7, 1, 1, 0, 1])
        assert batch.repeated == 2


def test_positions_are_stored_with_the_batch(path):
    wanted = {f"file:{'p' * 5000}/{n}": {"rows": n, 7: [2**64 - 1, None]} for n in range(200)}
    with SketchStore(path) as store:
        with store.batch() as batch:
            for name, value in wanted.items():
                batch.set_position(name, value)
            batch.set_position("orders/0", np.int64(0))
            assert store.position("orders/0") is None
        assert store.position("orders/0") == 0
        with store.batch() as batch:
            batch.set_position("orders/0", None)
        assert store.positions() == wanted
        assert store.check().positions == 200


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("", 1, ParameterError),
        ("\ud800", 1, ParameterError),
        (3, 1, TypeError),
        ("p", 2**64, ParameterError),
        ("p", {(1, 2): 3}, ParameterError),
        ("p", {1}, TypeError),
    ],
)
def test_a_position_that_would_not_read_back_is_refused(path, name, value, error):
    with SketchStore(path) as store, pytest.raises(error, match="position"):
        store.batch().set_position(name, value)


@pytest.mark.parametrize("stale", [None, 4])
def test_a_batch_commits_only_from_the_position_it_expects(path, stale):
    with SketchStore(path) as store:
        with store.batch() as batch:
            batch.expect_position("p", None)
            batch.set_position("p", 5)
        with pytest.raises(PositionConflictError, match="is 5"), store.batch() as batch:
            batch.expect_position("p", stale)
            batch.set_position("p", 9)
            batch.add("a", "x")
        assert (len(store), store.position("p")) == (0, 5)


def test_a_sparse_matrix_gives_a_key_for_each_row(path):
    sparse = pytest.importorskip("scipy.sparse")
    with SketchStore(path) as store:
        with store.batch() as batch:
            batch.update(sparse.csr_array([[0, 2.5, 1], [0, 0, 0], [3, 0, 0]]))
            for keys in (["a"], "a"):
                with pytest.raises(TypeError, match="elements"):
                    batch.update(keys)
        bags = {"0": {1: 2.5, 2: 1}, "1": {}, "2": {0: 3}}
        assert_holds(store, {key: sketch_of(bag) for key, bag in bags.items()})
