"""Wrappers of the store's inner loops: csrc/bmh_tables.h and csrc/bmh_records.h."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import (
    BYTES,
    COUNTS,
    FLOATS,
    IDS,
    INTEGERS,
    Floats,
    Ids,
    Integers,
    as_c_array,
    check_memory,
    check_offsets,
    view,
)
from bmhstream._core.search import Counts
from bmhstream._native import ffi, lib


def map_file(descriptor: int, length: int) -> memoryview | None:
    """Map a file read-only, or return None if that fails.

    Unlike with `mmap.mmap`, `length` may exceed the file's size, which leaves room for the file to
    grow. Reading beyond the end of the file kills the process.
    """
    if not (start := lib.bmh_map_file(descriptor, length)):
        return None
    owner = ffi.gc(start, lambda start, unmap=lib.bmh_unmap_file: unmap(start, length))
    return memoryview(ffi.buffer(owner, length)).toreadonly()


def lengths_of(values: Sequence[bytes]) -> Integers:
    return np.fromiter(map(len, values), np.int64, len(values))


def gather(data: bytes, starts: Integers, lengths: Integers) -> NDArray[np.uint8]:
    """Concatenate the slices of `data` that have these starts and lengths."""
    starts, lengths = as_c_array(starts, np.int64), as_c_array(lengths, np.int64)
    if ((starts | lengths | len(data) - starts - lengths) < 0).any():
        raise ValueError("the stretches do not fit the data")
    gathered = np.empty(lengths.sum(), np.uint8)
    stretches = view(INTEGERS, starts), view(INTEGERS, lengths), len(starts)
    lib.bmh_gather(data, *stretches, view(BYTES, gathered))
    return gathered


class LogIndex:
    """Finds slots' last entries in the write log: by a hash table of its start, and a scan."""

    def __init__(self, slots: Counts, start: "LogIndex | None" = None) -> None:
        """Index the log's slots, sharing the hash table of `start`, whose slots must come first."""
        self.hashed: int = start.hashed if start else 0
        if self.hashed > len(slots):
            raise ValueError("the log is shorter than its start")
        self._slots = view(COUNTS, as_c_array(slots, np.uint32))
        self._use_table(start._table if start else ffi.new(COUNTS, 1))

    @classmethod
    def all_hashed(cls, slots: Counts) -> "LogIndex":
        index = cls(slots)
        index.hashed = len(slots)
        index._use_table(ffi.new(COUNTS, 1 << (2 * len(slots)).bit_length()))
        lib.bmh_hash_log(index._log)
        return index

    def last_entry(self, slot: int) -> int:
        entry: int = lib.bmh_last_entry(self._log, slot)
        return entry

    def last_entries(self, slots: Integers) -> Integers:
        wanted, entries = view(COUNTS, as_c_array(slots, np.uint32)), np.empty(len(slots), np.int64)
        check_memory(lib.bmh_last_entries(self._log, wanted, len(slots), view(INTEGERS, entries)))
        return entries

    def _use_table(self, table: Any) -> None:
        self._table: Any = table
        fields = self._slots, len(self._slots), self.hashed, table, len(table) - 1
        self._log = ffi.new("bmh_log *", fields)


def assign_in_order(by_slot: Counts, slots: Counts, values: Counts) -> None:
    """Do `by_slot[slots] = values` so that a slot's last value wins, as numpy does not promise."""
    if len(slots) != len(values) or slots.max() >= len(by_slot):
        raise ValueError("the values do not fit the slots")
    lib.bmh_put_in_order(*(view(COUNTS, array) for array in (by_slot, slots, values)), len(slots))


class RecordColumns(NamedTuple):
    """Many of the store's records, in columns. docs/formats.md describes the fields."""

    fields: Integers  # four rows: kinds, cells, buckets and numbers
    offsets: Integers  # two rows: into the text, and into the entries
    text: bytes
    ids: Ids
    weights: Floats


def decode_records(data: bytes, offsets: Integers) -> RecordColumns | str:
    """Decode the records between the offsets. If one is malformed, return the reason instead."""
    offsets = as_c_array(offsets, np.int64)
    count, most = len(offsets) - 1, len(data) // lib.BMH_ENTRY_BYTES
    check_offsets(offsets, len(data))
    fields, ends = np.empty((4, count), np.int64), np.empty((2, count + 1), np.int64)
    text, ids, weights = np.empty(len(data), np.uint8), np.empty(most, np.uint64), np.empty(most)
    records = _c_records(fields, ends, text, ids, weights)
    if error := lib.bmh_decode_records(data, view(INTEGERS, offsets), records):
        return str(ffi.string(error).decode())
    text_bytes, entries = ends[:, -1].tolist()
    return RecordColumns(
        fields, ends, text[:text_bytes].tobytes(), ids[:entries], weights[:entries]
    )


def record_fault(record: bytes) -> str | None:
    """Return what is wrong with one record, if anything, without looking at its weights."""
    fault = lib.bmh_check_record(record, len(record))
    return str(ffi.string(fault).decode()) if fault else None


def decode_entries(data: bytes) -> tuple[Ids, Floats] | None:
    """Return the ids and weights of stored entries, or None if a weight is out of range."""
    count = len(data) // lib.BMH_ENTRY_BYTES
    ids, weights = np.empty(count, np.uint64), np.empty(count)
    in_range = lib.bmh_decode_entries(data, count, view(IDS, ids), view(FLOATS, weights))
    return (ids, weights) if in_range else None


def signatures_in_range(data: bytes, size: int) -> bool:
    """Return whether each stored signature is all positive and finite, or all infinite."""
    return bool(lib.bmh_check_signatures(data, len(data) // (8 * size), size))


def encode_records(columns: RecordColumns) -> tuple[bytes, Integers]:
    """Return the records' stored bytes, concatenated, and their offsets."""
    fields, ends = as_c_array(columns.fields, np.int64), as_c_array(columns.offsets, np.int64)
    ids, weights = as_c_array(columns.ids, np.uint64), as_c_array(columns.weights, np.float64)
    if fields.shape != (4, count := ends.shape[1] - 1):
        raise ValueError("the records' columns differ in length")
    check_offsets(ends[0], len(columns.text))
    check_offsets(ends[1], min(len(ids), len(weights)))
    text_bytes, entries = (ends[:, -1] - ends[:, 0]).tolist()
    length = count * lib.BMH_RECORD_HEADER_BYTES + text_bytes + entries * lib.BMH_ENTRY_BYTES
    data, offsets = np.empty(length, np.uint8), np.empty(count + 1, np.int64)
    records = _c_records(fields, ends, columns.text, ids, weights)
    lib.bmh_encode_records(records, view(BYTES, data), view(INTEGERS, offsets))
    return data.tobytes(), offsets


def _c_records(fields: Integers, offsets: Integers, text: Any, ids: Ids, weights: Floats) -> Any:
    """Return a `bmh_records` that points into the arrays, which must outlive it."""
    rows = [view(INTEGERS, row) for row in (*fields, *offsets)]
    rest = view(BYTES, text), view(IDS, ids), view(FLOATS, weights)
    return ffi.new("bmh_records *", (fields.shape[1], *rows, *rest))
