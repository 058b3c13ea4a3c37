"""Read a block of JSON in which a few records differ from the rest, as bad rows do.

pyarrow reads the regular records, and Python the others. The rows are then the same as if Python
had read them all, which takes several times as long.
"""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import number_array, text_scalar, to_mask, to_numpy
from bmhstream.readers.decoded_records import field_path, field_value
from bmhstream.readers.events import Rows, interleave

# RE2 patterns for the start of a field's value.
_STRING = '"'
_INTEGER = r"-?[0-9]+\s*[,}]"
_POSITIVE_NUMBER = r"[0.]*[1-9]"


def find_regular(
    texts: pa.Array, sample: Sequence[Any], names: Mapping[str, str]
) -> NDArray[np.bool_] | None:
    """Guess which records have the named fields as most of the decoded `sample` have them.

    Return None if the sample has no usual form. A wrong guess costs only time.
    """
    patterns = [_record_pattern(record, names) for record in sample]
    if pattern := max(patterns, key=patterns.count):
        return to_mask(pc.match_substring_regex(texts, pattern))
    return None


def _record_pattern(record: Any, names: Mapping[str, str]) -> str:
    """Build a pattern for objects with this record's order and types of fields, or return ""."""
    members = []
    for role, name in names.items():
        if (path := field_path(record, name)) is None:
            continue
        kind = type(field_value(record, path))
        numbers = {int: _POSITIVE_NUMBER, float: _POSITIVE_NUMBER} if role == "weight" else {}
        if (value := {str: _STRING, int: _INTEGER, **numbers}.get(kind)) is None:
            return ""
        place = [list(field_value(record, path[:depth])).index(m) for depth, m in enumerate(path)]
        # Any name that may be written with escapes is matched loosely.
        member = re.escape(json.dumps(path[-1])) if path[-1].isascii() else '"'
        members.append((place, rf"{member}\s*:\s*{value}"))
    if not members:
        return ""
    return r"(?s)^\{.*" + ".*".join(member for _, member in sorted(members))


def merge_rows(
    regular: Mapping[str, pa.Array], others: Rows, is_regular: NDArray[np.bool_]
) -> Rows | None:
    """Merge pyarrow's columns with the rows of the other records. Return None if they do not fit.

    The others must include one record like the regular ones. Their columns then have the types
    that Python would give to the whole block.
    """
    if others.owners is not None:
        return None
    count, columns, number_weights = int(is_regular.sum()), {}, None
    for role, rest in others.columns.items():
        # Only the weight can be absent, and is 1 then.
        column = regular[role] if role in regular else number_array(np.ones(count))
        if pa.types.is_floating(column.type):
            numbers = to_numpy(column)
            # Python's text for any other float would not be read just as the number is.
            if role != "weight" or not ((numbers > 0) & np.isfinite(numbers)).all():
                return None
            if rest.type != column.type:
                number_weights = np.full(len(is_regular), np.nan)
                number_weights[is_regular] = numbers
                column = pa.repeat(text_scalar("1"), count)
        elif pa.types.is_floating(rest.type):
            return None
        if rest.type != column.type:
            column, rest = column.cast(pa.string()), rest.cast(pa.string())
        columns[role] = interleave(column, rest, is_regular)
    indexes = np.flatnonzero(~is_regular).tolist()
    errors = {indexes[index]: error for index, error in others.errors.items()}
    return others._replace(columns=columns, errors=errors, number_weights=number_weights)
