"""Turns a frame of events or sketches into one sketch per key.

The driver selects the columns and checks their types. Each executor reads its partition into
partial sketches and combines them. Spark then shuffles and sorts these by key, and the executors
combine them once more.
"""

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
from bmhstream.columns import MAX_KEY_BYTES, element_ids, key_codes, weight_values
from bmhstream.columns.arrow_buffers import STRING_TYPES, to_numpy
from bmhstream.columns.arrow_columns import label_values
from bmhstream.columns.times import time_column
from bmhstream.connectors.spark.partials import (
    ROW_SCHEMA,
    PartialSketches,
    combine_stream,
    common_params,
    merge_sorted,
    shuffle_batches,
)
from bmhstream.errors import BmhstreamError, FormatError, InputError
from bmhstream.params import Params, Repeats, checked_params
from bmhstream.store.windows.spans import Window, step_of

T = TypeVar("T")
ColumnOrName = Column | str


class EventColumns(NamedTuple):
    key: ColumnOrName
    element: ColumnOrName
    weight: ColumnOrName | None
    time: ColumnOrName | None = None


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
    return _finish(partials_of_events(df, EventColumns(key, element, weight), params))


def merge_by_key(df: DataFrame) -> DataFrame:
    """Merge the sketches that share a key. All in the frame must have the same parameters."""
    return _finish(partials_of_sketches(df))


def partials_of_events(
    df: DataFrame, columns: EventColumns, params: Params, window: Window | None = None
) -> DataFrame:
    """Combine each partition of a frame of events into rows of `ROW_SCHEMA`."""
    events, names = _select_events(df, columns)
    read = partial(read_events, params=params, names=names, window=window)
    return events.mapInArrow(partial(_combine_partition, read=read), ROW_SCHEMA)


def partials_of_sketches(df: DataFrame) -> DataFrame:
    """Combine each partition of a frame of sketches into rows of `ROW_SCHEMA`."""
    read = partial(read_sketches, only_to_compare=False)
    return select_sketches(df).mapInArrow(partial(_combine_partition, read=read), ROW_SCHEMA)


def shuffle_sorted(rows: DataFrame, group_by: list[str], *then_by: str) -> DataFrame:
    """Bring the rows of each group into one partition, and sort each partition.

    Spark's sort spills to disk, so the next task needs to hold only a few groups at a time.
    """
    return rows.repartition(*group_by).sortWithinPartitions(*group_by, *then_by)


def _combine_partition(
    batches: Iterable[Any], read: Callable[[Any], PartialSketches]
) -> Iterator[Any]:
    return shuffle_batches(combine_stream(map(read, filter(len, batches)), in_key_order=False))


def _finish(partials: DataFrame) -> DataFrame:
    return shuffle_sorted(partials, ["key"]).mapInArrow(_encode, "key string, sketch binary")


def _encode(batches: Iterable[Any]) -> Iterator[Any]:
    for part in merge_sorted(batches):
        sketches = pa.array(map(codec.encode, part.snapshots()), pa.binary())
        yield pa.record_batch({"key": part.keys, "sketch": sketches})


# On the driver: selecting the columns, and refusing what the schema already shows to be wrong


def _select_events(df: DataFrame, columns: EventColumns) -> tuple[DataFrame, dict[str, str]]:
    """Return one row per event, in columns named for their roles, and the user's name for each."""
    _require_batch_frame(df)
    if columns.weight is None and _has_column(df, "weight"):
        columns = columns._replace(weight="weight")
    roles = {
        role: column
        for role, column in columns._asdict().items()
        if column is not None or role in ("key", "element")
    }
    frame, names = _explode_collections(*_select(df, roles))
    return _check_types(frame, names), names


def select_sketches(df: DataFrame) -> DataFrame:
    _require_batch_frame(df)
    return _check_types(*_select(df, {"key": "key", "sketch": "sketch"}))


def _require_batch_frame(df: Any) -> None:
    if not _is_spark_instance(df, "DataFrame"):
        raise TypeError(
            f"expected a Spark DataFrame, not {type(df).__module__}.{type(df).__name__}"
        )
    if df.isStreaming:
        raise InputError(
            "this frame is a stream: pass a StoreSink to its writeStream.foreachBatch, "
            "or call this function there on each batch"
        )


def _is_spark_instance(value: object, class_name: str) -> bool:
    """Test a value's class by name. Before Spark 4, Spark Connect has unrelated classes."""
    return any(
        base.__name__ == class_name and base.__module__.startswith("pyspark.sql.")
        for base in type(value).__mro__
    )


def _select(df: DataFrame, roles: dict[str, ColumnOrName]) -> tuple[DataFrame, dict[str, str]]:
    columns = {role: _find_column(df, role, given) for role, given in roles.items()}
    names = {
        role: given if isinstance(given, str) else df.select(given).columns[0]
        for role, given in roles.items()
    }
    return df.select(*(column.alias(role) for role, column in columns.items())), names


def _find_column(df: DataFrame, role: str, given: Any) -> Column:
    if _is_spark_instance(given, "Column"):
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


def _explode_collections(
    frame: DataFrame, names: dict[str, str]
) -> tuple[DataFrame, dict[str, str]]:
    """Make one event of each item in a list of elements, or in a map from elements to weights.

    A null list becomes one null item, and the shorter of two lists is padded with nulls. The
    executors then refuse those nulls.
    """
    kinds = {field.name: field.dataType for field in frame.schema}
    if isinstance(kinds["element"], types.MapType):
        if "weight" in names:
            raise InputError(
                f"the element column {names['element']!r} is a map, which holds its own weights, "
                f"but there is a weight column {names['weight']!r} too; drop or rename that"
            )
        as_lists = frame.withColumns(
            {"element": sql.map_keys("element"), "weight": sql.map_values("element")}
        )
        return _explode_collections(as_lists, names | {"weight": names["element"]})
    if not isinstance(kinds["element"], types.ArrayType):
        return frame, names
    lists = [role for role in kinds if role != "key" and isinstance(kinds[role], types.ArrayType)]
    others = [role for role in kinds if role not in lists]
    missing = sql.array(sql.lit(None))
    filled = frame.select(*others, *(sql.coalesce(role, missing).alias(role) for role in lists))
    return filled.select(*others, sql.inline(sql.arrays_zip(*lists))), names


def _check_types(frame: DataFrame, names: dict[str, str]) -> DataFrame:
    """Raise unless each column's type suits its role. Cast boolean weights to numbers."""
    for field in frame.schema:
        _check_type(field.name, names[field.name], field.dataType)
        if isinstance(field.dataType, types.BooleanType):
            frame = frame.withColumn(field.name, sql.col(field.name).cast("double"))
    return frame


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


# On the executors: reading Arrow batches into partial sketches

_VALUE_ERRORS = (BmhstreamError, TypeError)
_STEP_SEPARATOR = " in step "


def read_events(
    batch: Any, params: Params, names: Mapping[str, str], window: Window | None = None
) -> PartialSketches:
    """Read a batch of events into one row each. `names` has the user's name for each column.

    With a window, each event's step is appended to its key, so that the steps of a key are
    combined apart. `split_steps` undoes that.
    """
    keys = _convert_column(_text_keys, batch["key"], names["key"])
    ids = _convert_column(element_ids, batch["element"], names["element"], keys)
    if "weight" in names:
        weights = _convert_column(_weights, batch["weight"], names["weight"], keys)
    else:
        weights = np.ones(len(ids))
    if window is not None:
        steps = _convert_column(partial(_steps, window), batch["time"], names["time"], keys)
        keys = pc.binary_join_element_wise(keys, pa.array(steps).cast(pa.string()), _STEP_SEPARATOR)
    return PartialSketches(params, keys, Bags(np.arange(len(ids) + 1), ids, weights))


def split_steps(keys: Any) -> tuple[Any, Integers]:
    """Split the keys that `read_events` makes for a window into the real keys and their steps."""
    halves = pc.split_pattern(keys, _STEP_SEPARATOR, max_splits=1, reverse=True)
    return pc.list_element(halves, 0), to_numpy(pc.list_element(halves, 1).cast(pa.int64()))


def read_sketches(batch: Any, only_to_compare: bool) -> PartialSketches:
    """Read a batch of encoded sketches into one row each.

    With `only_to_compare`, a sum sketch becomes the max sketch that has the same signature.
    """
    keys = _convert_column(_text_keys, batch["key"], "key")
    snapshots = _convert_column(_decode_sketches, batch["sketch"], "sketch", keys)
    bags = Bags(
        offsets_of(np.array([len(snapshot.ids) for snapshot in snapshots])),
        np.concatenate([snapshot.ids for snapshot in snapshots]),
        np.concatenate([snapshot.weights for snapshot in snapshots]),
    )
    all_params = {snapshot.params for snapshot in snapshots}
    if only_to_compare:
        sums = np.array([snapshot.params.repeats == "sum" for snapshot in snapshots])
        bags = combine_bags(
            [mask_bags(bags, sums).reduced("sum"), mask_bags(bags, ~sums).reduced("max")]
        )
        all_params = {params._replace(repeats="max") for params in all_params}
    signatures = {
        row: snapshot.signature
        for row, snapshot in enumerate(snapshots)
        if snapshot.signature is not None
    }
    return PartialSketches(
        common_params(all_params),
        keys,
        bags,
        np.array(list(signatures), np.int64),
        np.concatenate([np.empty(0), *signatures.values()]),
    )


def _text_keys(column: Any) -> Any:
    """Return a column of keys as checked Arrow strings."""
    # A Spark string may hold any bytes. Arrow checks for UTF-8 only in a cast from binary.
    if column.type in STRING_TYPES:
        column = column.cast(pa.binary())
    values, bad = label_values(column)
    if not bad.any():
        with suppress(pa.ArrowInvalid):
            keys = values.cast(pa.string())
            lengths = pc.min_max(pc.binary_length(keys)).as_py()
            if 0 < lengths["min"] <= lengths["max"] <= MAX_KEY_BYTES:
                return keys
    distinct, codes = key_codes(column)  # slower, but its error says what is wrong
    return pa.array(distinct).take(codes)


def _weights(column: Any) -> Any:
    return weight_values(column, len(column))


def _steps(window: Window, column: Any) -> Any:
    return step_of(window, time_column(column))


def _decode_sketches(column: Any) -> list[Snapshot]:
    if column.null_count:
        raise FormatError("the sketch is null")
    return list(map(codec.decode, column.to_pylist()))


def _convert_column(convert: Callable[[Any], T], column: Any, name: str, keys: Any = None) -> T:
    """Return `convert(column)`, or raise its error with the column's name and the bad row's key.

    A position in an Arrow batch would mean nothing to the user. The row is found by bisection.
    """
    with suppress(*_VALUE_ERRORS):
        return convert(column)
    start, stop = 0, len(column)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            convert(column[start:middle])
            start = middle
        except _VALUE_ERRORS:
            stop = middle
    try:
        convert(column[start:stop])
    except _VALUE_ERRORS as error:
        under = "" if keys is None else f", under the key {keys[start].as_py()!r}"
        cause = str(error).replace(" at position 0", "")
        raise type(error)(f"in the column {name!r}{under}: {cause}") from None
    return convert(column)
