"""Events, and what one machine makes of them."""

import os
from collections import defaultdict
from contextlib import contextmanager
from importlib import import_module

import numpy as np
import pyarrow as pa
import pytest

from bmhstream import MissingExtraError, StreamingSketch

MARKS = [pytest.mark.spark, pytest.mark.filterwarnings("ignore:PySpark does not yet:FutureWarning")]


def connector(module=""):
    try:
        return import_module(f"bmhstream.connectors.spark{module}")
    except MissingExtraError as error:
        pytest.skip(str(error), allow_module_level=True)


def events(count=20_000, keys=300, seed=1):
    """Keys of all sizes, whose elements repeat with weights that no float adds up exactly."""
    rng = np.random.default_rng(seed)
    return pa.table(
        {
            "key": [f"k{number}" for number in (keys * rng.random(count) ** 4).astype(int)],
            "element": [f"é{number}" for number in rng.integers(0, 400, count)],
            "weight": rng.exponential(1, count) * 10.0 ** rng.integers(-12, 3, count),
        }
    )


def one_machine(table, **params):
    sketches = defaultdict(lambda: StreamingSketch(**params))
    for key, *event in zip(*table.to_pydict().values(), strict=True):
        sketches[str(key)].add(*event)
    return dict(sketches)


def sketch_of(bag, **params):
    sketch = StreamingSketch(**params)
    sketch.update(bag)
    return sketch


def sketch_table(items):
    keys, sketches = zip(*items, strict=True)
    return pa.table({"key": list(keys), "sketch": [sketch.to_bytes() for sketch in sketches]})


def decoded(table):
    keys = table["key"].to_pylist()
    assert len(keys) == len(set(keys))
    return dict(
        zip(keys, map(StreamingSketch.from_bytes, table["sketch"].to_pylist()), strict=True)
    )


def failing_once(df, marker):
    """The first task to get here dies after it has passed its rows on."""

    def relay(batches):
        yield from batches
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return
        raise RuntimeError("this task fails once")

    return df.mapInArrow(relay, df.schema)


@contextmanager
def configured(spark, settings):
    for name, value in settings.items():
        spark.conf.set(name, value)
    try:
        yield
    finally:
        for name in settings:
            spark.conf.unset(name)
