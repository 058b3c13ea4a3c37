"""Turn rows into events. Every format ends here, so all agree on what a value means."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns import element_ids
from bmhstream.errors import InputError
from bmhstream.events.arrays import (
    byte_lengths,
    flags_of,
    number_array,
    numbers_of,
    repeated_text,
    selected,
    text_scalar,
)
from bmhstream.events.limits import MAX_ELEMENT_BYTES
from bmhstream.events.numbers import AmbiguousNumberError, NumberReader
from bmhstream.events.options import Fields
from bmhstream.events.rows import BadRow, Events, Faults, Rows, shown
from bmhstream.keys import MAX_KEY_BYTES
from bmhstream.params import MAX_WEIGHT

_MAX_BYTES = {"key": MAX_KEY_BYTES, "element": MAX_ELEMENT_BYTES}


def checked_events(rows: Rows, fields: Fields, numbers: NumberReader) -> Events:
    """Keys and elements come as strings, integers or floats; weights as strings or float64."""
    faults = dict(rows.faults)
    count = len(rows.columns["element"])
    keys = _labels(rows.columns["key"], "key", faults) if fields.as_key is None else None
    elements = _labels(rows.columns["element"], "element", faults)
    weights = _weights(rows, numbers, faults) if "weight" in rows.columns else np.ones(count)
    bad_rows = [
        BadRow(rows.origin(index), faults[index], index - earlier)
        for earlier, index in enumerate(sorted(faults))
    ]
    if faults:
        good = np.ones(count, np.bool_)
        good[list(faults)] = False
        keys = None if keys is None else selected(keys, good)
        elements, weights = selected(elements, good), weights[good]
    if keys is None:
        coded_keys = repeated_text(str(fields.as_key), len(weights))
    else:
        coded_keys = keys.dictionary_encode().cast(pa.dictionary(pa.int32(), pa.string()))
    return Events(coded_keys, element_ids(elements), weights, bad_rows)


def _blame(faults: Faults, wrong: NDArray[np.bool_], reason: Callable[[int], str]) -> None:
    """A row keeps the first reason that it was given."""
    for index in np.flatnonzero(wrong).tolist():
        if index not in faults:
            faults[index] = reason(index)


def _labels(column: pa.Array, role: str, faults: Faults) -> pa.Array:
    if column.null_count:
        _blame(faults, flags_of(column.is_null()), lambda _: f"empty {role}")
    if pa.types.is_floating(column.type):
        return _whole_numbers(column, role, faults)
    if pa.types.is_string(column.type):
        lengths, limit = byte_lengths(column), _MAX_BYTES[role]
        _blame(faults, lengths == 0, lambda _: f"empty {role}")
        _blame(
            faults,
            lengths > limit,
            lambda i: f"{role} of {lengths[i]:,} bytes is over the limit of {limit:,}",
        )
    return column


def _whole_numbers(column: pa.Array, role: str, faults: Faults) -> pa.Array:
    """Ids in a float column, which is what pandas makes of integers with gaps."""
    values = numbers_of(column.cast(pa.float64()), np.float64)
    digits = {16: 11, 32: 24, 64: 53}[column.type.bit_width]
    exact = (np.abs(values) < 2.0**digits) & (values == np.floor(values))
    _blame(faults, ~exact, lambda i: float_label_fault(role, float(values[i])))
    return number_array(np.where(exact, values, 0).astype(np.int64))


def float_label_fault(role: str, value: float) -> str:
    if np.isnan(value):
        return f"empty {role}"
    flaw = "may have been rounded" if value.is_integer() else "is not whole"
    return f"{role} {value!r} is a float that {flaw}; write it as text or as an integer"


def _weights(rows: Rows, numbers: NumberReader, faults: Faults) -> NDArray[np.float64]:
    column = rows.columns["weight"]
    if column.null_count:
        _blame(faults, flags_of(column.is_null()), lambda _: "empty weight")
    if pa.types.is_string(column.type):
        weights = _written_weights(rows, numbers, faults)
    else:
        weights = numbers_of(column, np.float64)
    _blame(faults, ~((weights >= 0) & (weights <= MAX_WEIGHT)), lambda i: _range_fault(weights[i]))
    return weights


def _written_weights(rows: Rows, numbers: NumberReader, faults: Faults) -> NDArray[np.float64]:
    texts = rows.columns["weight"]
    if texts.null_count:
        texts = pc.coalesce(texts, text_scalar(""))
    try:
        weights = numbers.read(texts)
    except AmbiguousNumberError as error:
        (index,) = error.args
        raise InputError(
            f"{rows.origin(index).place}: {_ambiguity(texts[index].as_py())}"
        ) from None

    def reason(index: int) -> str:
        text = texts[index].as_py()
        return f"weight {shown(text)} {numbers.why_not(text)}" if text.strip() else "empty weight"

    _blame(faults, np.isnan(weights), reason)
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
