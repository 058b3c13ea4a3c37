"""A plain list of timed events, filtered and put into a fresh store whenever it is compared."""

import tempfile
from pathlib import Path

import numpy as np

from bmhstream import SketchStore
from bmhstream.store.tables.stored_sketches import key_runs, snapshots

DAY = 86_400_000
SIZE = 16


def day(number):
    return np.datetime64(round(number * DAY), "ms")


def timed_events(seed, count, days, keys=25, elements=300, first=0):
    """In order of time. Keys differ much in size, elements repeat, and some weights are zero."""
    random = np.random.default_rng(seed)
    codes = (keys * random.random(count) ** 5).astype(int)
    weights = random.exponential(size=count) * (random.random(count) > 0.15)
    times = np.sort(random.integers(first * DAY, (first + days) * DAY, count))
    columns = [f"k{code}" for code in codes], random.integers(0, elements, count), weights, times
    return list(zip(*columns, strict=True))


def feed(store, events):
    keys, elements, weights, times = zip(*events, strict=True)
    with store.batch() as batch:
        batch.update(keys, elements, weights, times=np.array(times, "datetime64[ms]"))
    return batch


def put(store, key, element, number, weight=1.0):
    return feed(store, [(key, element, weight, number * DAY)])


def in_window(events, days, newest=None):
    newest = max(time // DAY for *_, time in events) if newest is None else newest
    return [event for event in events if event[3] // DAY > newest - days]


def contents(store):
    """All that can be learnt of each key, also whether its elements are held."""
    found = {}
    with store._read() as transaction:
        for keys, slots in key_runs(transaction):
            for key, (_, signature, ids, weights) in snapshots(transaction, keys, slots):
                is_held = store.repeats == "sum" or signature is None
                found[key] = (ids.tolist(), weights.tolist()) if is_held else None
    return {key: (signature.tobytes(), found[key]) for key, signature in store.signatures()}


def assert_as_fresh(store, events):
    with (
        tempfile.TemporaryDirectory() as folder,
        SketchStore(Path(folder) / "fresh", **store._params._asdict()) as fresh,
    ):
        with fresh.batch() as batch:
            batch.update(*([event[column] for event in events] for column in range(3)))
        assert contents(store) == contents(fresh)
        if store.index_threshold:
            fresh.build_index(store.index_threshold)
            for key in list(fresh)[:2]:
                assert store.similar(key, threshold=0.3) == fresh.similar(key, threshold=0.3)
            assert list(store.pairs(0.1, exact=True)) == list(fresh.pairs(0.1, exact=True))
        assert store.check().keys == len(fresh)
