"""Wrappers of a commit's inner loops: csrc/bmh_update.h and csrc/bmh_row_update.h."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import (
    BYTES,
    FLOATS,
    IDS,
    INTEGERS,
    BagColumns,
    Floats,
    Integers,
    as_c_array,
    c_bags,
    c_params,
    check_memory,
    check_offsets,
    view,
)
from bmhstream._core.search import PIECE_WORDS, PLANES, Words, row_words
from bmhstream._core.sketching import check_bag_status
from bmhstream._native import ffi, lib
from bmhstream.params import Params

ENTRIES_PER_BUCKET: int = lib.BMH_ENTRIES_PER_BUCKET
_PIECE = np.dtype(f"V{8 * (PIECE_WORDS + 1)}")  # of rows, with its checksum
_ROW_PLACES = ffi.typeof("bmh_row_places *")
# Byte strings end to end, and the offsets between them.
Strings = tuple[bytes, Integers]
_FLAGS, _KEY_EVENTS, _VALUES = map(ffi.typeof, ("bool[]", "bmh_key_events *", "bmh_values *"))


class KeyEvents:
    """The keys that a commit writes to, and their events. A key's *code* is its index here."""

    def __init__(
        self,
        params: Params,
        slots: Integers,
        is_new: NDArray[np.bool_],
        texts: Strings,
        events: BagColumns,
        small_limit: int,
        most_totals: int,
        damage_error: type[Exception],
    ) -> None:
        """See `bmh_key_events`. An update raises `damage_error` if a stored value is malformed."""
        if not len(slots) == len(is_new) == len(texts[1]) - 1 == len(events[0]) - 1:
            raise ValueError("the keys' columns differ in length")
        self.params, self.slots, self.weights = params, slots, events[2]
        self.damage_error = damage_error
        keys = view(INTEGERS, slots), view(_FLAGS, is_new)
        text = view(BYTES, texts[0]), view(INTEGERS, texts[1])
        fields = c_params(params), small_limit, most_totals, *keys, *text, c_bags(*events)
        self._owners = fields, events  # of the memory that `pointer` leads to
        self.pointer = ffi.new(_KEY_EVENTS, fields)


class Update:
    """The C state of one group's update. Plan it, `compute` it, and `encode` it, each once.

    For each of the tables `totals`, `signatures` and `records`, it has the values to load after
    planning, and the values to store after encoding.
    """

    def __init__(
        self, keys: KeyEvents, codes: Integers, records: Strings, most_entries: int
    ) -> None:
        """Plan the update of the first `count` of the codes, as `bmh_update_plan` does."""
        if not (update := lib.bmh_update_new()):
            check_memory(lib.BMH_NO_MEMORY)
        self._update = update = ffi.gc(update, lib.bmh_update_free)
        self._keys, self._codes = keys, view(INTEGERS, codes)
        stored = _c_values(records, len(records[1]) - 1)
        if not lib.bmh_update_plan(
            update, keys.pointer, self._codes, len(codes), stored, most_entries
        ):
            self._fail()
        self.count: int = update.count

    @property
    def repeated(self) -> int:
        return int(self._update.repeated)

    def numbers(self, table: str) -> Integers:
        """Return the numbers of the values to load from a table, or to store in it."""
        values = getattr(self._update, table)
        return _copied(values.numbers, values.count)

    def values(self, table: str) -> Strings:
        """Return the values to store under `numbers(table)`."""
        values = getattr(self._update, table)
        data = ffi.buffer(values.data, values.offsets[values.count])[:]
        return data, _copied(values.offsets, values.count + 1)

    def compute(
        self, buckets: Strings, signatures: Strings, merged_in: Mapping[int, Floats]
    ) -> Words:
        """Compute the new sketches. Return the rows, of which the changed keys' come first.

        `merged_in` maps a key's index in the group to a signature to be merged into its own.
        """
        update, size = self._update, self._keys.params.size
        loaded = (
            _c_values(buckets, update.totals.count),
            _c_values(signatures, update.signatures.count),
        )
        others = [ffi.NULL] * self.count if merged_in else ffi.NULL
        for index, signature in merged_in.items():
            others[index] = view(FLOATS, as_c_array(signature, np.float64).reshape(size))
        rows = np.empty((PLANES, self.count, row_words(size)), np.uint64)
        if not lib.bmh_update_compute(update, *loaded, others, view(IDS, rows)):
            self._fail()
        return rows

    def encode(self, cells: int) -> int:
        """Encode the values to store. Given how many cells are in use, return how many now are."""
        next_cell = ffi.new(INTEGERS, [cells])
        if not lib.bmh_update_encode(self._update, next_cell):
            self._fail()
        return int(next_cell[0])

    def _fail(self) -> None:
        check_bag_status(self._update.status, self._keys.weights)
        raise self._keys.damage_error(ffi.string(self._update.damage).decode())


class RowPlaces:
    """Where the rows with some ascending numbers lie in planes that have `piece_count` pieces.

    `pieces` has the numbers of the pieces to write, of which the first `stored` exist already.
    """

    def __init__(self, numbers: Integers, words: int, piece_count: int) -> None:
        numbers = as_c_array(numbers, np.int64)
        missing = max((int(numbers[-1]) + 1) * words // PIECE_WORDS + 1 - piece_count, 0)
        room = len(numbers) * (words // PIECE_WORDS + 2) + missing
        pieces, self._shape = np.empty(room, np.int64), (len(numbers), words)
        self._arrays = ffi.new(INTEGERS, len(numbers)), view(INTEGERS, pieces), ffi.new(IDS, room)
        self._places = places = ffi.new(_ROW_PLACES, (*self._shape, *self._arrays))
        if not lib.bmh_locate_rows(places, view(INTEGERS, numbers), piece_count, room):
            raise ValueError("the rows' numbers do not ascend")
        self.pieces: Integers = pieces[: places.count]
        self.stored: int = places.stored

    def replace(
        self, plane: int, stored: list[bytes], old: Words, new: Words
    ) -> list[bytes] | None:
        """Copy the rows out of a plane's `stored` pieces into `old`, and put `new` in their place.

        Return the pieces to write, of which there are none if nothing changes. Return None if a
        stored piece has a wrong length or checksum.
        """
        if not old.shape == new.shape == self._shape:
            raise ValueError("the rows do not fit their places")
        count = len(self.pieces)
        data = bytearray().join([*stored, bytes((count - self.stored) * _PIECE.itemsize)])
        if len(data) != count * _PIECE.itemsize:
            return None
        rows = view(IDS, old), view(IDS, np.ascontiguousarray(new))
        outcome = lib.bmh_replace_rows(self._places, plane, view(IDS, data), *rows)
        if outcome == lib.BMH_PIECE_DAMAGED:
            return None
        return [] if outcome == lib.BMH_ROWS_SAME else np.frombuffer(data, _PIECE).tolist()


def _c_values(values: Strings, count: int) -> Any:
    """Return a `bmh_values` that points into `count` strings, which must outlive it."""
    data, offsets = values
    if len(offsets) != count + 1:
        raise ValueError(f"there are {len(offsets) - 1} values where {count} are needed")
    check_offsets(offsets, len(data))
    return ffi.new(_VALUES, (count, ffi.NULL, view(INTEGERS, offsets), view(BYTES, data)))


def _copied(numbers: Any, count: int) -> Integers:
    return np.frombuffer(ffi.buffer(numbers, 8 * count)[:], np.int64)
