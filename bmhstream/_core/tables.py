"""The store's work for each of many keys, in C."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
from bmhstream._core.search import COUNTS, Counts
from bmhstream._native import ffi, lib


def map_file(descriptor: int, length: int) -> memoryview | None:
    """Unlike an `mmap`, it may have room for the file to grow into. Reading that room is fatal."""
    if not (start := lib.bmh_map_file(descriptor, length)):
        return None
    owner = ffi.gc(start, lambda start, unmap=lib.bmh_unmap_file: unmap(start, length))
    return memoryview(ffi.buffer(owner, length)).toreadonly()


def lengths_of(values: Sequence[bytes]) -> Integers:
    return np.fromiter(map(len, values), np.int64, len(values))


def gather(data: bytes, starts: Integers, lengths: Integers) -> NDArray[np.uint8]:
    """These stretches of `data`, end to end."""
    starts, lengths = as_c_array(starts, np.int64), as_c_array(lengths, np.int64)
    if ((starts | lengths | len(data) - starts - lengths) < 0).any():
        raise ValueError("the stretches do not fit the data")
    gathered = np.empty(lengths.sum(), np.uint8)
    stretches = view(INTEGERS, starts), view(INTEGERS, lengths), len(starts)
    lib.bmh_gather(data, *stretches, view(BYTES, gathered))
    return gathered


class NameFinder:
    """Fills in the `slots` of ascending names from the blocks of the key directory."""

    def __init__(self, names: Sequence[bytes]) -> None:
        self.slots, offsets = np.empty(len(names), np.int64), np.zeros(len(names) + 1, np.int64)
        np.cumsum(lengths_of(names), out=offsets[1:])
        self._offsets = offsets
        numbers = (
            view(INTEGERS, array) for array in (offsets, self.slots, np.full(len(names), -1))
        )
        self._arrays = view(BYTES, b"".join(names)), *numbers
        self._names = ffi.new("bmh_names *", self._arrays)

    def search(self, first: int, stop: int, block: bytes) -> int:
        """How many of these are missing, or -1 if the block is not theirs."""
        if not 0 <= first < stop <= len(self.slots):
            raise ValueError("there are no such names")
        missing: int = lib.bmh_find_names(self._names, first, stop, block, len(block))
        return missing

    def entered(self, first: int, stop: int, block: bytes) -> bytes:
        """The block that was searched, with the names that it lacked and their `slots`."""
        text_bytes = int(self._offsets[stop] - self._offsets[first])
        room = bytearray(len(block) + 8 * (stop - first + 1) + text_bytes)
        length = lib.bmh_enter_names(self._names, first, stop, block, len(block), view(BYTES, room))
        return bytes(room[:length])


class LogIndex:
    """Where each slot last stands in a log of slots."""

    def __init__(self, log: Counts, cells_per_entry: int = 2) -> None:
        table = np.zeros(1 << (cells_per_entry * len(log)).bit_length(), np.uint32)
        self._arrays = view(COUNTS, as_c_array(log, np.uint32)), view(COUNTS, table)
        self._places = ffi.new("bmh_places *", (*self._arrays, len(table) - 1))
        lib.bmh_index_places(self._places, len(log))

    def find(self, slots: Integers) -> Integers:
        slots, found = as_c_array(slots, np.int64), np.empty(len(slots), np.int64)
        lib.bmh_find_places(self._places, view(INTEGERS, slots), len(slots), view(INTEGERS, found))
        return found


def find_in_log(log: Counts, slots: Integers) -> Integers:
    """As `LogIndex(log).find(slots)`, but hashing the slots, of which there are few."""
    # Sparse, so that the processor can predict that an entry is none of them.
    wanted, found = LogIndex(slots.astype(np.uint32), 64), np.full(len(slots), -1)
    log = as_c_array(log, np.uint32)
    lib.bmh_spot_in_log(wanted._places, view(COUNTS, log), len(log), view(INTEGERS, found))
    return found[wanted.find(slots)]


def assign_in_order(by_slot: Counts, slots: Counts, values: Counts) -> None:
    """`by_slot[slots] = values`, for which numpy promises no order."""
    if len(slots) != len(values) or slots.max() >= len(by_slot):
        raise ValueError("the values do not fit the slots")
    lib.bmh_put_in_order(*(view(COUNTS, array) for array in (by_slot, slots, values)), len(slots))


# A store's records, between their stored bytes and columns.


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
