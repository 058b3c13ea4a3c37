"""Convert the times that the public API takes, alone or in any container, to Unix milliseconds."""

import numbers
import time
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.containers import as_column
from bmhstream.columns.plain_columns import at_position
from bmhstream.columns.time_parsing import (
    explain_bad_number,
    explain_bad_time,
    parse_time,
    parse_times,
)
from bmhstream.columns.unix_times import (
    DAY,
    EPOCH,
    FIRST_TIME,
    LAST_TIME,
    MILLISECOND,
    NO_TIME,
    unix_times,
)
from bmhstream.errors import InputError

_UTC_EPOCH = EPOCH.replace(tzinfo=UTC)


def latest_allowed_time() -> int:
    """Return the time a day from now. Later ones are refused, lest a bad clock empty a window."""
    return time.time_ns() // 1_000_000 + DAY


def format_time(milliseconds: int) -> str:
    """Return a time in ISO 8601, such as 2024-01-31T09:30:00Z."""
    text = str(np.datetime64(int(milliseconds), "ms"))
    return text.removesuffix(".000") + "Z"


def time_value(value: Any, position: int | None = None) -> int:
    """Convert a datetime, date, text or Unix time. A time without a zone is taken as UTC.

    `position` is only for the error message.
    """
    reason = "is outside the years 1 to 9999"
    if value is None or (isinstance(value, date | float | np.datetime64) and value != value):
        result, reason = NO_TIME, "is missing"
    elif isinstance(value, datetime):
        result = (value - (EPOCH if value.utcoffset() is None else _UTC_EPOCH)) // MILLISECOND
    elif isinstance(value, date):
        result = (value - EPOCH.date()).days * DAY
    elif isinstance(value, np.datetime64):
        result = int(_array_times(np.array([value]))[0])
    elif isinstance(value, str):
        result = parse_time(value.encode(errors="replace"))
        reason = explain_bad_time(value, None, "") if result == NO_TIME else reason
    elif isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool | np.timedelta64):
        number = float(max(min(value, 1e300), -1e300))
        result = int(unix_times(np.array(number)))
        reason = explain_bad_number(f"{number:.20g}", None, "") if result == NO_TIME else reason
    else:
        raise TypeError(
            "a time must be a datetime, a date, ISO 8601 text or a Unix time, "
            f"but is {value!r} ({type(value).__name__}){at_position(position)}"
        )
    if not FIRST_TIME <= result <= LAST_TIME:
        raise InputError(f"the time {value!r:.80}{at_position(position)} {reason}")
    return result


def time_column(values: Any) -> Integers:
    """Convert a column of times, or raise for the first that is missing or invalid."""
    column = as_column(values, "times")
    if isinstance(column, list):
        times = _list_times(column)
    elif isinstance(column, np.ndarray):
        times = _array_times(column)
    else:
        from bmhstream.columns.arrow_columns import read_times  # slow to import

        times = read_times(column)
    if len(times) and not FIRST_TIME <= times.min() <= times.max() <= LAST_TIME:
        position = int(((times < FIRST_TIME) | (times > LAST_TIME)).argmax())
        value = column[position]
        with suppress(OverflowError):  # `time_value` raises the more exact error
            time_value(value.as_py() if hasattr(value, "as_py") else value, position)
        raise InputError(f"the time at position {position} is outside the years 1 to 9999")
    return times


def _list_times(values: list[Any]) -> Integers:
    types = set(map(type, values))
    with suppress(OverflowError):
        if types <= {int, float}:
            return unix_times(np.array(values, np.float64))
    if types == {str} and (joined := "".join(values)).isascii():
        return parse_times(joined.encode(), np.cumsum([0, *map(len, values)]))
    return np.array([time_value(value, index) for index, value in enumerate(values)], np.int64)


def _array_times(values: NDArray[Any]) -> Integers:
    if values.dtype.kind in "iuf":
        return unix_times(values)
    if values.dtype.kind != "M":
        raise TypeError(f"times must be datetimes, text or Unix times, not {values.dtype}")
    return values.astype("datetime64[ms]", copy=False).view(np.int64)
