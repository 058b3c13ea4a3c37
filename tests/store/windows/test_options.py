"""Opening a store with a window, and giving it times."""

import pickle
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from bmhstream import (
    IncompatibleError,
    InputError,
    ParameterError,
    SketchStore,
    StoreError,
    StreamingSketch,
)
from bmhstream.store.windows.spans import checked_window
from tests.store.windows.helpers import day, put


@pytest.fixture
def repeats():
    return "sum"


@pytest.mark.parametrize(
    ("window", "length", "step"),
    [
        ("28d", "28d", "1d"),
        ("1w", "7d", "1d"),
        ("6d", "6d", "1h"),
        ("24h", "1d", "1h"),
        ("180h", "180h", "1h"),
        (timedelta(hours=1.5), "90m", "1m"),
        ("90s", "90s", "1s"),
        ("1s", "1s", "1s"),
    ],
)
def test_the_default_step(window, length, step):
    assert checked_window(window, None).options() == {"window": length, "step": step}


@pytest.mark.parametrize(
    ("window", "step", "error", "cause"),
    [
        ("28", None, ParameterError, "a unit"),
        ("1M", None, ParameterError, "a unit"),
        ("1.5h", None, ParameterError, "whole number"),
        ("0d", None, ParameterError, "from a second"),
        ("9999w", None, ParameterError, "100 years"),
        (timedelta(-1), None, ParameterError, "from a second"),
        (timedelta(seconds=1.5), None, ParameterError, "whole number of seconds"),
        (28, None, TypeError, "not int"),
        ("30d", "1w", ParameterError, "30d is no multiple of 7d"),
        ("1h", "1d", ParameterError, "1h is no multiple of 1d"),
        (None, "1d", ParameterError, "needs a window"),
    ],
)
def test_a_bad_window_makes_no_store(path, window, step, error, cause):
    with pytest.raises(error, match=cause):
        SketchStore(path, window=window, step=step)
    assert not path.exists()


def test_the_window_comes_from_the_store(path):
    SketchStore(path, window="2w", step="6h").close()
    for options in ({}, {"window": "14d"}, {"window": timedelta(14), "step": "360m"}):
        with SketchStore(path, **options) as store, pickle.loads(pickle.dumps(store)) as copy:
            assert (copy.window, copy.step) == (timedelta(14), timedelta(hours=6))
            assert repr(store).endswith("window='14d', step='6h')")
    for options in ({"window": "7d"}, {"window": "14d", "step": "1d"}):
        with pytest.raises(IncompatibleError, match="has a window of 14d in steps of 6h, not a"):
            SketchStore(path, **options)


def test_a_plain_store_knows_no_time(path):
    with SketchStore(path) as store:
        assert store.window is store.step is None
        assert not [name for name in store.info() if "window" in name or name == "step"]
        with pytest.raises(StoreError, match="no window"):
            store.advance()
        with store.batch() as batch:
            for call in calls(batch, day(0), "max"):
                with pytest.raises(ParameterError, match="no window"):
                    call()
        assert not store and batch.late == 0
    with pytest.raises(IncompatibleError, match="has no window, not a window of 7d"):
        SketchStore(path, window="7d")


def calls(batch, time, repeats="sum"):
    yield lambda: batch.add("x", 1, time=time)
    yield lambda: batch.update(["x"], [1], times=time)
    yield lambda: batch.update(["x"], [1], times=None if time is None else [time])
    yield lambda: batch.merge("x", StreamingSketch(size=16, repeats=repeats), time=time)


@pytest.mark.parametrize(
    ("time", "error", "cause"),
    [
        (None, ParameterError, "pass times?="),
        (datetime.now(UTC) + timedelta(2), InputError, "more than a day in the future"),
        ("soon", InputError, "soon"),
    ],
)
def test_a_refused_time_adds_nothing(store, time, error, cause):
    with store.batch() as batch:
        batch.add("a", 1, time=day(0))
        for call in calls(batch, time):
            with pytest.raises(error, match=cause):
                call()
        with pytest.raises(InputError, match="2 times for 1 elements"):
            batch.update(["x"], [1], times=[day(9), day(9)])
    assert list(store) == ["a"] and store.check()


def test_a_sketch_without_a_time_is_refused(store):
    put(store, "a", 1, 0)
    sketch = store["a"]
    for call in (store.__setitem__, store.setdefault, lambda *item: store.update([item])):
        with pytest.raises(StoreError, match=r"batch\.merge\(key, sketch, time="):
            call("b", sketch)
    assert store.pop("a") == sketch and not store


def test_times_in_any_container(store):
    first, second = date(2024, 3, 1), date(2024, 3, 2)
    with store.batch() as batch:
        batch.update(["a1", "a2"], [1, 1], times=pa.array([first, second]))
        batch.update(["b1", "b2"], [1, 1], times=(time for time in (1709251200, "2024-03-02")))
        batch.update("c2", {1: 1.0, 2: 2.0}, times=second)
        batch.update("d1", [], times=first)
        batch.update(sparse.csr_array([[1, 2, 3], [0, 0, 0]]), times=[first, second])
    assert len(store) == 8
    store.advance("2024-03-06")
    assert list(store) == ["1", "a2", "b2", "c2"]
    with store.batch() as batch:
        batch.update("e", [1, 2, 3], times=first)
    assert batch.late == 3


def test_a_batch_copies_the_arrays_that_it_is_given(store):
    ids, weights, times = np.array([1], np.uint64), np.array([1.0]), np.array([day(0)])
    with store.batch() as batch:
        batch.update(["a"], ids, weights, times=times)
        batch.update(["b"], ids, weights, times=day(0))
        ids[0], weights[0], times[0] = 2, 2.0, day(99)
    put(store, "c", 1, 0)
    assert store["a"] == store["b"] == store["c"]


def test_advancing_goes_neither_back_nor_far_ahead(store):
    put(store, "a", 1, 10)
    before = store.info()
    assert store.advance(day(3)) == 0
    with pytest.raises(InputError, match="future"):
        store.advance(datetime.now(UTC) + timedelta(2))
    with SketchStore(store.path, readonly=True) as reader, pytest.raises(StoreError):
        reader.advance()
    assert store.info()["window_end"] == before["window_end"] == "1970-01-12T00:00:00Z"
    now = datetime.now(UTC)
    assert store.advance() == 1
    assert now < datetime.fromisoformat(store.info()["window_end"]) < now + timedelta(1.1)
