"""Turn rows into events. Every format ends here, so all agree on what a value means."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns import MAX_KEY_BYTES, element_ids
from bmhstream.columns.arrow_buffers import (
    byte_lengths,
    decode_array,
    filter_array,
    is_encoded,
    is_numeric_type,
    number_array,
    repeated_text,
    text_array,
    text_scalar,
    to_mask,
    to_numpy,
)
from bmhstream.columns.arrow_columns import format_times, read_times
from bmhstream.columns.time_parsing import digit_formats, explain_bad_time
from bmhstream.columns.times import latest_allowed_time
from bmhstream.columns.unix_times import NO_TIME, LocalZone
from bmhstream.errors import InputError
from bmhstream.params import MAX_WEIGHT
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

_MAX_BYTES = {"key": MAX_KEY_BYTES, "element": MAX_ELEMENT_BYTES}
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
    """Keys and elements come as strings, integers or floats; weights as strings or float64.

    Times come in any type that holds them. A cell whose text is in `nulls` is missing. A row with
    one bad item gives no event. `notify` may be given the same notice for block after block.
    """
    errors = dict(rows.errors) if rows.owners is None else {}
    count = len(rows.columns["element"])
    keys = None
    if fields.as_key is None:
        keys = validate_labels(rows.columns["key"], "key", errors, nulls)
    elements = validate_labels(rows.columns["element"], "element", errors, nulls)
    has_weights = "weight" in rows.columns
    weights = _weights(rows, numbers, errors, nulls) if has_weights else np.ones(count)
    times = None
    if "time" in rows.columns:
        times = _times(rows.columns["time"], fields, errors, nulls, notify)
    if rows.owners is not None:
        errors = {rows.row_of(item): errors[item] for item in sorted(errors)[::-1]} | rows.errors
    if times is not None:
        _blame_future(times, rows.owners, future or FutureTimeFilter(), errors)
    bad_rows = []
    if errors:
        owners, bad = np.arange(count) if rows.owners is None else rows.owners, sorted(errors)
        good = ~np.isin(owners, bad)
        before = np.searchsorted(owners[good], bad).tolist()
        bad_rows = [BadRow(rows.origin(i), errors[i], n) for i, n in zip(bad, before, strict=True)]
        keys = None if keys is None else filter_array(keys, good)
        elements, weights = filter_array(elements, good), weights[good]
        times = None if times is None else times[good]
    if keys is None:
        keys = repeated_text(str(fields.as_key), len(weights))
    else:
        keys = (
            keys.cast(pa.int64())
            if pa.types.is_signed_integer(keys.type)
            else dictionary_keys(keys)
        )
    return Events(keys, element_ids(elements), weights, bad_rows, times)


def _blame(errors: RowErrors, wrong: NDArray[np.bool_], reason: Callable[[int], str]) -> None:
    """A row keeps the first reason that it was given."""
    for index in np.flatnonzero(wrong).tolist():
        if index not in errors:
            errors[index] = reason(index)


def reject_nulls(column: pa.Array, role: str, errors: RowErrors, nulls: Sequence[str]) -> None:
    if nulls and not pa.types.is_temporal(column.type):
        texts = column.cast(pa.string())
        missing = to_mask(pc.is_in(texts, text_array(nulls)))
        _blame(errors, missing, lambda i: f"{role} is missing ({texts[i].as_py()!r}, by --null)")


def validate_labels(
    column: pa.Array, role: str, errors: RowErrors, nulls: Sequence[str] = ()
) -> pa.Array:
    """Keys or elements as strings or integers. `errors` gets the rows that have none."""
    if column.null_count:
        _blame(errors, to_mask(column.is_null()), lambda _: f"empty {role}")
    if pa.types.is_floating(column.type):
        column = _whole_numbers(column, role, errors)
    reject_nulls(column, role, errors, nulls)
    if pa.types.is_string(column.type):
        lengths, limit = byte_lengths(column), _MAX_BYTES[role]
        _blame(errors, lengths == 0, lambda _: f"empty {role}")
        _blame(
            errors,
            lengths > limit,
            lambda i: f"{role} of {lengths[i]:,} bytes is over the limit of {limit:,}",
        )
    return column


def _whole_numbers(column: pa.Array, role: str, errors: RowErrors) -> pa.Array:
    """Ids in a float column, which is what pandas makes of integers with gaps."""
    values = to_numpy(column.cast(pa.float64()))
    digits = {16: 11, 32: 24, 64: 53}[column.type.bit_width]
    exact = (np.abs(values) < 2.0**digits) & (values == np.floor(values))
    _blame(errors, ~exact, lambda i: float_label_fault(role, float(values[i])))
    return number_array(np.where(exact, values, 0).astype(np.int64))


def float_label_fault(role: str, value: float) -> str:
    if np.isnan(value):
        return f"empty {role}"
    flaw = "may have been rounded" if value.is_integer() else "is not whole"
    return f"{role} {value!r} is a float that {flaw}; write it as text or as an integer"


def _times(
    column: pa.Array, fields: Fields, errors: RowErrors, nulls: Sequence[str], notify: Notify
) -> Integers:
    reject_nulls(column, "time", errors, nulls)
    zone = None if fields.time_zone is None else LocalZone(fields.time_zone, notify)
    times = read_times(column, fields.time_format, zone)
    if fields.time_format is None and not pa.types.is_temporal(column.type):
        _doubt_unix_times(column, times, notify)

    def reason(index: int) -> str:
        if (text := _time_as_written(column, index)) in ("", "nan"):
            return "empty time"
        if (
            zone is not None
            and read_times(column[index : index + 1], fields.time_format) != NO_TIME
        ):
            return (
                f"time {quote_value(text)} does not exist in {fields.time_zone}: the "
                "clocks skipped it"
            )
        if pa.types.is_temporal(column.type):
            return f"time {quote_value(text)} is outside the years 1 to 9999"
        return (
            f"time {quote_value(text)} "
            f"{explain_bad_time(text, fields.time_format, '--time-format')}"
        )

    _blame(errors, times == NO_TIME, reason)
    return times


def _time_as_written(column: pa.Array, index: int) -> str:
    data: bytes = format_times(column[index : index + 1]).view(pa.binary())[0].as_py() or b""
    return data.decode(errors="replace").strip()


def _doubt_unix_times(column: pa.Array, times: Integers, notify: Notify) -> None:
    """Warn of numbers that are unlikely as Unix times, and all fit a date without separators."""
    # Milliseconds of 12 digits are from 1973 to 2001.
    unlikely = np.flatnonzero(
        ((times >= 10**11) & (times < 10**12)) | (times > latest_allowed_time())
    )
    formats: list[str] = []
    for index in unlikely[:: len(unlikely) // _SAMPLED_TIMES + 1].tolist():
        fitting = digit_formats(_time_as_written(column, index))
        formats = [form for form in formats or fitting if form in fitting]
        if not formats:
            return
    if formats:
        read_as = "milliseconds, of 1973 to 2001" if times[index] < 10**12 else "times to come"
        ways = " or ".join(f"--time-format {form}" for form in formats)
        notify(
            f"some numbers are read as Unix {read_as}, but look like dates without separators; "
            f"if they are, pass {ways} {INTO_NEW_STORE}"
        )


def _blame_future(
    times: Integers, owners: NDArray[np.intp] | None, future: FutureTimeFilter, errors: RowErrors
) -> None:
    """Only rows with no other fault are shown to `future`, each item with its row's latest time."""
    if owners is None:
        owners = np.arange(len(times))
    elif len(owners):
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        times = np.maximum.reduceat(times, starts).repeat(np.diff(starts, append=len(owners)))
    if errors:
        good = ~np.isin(owners, list(errors))
        owners, times = owners[good], times[good]
    for index in np.flatnonzero(future.among(times)).tolist():
        errors.setdefault(int(owners[index]), future.reason(index, int(times[index])))


def _weights(
    rows: Rows, numbers: NumberReader, errors: RowErrors, nulls: Sequence[str]
) -> NDArray[np.float64]:
    column = rows.columns["weight"]
    reject_nulls(column, "weight", errors, nulls)
    if column.null_count:
        _blame(errors, to_mask(column.is_null()), lambda _: "empty weight")
    if pa.types.is_string(column.type):
        weights = _written_weights(rows, numbers, errors)
    else:
        weights = to_numpy(column)
    _blame(errors, ~((weights >= 0) & (weights <= MAX_WEIGHT)), lambda i: _range_fault(weights[i]))
    return weights


def _written_weights(rows: Rows, numbers: NumberReader, errors: RowErrors) -> NDArray[np.float64]:
    texts = rows.columns["weight"]
    if texts.null_count:
        texts = pc.coalesce(texts, text_scalar(""))
    try:
        weights = numbers.read(texts)
    except AmbiguousNumberError as error:
        (index,) = error.args
        raise InputError(
            f"{rows.origin(rows.row_of(index)).place}: {_ambiguity(texts[index].as_py())}"
        ) from None

    def reason(index: int) -> str:
        text = texts[index].as_py()
        return (
            f"weight {quote_value(text)} {numbers.why_not(text)}"
            if text.strip()
            else "empty weight"
        )

    _blame(errors, np.isnan(weights), reason)
    return weights


def _ambiguity(text: str) -> str:
    fraction, whole = text.replace(",", "."), text.replace(",", "").replace(".", "")
    as_fraction, as_whole = ("comma", "point") if "," in text else ("point", "comma")
    return (
        f"weight {text!r} is ambiguous: it is {fraction} with --decimal {as_fraction} "
        f"and {whole} with --decimal {as_whole}"
    )


def _range_fault(weight: float) -> str:
    if weight < 0:
        return f"weight {weight:.15g} is negative"
    if weight > MAX_WEIGHT:
        return f"weight {weight:.15g} is over the largest weight, {MAX_WEIGHT:.3g}"
    return "weight is not a number (NaN)"


_TEXTS = (pa.string(), pa.large_string(), pa.string_view(), pa.null())


_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


def plain_values(column: pa.Array, role: str) -> pa.Array | None:
    """The column in one of the types that validation takes, if it has one."""
    kind = column.type
    if is_encoded(kind):
        return plain_values(decode_array(column), role)
    if kind in _TEXTS:
        return column.cast(pa.string())
    if isinstance(kind, pa.BaseExtensionType) and kind.storage_type in _TEXTS:
        return plain_values(column.storage, role)
    if is_numeric_type(kind):
        return column.cast(pa.float64(), safe=False) if role == "weight" else column
    if role == "time":
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return column
        if kind in _BYTES:
            return column.cast(pa.binary()).view(pa.string())
        return column.cast(pa.string()) if pa.types.is_decimal(kind) else None
    if role == "weight":
        # Through text, as only that way rounds to the double that a CSV file would give.
        return column.cast(pa.string()).cast(pa.float64()) if pa.types.is_decimal(kind) else None
    if pa.types.is_date(kind):
        return column.cast(pa.string())
    if kind == pa.uuid():
        return text_array([str(value or "") for value in column.to_pylist()])
    with suppress(pa.ArrowInvalid):
        if pa.types.is_decimal(kind):
            return column.cast(pa.decimal256(76, 0)).cast(pa.string())
        if kind in _BYTES or pa.types.is_fixed_size_binary(kind):
            # Any bytes are an element, but a key has to be text.
            data = column.cast(pa.binary())
            return data.cast(pa.string()) if role == "key" else data.view(pa.string())
    return None
