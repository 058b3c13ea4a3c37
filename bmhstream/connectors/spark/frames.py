"""Picks the columns of a frame, and refuses on the driver what its schema already shows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, types
from pyspark.sql import functions as sql

from bmhstream import codec
from bmhstream._core import Integers
from bmhstream.bags import Bags, combine_bags, mask_bags, offsets_of
from bmhstream.codec import Snapshot
from bmhstream.columns import (
    MAX_KEY_BYTES,
    element_ids,
    key_codes,
    weight_values,
    whole_numbers,
)
from bmhstream.columns.arrow_buffers import to_numpy
from bmhstream.columns.times import time_column
from bmhstream.connectors.spark.partials import (
    ROW_SCHEMA,
    PartialSketches,
    combining,
    common_params,
)
from bmhstream.errors import BmhstreamError, FormatError, InputError
from bmhstream.params import Params, Repeats, checked_params
from bmhstream.store.windows.spans import Window, step_of

ColumnOrName = Column | str


class EventColumns(NamedTuple):
    key: ColumnOrName
    element: ColumnOrName
    weight: ColumnOrName | None
    time: ColumnOrName | None = None


class Selected(NamedTuple):
    frame: DataFrame  # its columns are named for their roles
    names: dict[str, str]  # what the user calls each of them


def select_events(df: DataFrame, columns: EventColumns) -> Selected:
    _require_batch_frame(df)
    if columns.weight is None and _has_column(df, "weight"):
        columns = columns._replace(weight="weight")
    roles = columns._asdict()
    roles = {role: c for role, c in roles.items() if c is not None or role in ("key", "element")}
    frame, names = _select(df, roles)
    return _checked(*_an_event_an_item(frame, names))


def select_sketches(df: DataFrame) -> DataFrame:
    _require_batch_frame(df)
    return _checked(*_select(df, {"key": "key", "sketch": "sketch"})).frame


def _require_batch_frame(df: Any) -> None:
    if not _is_sparks(df, "DataFrame"):
        raise TypeError(
            f"expected a Spark DataFrame, not {type(df).__module__}.{type(df).__name__}"
        )
    if df.isStreaming:
        raise InputError(
            "this frame is a stream: pass a StoreSink to its writeStream.foreachBatch, "
            "or call this function there on each batch"
        )


def _is_sparks(value: object, kind: str) -> bool:
    """Before Spark 4, the classes of Spark Connect are not related to the classic ones."""
    return any(
        base.__name__ == kind and base.__module__.startswith("pyspark.sql.")
        for base in type(value).__mro__
    )


def _select(df: DataFrame, roles: dict[str, ColumnOrName]) -> Selected:
    columns = {role: _column(df, role, given) for role, given in roles.items()}
    names = {
        role: given if isinstance(given, str) else df.select(given).columns[0]
        for role, given in roles.items()
    }
    return Selected(df.select(*(column.alias(role) for role, column in columns.items())), names)


def _an_event_an_item(frame: DataFrame, names: dict[str, str]) -> Selected:
    """A list is an event for each item, and a map is elements with their weights.

    A missing list becomes a missing item, as does a gap between lists of two lengths. Both fail.
    """
    kinds = {field.name: field.dataType for field in frame.schema}
    if isinstance(kinds["element"], types.MapType):
        if "weight" in names:
            raise InputError(
                f"the element column {names['element']!r} is a map, which holds its own weights, "
                f"but there is a weight column {names['weight']!r} too; drop or rename that"
            )
        halves = frame.withColumns(
            {"element": sql.map_keys("element"), "weight": sql.map_values("element")}
        )
        return _an_event_an_item(halves, names | {"weight": names["element"]})
    if not isinstance(kinds["element"], types.ArrayType):
        return Selected(frame, names)
    lists = [role for role in kinds if role != "key" and isinstance(kinds[role], types.ArrayType)]
    others = [role for role in kinds if role not in lists]
    missing = sql.array(sql.lit(None))
    filled = frame.select(*others, *(sql.coalesce(role, missing).alias(role) for role in lists))
    return Selected(filled.select(*others, sql.inline(sql.arrays_zip(*lists))), names)


def _checked(frame: DataFrame, names: dict[str, str]) -> Selected:
    for field in frame.schema:
        _check_type(field.name, names[field.name], field.dataType)
        if isinstance(field.dataType, types.BooleanType):
            frame = frame.withColumn(field.name, sql.col(field.name).cast("double"))
    return Selected(frame, names)


def _column(df: DataFrame, role: str, given: Any) -> Column:
    if _is_sparks(given, "Column"):
        return cast(Column, given)
    if not isinstance(given, str):
        raise TypeError(f"{role} must be a column or its name, not {type(given).__name__}")
    if _has_column(df, given):
        # Quoted, or Spark would read a dot in the name as a step into a struct.
        return sql.col("`" + given.replace("`", "``") + "`")
    if given.startswith("`") or _has_column(df, given.partition(".")[0]):
        return sql.col(given)
    raise InputError(
        f"the frame has no {role} column {given!r}; its columns are "
        + ", ".join(map(repr, df.columns))
    )


def _has_column(df: DataFrame, name: str) -> bool:
    return name.lower() in map(str.lower, df.columns)


def _check_type(role: str, name: str, kind: types.DataType) -> None:
    if role == "sketch":
        fits = isinstance(kind, types.BinaryType)
        wanted = "the binary that sketch_by_key or StreamingSketch.to_bytes gives"
    elif role == "weight":
        fits = isinstance(kind, types.NumericType | types.BooleanType)
        wanted = "numbers; cast it to double"
    elif role == "time":
        dates = types.TimestampType | types.TimestampNTZType | types.DateType
        fits = isinstance(kind, dates | types.StringType | types.NumericType)
        wanted = "timestamps, dates, ISO 8601 text or Unix times"
    else:
        fractional = isinstance(kind, types.DecimalType) and kind.scale != 0
        plain = isinstance(kind, types.StringType | types.BinaryType | types.NumericType)
        fits = plain and not fractional
        wanted = "text or integers; cast it to string"
    if not fits:
        raise TypeError(
            f"the {role} column {name!r} is {kind.simpleString()}, but must hold {wanted}"
        )


# From events or sketches to one sketch a key: combine in each partition, shuffle, combine.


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


# A frame's events or sketches as partials, on an executor. A refusal names its column and key.


T = TypeVar("T")

_REFUSALS = (BmhstreamError, TypeError)
_IN_STEP = " in step "


def read_events(
    batch: Any, params: Params, names: Mapping[str, str], window: Window | None = None
) -> PartialSketches:
    """`names` has the user's name for each column of the batch.

    With a window, each step of a key is a key of its own, until `keys_and_steps` parts them.
    """
    keys = _read(_text_keys, batch["key"], names["key"])
    ids = _read(element_ids, batch["element"], names["element"], keys)
    if "weight" in names:
        weights = _read(_weights, batch["weight"], names["weight"], keys)
    else:
        weights = np.ones(len(ids))
    if window is not None:
        steps = _read(lambda c: step_of(window, time_column(c)), batch["time"], names["time"], keys)
        keys = pc.binary_join_element_wise(keys, pa.array(steps).cast(pa.string()), _IN_STEP)
    return PartialSketches(params, keys, Bags(np.arange(len(ids) + 1), ids, weights))


def keys_and_steps(part: PartialSketches) -> tuple[Any, Integers]:
    halves = pc.split_pattern(part.keys, _IN_STEP, max_splits=1, reverse=True)
    return pc.list_element(halves, 0), to_numpy(pc.list_element(halves, 1).cast(pa.int64()))


def read_sketches(batch: Any, only_to_compare: bool) -> PartialSketches:
    """With `only_to_compare`, a sum sketch becomes the max sketch that has its signature."""
    keys = _read(_text_keys, batch["key"], "key")
    snapshots = _read(_snapshots, batch["sketch"], "sketch", keys)
    bags = Bags(
        offsets_of(np.array([len(snapshot.ids) for snapshot in snapshots])),
        np.concatenate([snapshot.ids for snapshot in snapshots]),
        np.concatenate([snapshot.weights for snapshot in snapshots]),
    )
    every_params = {snapshot.params for snapshot in snapshots}
    if only_to_compare:
        sums = np.array([snapshot.params.repeats == "sum" for snapshot in snapshots])
        bags = combine_bags(
            [mask_bags(bags, sums).reduced("sum"), mask_bags(bags, ~sums).reduced("max")]
        )
        every_params = {params._replace(repeats="max") for params in every_params}
    signatures = {
        row: snapshot.signature
        for row, snapshot in enumerate(snapshots)
        if snapshot.signature is not None
    }
    return PartialSketches(
        common_params(every_params),
        keys,
        bags,
        np.array(list(signatures), np.int64),
        np.concatenate([np.empty(0), *signatures.values()]),
    )


def _text_keys(column: Any) -> Any:
    if pa.types.is_floating(column.type) and not column.null_count:
        column = pa.array(whole_numbers(to_numpy(column), "a key"))
    # Spark lets a string hold any bytes, which the way through binary brings to light.
    raw = column.cast(pa.binary()) if _is_text(column.type) else column
    with suppress(pa.ArrowInvalid):
        keys = raw.cast(pa.string())
        lengths = pc.min_max(pc.binary_length(keys)).as_py()
        if not keys.null_count and 0 < lengths["min"] <= lengths["max"] <= MAX_KEY_BYTES:
            return keys
    distinct, codes = key_codes(raw)  # slower, and says what is wrong
    return pa.array(distinct).take(codes)


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _weights(column: Any) -> Any:
    return weight_values(column, len(column))


def _snapshots(column: Any) -> list[Snapshot]:
    if column.null_count:
        raise FormatError("the sketch is null")
    return list(map(codec.decode, column.to_pylist()))


def _read(convert: Callable[[Any], T], column: Any, name: str, keys: Any = None) -> T:
    """A position in an Arrow batch would tell the user nothing, so an error gets the key."""
    with suppress(*_REFUSALS):
        return convert(column)
    start, stop = 0, len(column)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            convert(column[start:middle])
            start = middle
        except _REFUSALS:
            stop = middle
    try:
        convert(column[start:stop])
    except _REFUSALS as error:
        under = "" if keys is None else f", under the key {keys[start].as_py()!r}"
        cause = str(error).replace(" at position 0", "")
        raise type(error)(f"in the column {name!r}{under}: {cause}") from None
    return convert(column)
