"""Picks the columns of a frame, and refuses on the driver what its schema already shows."""

from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame, types
from pyspark.sql import functions as sql

from bmhstream.errors import InputError

ColumnOrName = Column | str


class Selected(NamedTuple):
    frame: DataFrame  # its columns are named for their roles
    names: dict[str, str]  # what the user calls each of them


def select_events(
    df: DataFrame, key: ColumnOrName, element: ColumnOrName, weight: ColumnOrName | None
) -> Selected:
    _require_batch_frame(df)
    if weight is None and _has_column(df, "weight"):
        weight = "weight"
    roles = {"key": key, "element": element} | ({} if weight is None else {"weight": weight})
    return _select(df, roles)


def select_sketches(df: DataFrame) -> DataFrame:
    _require_batch_frame(df)
    return _select(df, {"key": "key", "sketch": "sketch"}).frame


def _require_batch_frame(df: Any) -> None:
    if not isinstance(df, DataFrame):
        raise TypeError(
            f"expected a Spark DataFrame, not {type(df).__module__}.{type(df).__name__}"
        )
    if df.isStreaming:
        raise InputError(
            "this frame is a stream: pass a StoreSink to its writeStream.foreachBatch, "
            "or call this function there on each batch"
        )


def _select(df: DataFrame, roles: dict[str, ColumnOrName]) -> Selected:
    columns, names = [], {}
    for role, given in roles.items():
        column = _column(df, role, given)
        (described,) = df.select(column).schema
        names[role] = name = given if isinstance(given, str) else described.name
        _check_type(role, name, described.dataType)
        if isinstance(described.dataType, types.BooleanType):
            column = column.cast("double")
        columns.append(column.alias(role))
    return Selected(df.select(*columns), names)


def _column(df: DataFrame, role: str, given: Any) -> Column:
    if isinstance(given, Column):
        return given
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
    else:
        fractional = isinstance(kind, types.DecimalType) and kind.scale != 0
        plain = isinstance(kind, types.StringType | types.BinaryType | types.NumericType)
        fits = plain and not fractional
        wanted = "text or integers; cast it to string"
    if not fits:
        raise TypeError(
            f"the {role} column {name!r} is {kind.simpleString()}, but must hold {wanted}"
        )
