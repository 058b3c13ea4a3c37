"""A store's records, between their stored bytes and columns."""

from typing import Any, NamedTuple

import numpy as np

from bmhstream._core.library import (
    BYTES,
    FLOATS,
    IDS,
    INTEGERS,
    Floats,
    Ids,
    Integers,
    as_c_array,
    require_within,
    view,
)
from bmhstream._native import ffi, lib


class RecordColumns(NamedTuple):
    fields: Integers  # four rows: kinds, cells, buckets and numbers
    offsets: Integers  # two rows: into the text, and into the entries
    text: bytes
    ids: Ids
    weights: Floats


def decode_records(data: bytes, offsets: Integers) -> RecordColumns | str:
    """Or what is wrong with one of them."""
    offsets = as_c_array(offsets, np.int64)
    count, most = len(offsets) - 1, len(data) // lib.BMH_ENTRY_BYTES
    require_within(offsets, len(data))
    fields, ends = np.empty((4, count), np.int64), np.empty((2, count + 1), np.int64)
    text, ids, weights = np.empty(len(data), np.uint8), np.empty(most, np.uint64), np.empty(most)
    records = _c_records(fields, ends, text, ids, weights)
    if fault := lib.bmh_decode_records(data, view(INTEGERS, offsets), records):
        return str(ffi.string(fault).decode())
    text_bytes, entries = ends[:, -1].tolist()
    return RecordColumns(
        fields, ends, text[:text_bytes].tobytes(), ids[:entries], weights[:entries]
    )


def encode_records(columns: RecordColumns) -> tuple[bytes, Integers]:
    fields, ends = as_c_array(columns.fields, np.int64), as_c_array(columns.offsets, np.int64)
    ids, weights = as_c_array(columns.ids, np.uint64), as_c_array(columns.weights, np.float64)
    if fields.shape != (4, count := ends.shape[1] - 1):
        raise ValueError("the records' columns differ in length")
    require_within(ends[0], len(columns.text))
    require_within(ends[1], min(len(ids), len(weights)))
    text_bytes, entries = (ends[:, -1] - ends[:, 0]).tolist()
    length = count * lib.BMH_RECORD_HEADER_BYTES + text_bytes + entries * lib.BMH_ENTRY_BYTES
    data, offsets = np.empty(length, np.uint8), np.empty(count + 1, np.int64)
    records = _c_records(fields, ends, columns.text, ids, weights)
    lib.bmh_encode_records(records, view(BYTES, data), view(INTEGERS, offsets))
    return data.tobytes(), offsets


def _c_records(fields: Integers, offsets: Integers, text: Any, ids: Ids, weights: Floats) -> Any:
    """The arrays must outlive the result."""
    rows = [view(INTEGERS, row) for row in (*fields, *offsets)]
    rest = view(BYTES, text), view(IDS, ids), view(FLOATS, weights)
    return ffi.new("bmh_records *", (fields.shape[1], *rows, *rest))
