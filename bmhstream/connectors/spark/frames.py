"""From events or sketches to one sketch a key: combine in each partition, shuffle, combine."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from bmhstream import codec
from bmhstream.bags import Bags
from bmhstream.connectors.spark.frame_reading import read_events, read_sketches
from bmhstream.connectors.spark.partials import (
    ROW_SCHEMA,
    PartialSketches,
    combining,
    common_params,
)
from bmhstream.connectors.spark.selection import (
    ColumnOrName,
    EventColumns,
    select_events,
    select_sketches,
)
from bmhstream.params import Params, Repeats, checked_params
from bmhstream.store.windows.spans import Window

# No real key is empty. Every partition sends its parameters under this one, so that a difference
# is found even if the sketches that differ never meet.
WITNESS = ""


def sketch_by_key(
    df: DataFrame,
    *,
    key: ColumnOrName = "key",
    element: ColumnOrName = "element",
    weight: ColumnOrName | None = None,
    size: int = 256,
    seed: int = 0,
    repeats: Repeats = "max",
    grid: str = "float32",
) -> DataFrame:
    """Sketch a frame of events: a row for each `key`, with its `sketch` as `to_bytes` gives it.

    Without `weight`, a column of that name is used, or else every event weighs 1. An element that
    comes again keeps its LARGEST weight, unless `repeats="sum"`.
    """
    params = checked_params(size, seed, repeats, grid)
    return _as_sketches(rows_of_events(df, EventColumns(key, element, weight), params))


def merge_by_key(df: DataFrame) -> DataFrame:
    """Merge the sketches that share a key. All in the frame must have the same parameters."""
    return _as_sketches(rows_of_sketches(df))


def rows_of_events(
    df: DataFrame, columns: EventColumns, params: Params, window: Window | None = None
) -> DataFrame:
    events, names = select_events(df, columns)
    read = partial(read_events, params=params, names=names, window=window)
    return events.mapInArrow(partial(_combine_partition, read=read), ROW_SCHEMA)


def rows_of_sketches(df: DataFrame) -> DataFrame:
    read = partial(read_sketches, only_to_compare=False)
    return select_sketches(df).mapInArrow(partial(_combine_partition, read=read), ROW_SCHEMA)


def sorted_by(rows: DataFrame, together: list[str], *then: str) -> DataFrame:
    """Spark's sort spills to disk, so the task after it need hold only a few groups at a time."""
    return rows.repartition(*together).sortWithinPartitions(*together, *then)


def with_witness(parts: Iterable[PartialSketches]) -> Iterator[Any]:
    """The rows of a partition, before the shuffle."""
    seen: set[Params] = set()
    for part in parts:
        seen.add(part.params)
        yield part.to_batch()
    if seen:
        empty = Bags(np.zeros(2, np.int64), np.empty(0, np.uint64), np.empty(0))
        yield PartialSketches(common_params(seen), pa.array([WITNESS]), empty).to_batch()


def merged(batches: Iterable[Any]) -> Iterator[PartialSketches]:
    """One row a key, from the batches of a frame in key order."""
    for part in combining(map(PartialSketches.of_batch, filter(len, batches)), in_key_order=True):
        start = int(part.keys[0].as_py() == WITNESS)
        if start < len(part):
            yield part.rows(start, len(part))


def _combine_partition(
    batches: Iterable[Any], read: Callable[[Any], PartialSketches]
) -> Iterator[Any]:
    return with_witness(combining(map(read, filter(len, batches)), in_key_order=False))


def _as_sketches(rows: DataFrame) -> DataFrame:
    return sorted_by(rows, ["key"]).mapInArrow(_encode, "key string, sketch binary")


def _encode(batches: Iterable[Any]) -> Iterator[Any]:
    for part in merged(batches):
        sketches = pa.array(map(codec.encode, part.snapshots()), pa.binary())
        yield pa.record_batch({"key": part.keys, "sketch": sketches})
