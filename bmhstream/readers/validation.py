"""Turn rows into events, and set the bad rows aside.

Every format ends here, so all of them agree on what a value means. Each check looks at a whole
column and adds the rows that fail to a `RowErrors`. A row keeps the first error found in it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers
from bmhstream.columns import MAX_KEY_BYTES, element_ids
from bmhstream.columns.arrow_buffers import (
    BINARY_TYPES,
    STRING_TYPES,
    byte_lengths,
    decimals_to_floats,
    decode_array,
    filter_array,
    is_encoded,
    is_numeric_type,
    repeated_text,
    text_array,
    text_scalar,
    to_mask,
    to_numpy,
)
from bmhstream.columns.arrow_columns import format_times, label_values, read_times
from bmhstream.columns.time_parsing import digit_formats, explain_bad_time
from bmhstream.columns.times import latest_allowed_time
from bmhstream.columns.unix_times import NO_TIME, LocalZone
from bmhstream.errors import InputError
from bmhstream.params import MAX_WEIGHT
from bmhstream.readers.bad_rows import NegativeWeightReason
from bmhstream.readers.data_warnings import INTO_NEW_STORE
from bmhstream.readers.events import (
    MAX_ELEMENT_BYTES,
    BadRow,
    Events,
    RowErrors,
    Rows,
    dictionary_keys,
    quote_value,
)
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.number_parsing import AmbiguousNumberError, NumberReader
from bmhstream.readers.options import Fields, Notify, silently

_MAX_LABEL_BYTES = {"key": MAX_KEY_BYTES, "element": MAX_ELEMENT_BYTES}
# How many times of a block are tried as dates without separators.
_SAMPLED_TIMES = 16


def validate_rows(
    rows: Rows,
    fields: Fields,
    numbers: NumberReader,
    nulls: Sequence[str] = (),
    future: FutureTimeFilter | None = None,
    notify: Notify = silently,
) -> Events:
    """Convert a block of rows to events. Its columns must have the types that `plain_values` gives.

    A cell whose text is in `nulls` counts as missing. A row that holds a list gives no event at all
    if one of its items is bad. `notify` may get the same notice again for each block.
    """
    # With lists, the checks find bad items, which are mapped to their rows afterwards.
    errors = dict(rows.errors) if rows.owners is None else {}
    count = len(rows.columns["element"])
    keys = None
    if fields.as_key is None:
        keys = validate_labels(rows.columns["key"], "key", errors, nulls)
    elements = validate_labels(rows.columns["element"], "element", errors, nulls)
    has_weights = "weight" in rows.columns
    weights = _validate_weights(rows, numbers, errors, nulls) if has_weights else np.ones(count)
    times = None
    if "time" in rows.columns:
        times = _validate_times(rows.columns["time"], fields, errors, nulls, notify)
    if rows.owners is not None:
        # In reverse, so that a row ends up with the error of its first bad item.
        errors = {rows.row_of(item): errors[item] for item in sorted(errors, reverse=True)}
        errors |= rows.errors
    if times is not None:
        _reject_future_times(times, rows.owners, future or FutureTimeFilter(), errors)
    bad_rows = []
    if errors:
        bad = sorted(errors)
        if rows.owners is None:
            good = np.ones(count, np.bool_)
            good[bad] = False
            before = [row - earlier for earlier, row in enumerate(bad)]
        else:
            good = ~np.isin(rows.owners, bad)
            before = np.searchsorted(rows.owners[good], bad).tolist()
        bad_rows = [BadRow(rows.origin(i), errors[i], n) for i, n in zip(bad, before, strict=True)]
        keys = None if keys is None else filter_array(keys, good)
        elements, weights = filter_array(elements, good), weights[good]
        times = None if times is None else times[good]
    if keys is None:
        keys = repeated_text(str(fields.as_key), len(weights))
    elif pa.types.is_signed_integer(keys.type):
        keys = keys.cast(pa.int64())
    else:
        keys = dictionary_keys(keys)
    return Events(keys, element_ids(elements), weights, bad_rows, times)


def plain_values(column: pa.Array, role: str) -> pa.Array | None:
    """Cast a column of a Parquet or Arrow file for `validate_rows`. Return None if it is unfit.

    Keys and elements become strings, integers or floats. Weights become strings or float64. Times
    become strings, numbers, dates or timestamps.
    """
    kind = column.type
    if is_encoded(kind):
        return plain_values(decode_array(column), role)
    if kind in STRING_TYPES:
        return column.cast(pa.string())
    if isinstance(kind, pa.BaseExtensionType) and kind.storage_type in STRING_TYPES:
        return plain_values(column.storage, role)
    if is_numeric_type(kind):
        return column.cast(pa.float64(), safe=False) if role == "weight" else column
    if role == "time":
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return column
        if kind in BINARY_TYPES:
            return column.cast(pa.binary()).view(pa.string())
        return column.cast(pa.string()) if pa.types.is_decimal(kind) else None
    if role == "weight":
        return decimals_to_floats(column) if pa.types.is_decimal(kind) else None
    if pa.types.is_date(kind):
        return column.cast(pa.string())
    if kind == pa.uuid():
        return text_array([str(value or "") for value in column.to_pylist()])
    with suppress(pa.ArrowInvalid):
        if pa.types.is_decimal(kind):
            return column.cast(pa.decimal256(76, 0)).cast(pa.string())
        if kind in BINARY_TYPES or pa.types.is_fixed_size_binary(kind):
            # An element may be any bytes, but a key must be UTF-8, which the cast checks.
            data = column.cast(pa.binary())
            return data.cast(pa.string()) if role == "key" else data.view(pa.string())
    return None


def _reject(errors: RowErrors, mask: NDArray[np.bool_], reason: Callable[[int], str]) -> None:
    """Give each row in the mask the error `reason(index)`, unless it already has an error."""
    for index in np.flatnonzero(mask).tolist():
        if index not in errors:
            errors[index] = reason(index)


def reject_nulls(column: pa.Array, role: str, errors: RowErrors, nulls: Sequence[str]) -> None:
    """Add an error for each cell whose text is one of `nulls`, the values given with `--null`."""
    if nulls and not pa.types.is_temporal(column.type):
        texts = column.cast(pa.string())
        missing = to_mask(pc.is_in(texts, text_array(nulls)))
        _reject(errors, missing, lambda i: f"{role} is missing ({texts[i].as_py()!r}, by --null)")


def validate_labels(
    column: pa.Array, role: str, errors: RowErrors, nulls: Sequence[str] = ()
) -> pa.Array:
    """Return keys or elements as strings or integers, and add the bad ones to `errors`."""

    def reason(index: int) -> str:
        if not column[index].is_valid:
            return f"empty {role}"
        return explain_float_label(role, float(to_numpy(column)[index]))

    labels, bad = label_values(column)
    _reject(errors, bad, reason)
    reject_nulls(labels, role, errors, nulls)
    if pa.types.is_string(labels.type):
        lengths, limit = byte_lengths(labels), _MAX_LABEL_BYTES[role]
        _reject(errors, lengths == 0, lambda _: f"empty {role}")
        _reject(
            errors,
            lengths > limit,
            lambda i: f"{role} of {lengths[i]:,} bytes is over the limit of {limit:,}",
        )
    return labels


def explain_float_label(noun: str, value: float) -> str:
    """Return the error for a key or element that is a float, and not exactly an integer."""
    if np.isnan(value):
        return "empty key" if noun == "key" else "empty element"
    flaw = "may have been rounded" if value.is_integer() else "is not whole"
    return f"{noun} {value!r} is a float that {flaw}; write it as text or as an integer"


def _validate_weights(
    rows: Rows, numbers: NumberReader, errors: RowErrors, nulls: Sequence[str]
) -> Floats:
    column = rows.columns["weight"]
    reject_nulls(column, "weight", errors, nulls)
    if column.null_count:
        _reject(errors, to_mask(column.is_null()), lambda _: "empty weight")
    is_text = pa.types.is_string(column.type)
    weights = _parse_weights(rows, numbers, errors) if is_text else to_numpy(column)
    in_range = (weights >= 0) & (weights <= MAX_WEIGHT)
    _reject(errors, ~in_range, lambda i: _explain_weight(weights[i]))
    return weights


def _parse_weights(rows: Rows, numbers: NumberReader, errors: RowErrors) -> Floats:
    texts = rows.columns["weight"]
    if texts.null_count:
        texts = pc.coalesce(texts, text_scalar(""))
    try:
        weights = numbers.read(texts)
    except AmbiguousNumberError as error:
        (index,) = error.args
        place = rows.origin(rows.row_of(index)).place
        raise InputError(f"{place}: {_explain_ambiguity(texts[index].as_py())}") from None

    if rows.number_weights is not None:
        weights = np.where(np.isnan(rows.number_weights), weights, rows.number_weights)

    def reason(index: int) -> str:
        text = texts[index].as_py()
        if not text.strip():
            return "empty weight"
        return f"weight {quote_value(text)} {numbers.explain(text)}"

    _reject(errors, np.isnan(weights), reason)
    return weights


def _explain_ambiguity(text: str) -> str:
    fraction, whole = text.replace(",", "."), text.replace(",", "").replace(".", "")
    as_fraction, as_whole = ("comma", "point") if "," in text else ("point", "comma")
    return (
        f"weight {text!r} is ambiguous: it is {fraction} with --decimal {as_fraction} "
        f"and {whole} with --decimal {as_whole}"
    )


def _explain_weight(weight: float) -> str:
    if weight < 0:
        return NegativeWeightReason(f"weight {weight:.15g} is negative")
    if weight > MAX_WEIGHT:
        return f"weight {weight:.15g} is over the largest weight, {MAX_WEIGHT:.3g}"
    return "weight is not a number (NaN)"


def _validate_times(
    column: pa.Array, fields: Fields, errors: RowErrors, nulls: Sequence[str], notify: Notify
) -> Integers:
    reject_nulls(column, "time", errors, nulls)
    time_format = fields.time_format
    zone = None if fields.time_zone is None else LocalZone(fields.time_zone, notify)
    times = read_times(column, time_format, zone)
    if time_format is None and not pa.types.is_temporal(column.type):
        _warn_if_dates(column, times, notify)

    def reason(index: int) -> str:
        if (text := _time_as_written(column, index)) in ("", "nan"):
            return "empty time"
        if zone is not None and read_times(column[index : index + 1], time_format) != NO_TIME:
            flaw = f"does not exist in {fields.time_zone}: the clocks skipped it"
        elif pa.types.is_temporal(column.type):
            flaw = "is outside the years 1 to 9999"
        else:
            flaw = explain_bad_time(text, time_format, "--time-format")
        return f"time {quote_value(text)} {flaw}"

    _reject(errors, times == NO_TIME, reason)
    return times


def _time_as_written(column: pa.Array, index: int) -> str:
    data: bytes = format_times(column[index : index + 1]).view(pa.binary())[0].as_py() or b""
    return data.decode(errors="replace").strip()


def _warn_if_dates(column: pa.Array, times: Integers, notify: Notify) -> None:
    """Warn if the numbers that are unlikely as Unix times all fit a date format, such as %y%m%d."""
    # Milliseconds of 12 digits are from 1973 to 2001.
    is_early = (times >= 10**11) & (times < 10**12)
    unlikely = np.flatnonzero(is_early | (times > latest_allowed_time()))
    formats: list[str] = []
    for index in unlikely[:: len(unlikely) // _SAMPLED_TIMES + 1].tolist():
        fitting = digit_formats(_time_as_written(column, index))
        formats = [candidate for candidate in formats or fitting if candidate in fitting]
        if not formats:
            return
    if formats:
        read_as = "milliseconds, of 1973 to 2001" if is_early[index] else "times to come"
        choices = " or ".join(f"--time-format {candidate}" for candidate in formats)
        notify(
            f"some numbers are read as Unix {read_as}, but look like dates without separators; "
            f"if they are, pass {choices} {INTO_NEW_STORE}"
        )


def _reject_future_times(
    times: Integers, owners: NDArray[np.intp] | None, future: FutureTimeFilter, errors: RowErrors
) -> None:
    """Add an error for each row whose time is too far ahead.

    The filter counts events, so it is shown only the rows that have no other error. Each item of a
    list is given the latest time in its row, so that the row is refused or accepted as a whole.
    """
    if owners is None:
        owners = np.arange(len(times))
    elif len(owners):
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        times = np.maximum.reduceat(times, starts).repeat(np.diff(starts, append=len(owners)))
    if errors:
        good = ~np.isin(owners, list(errors))
        owners, times = owners[good], times[good]
    for index in np.flatnonzero(future.refuse(times)).tolist():
        errors.setdefault(int(owners[index]), future.reason(index, int(times[index])))
