"""The stored forms of a store's head, and of each slot's record, entries and signature.

docs/formats.md specifies the bytes.
"""

import os
import struct
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.tables import (
    RecordColumns,
    decode_entries,
    decode_records,
    encode_records,
    record_fault,
    signatures_in_range,
)
from bmhstream.bags import Bags, sizes_of, slice_bags
from bmhstream.errors import ParameterError
from bmhstream.params import Params, checked_params
from bmhstream.store.database.store_errors import DamageError, NewerFormatError
from bmhstream.store.database.values import PackedBytes, checked_fields, checked_list, pack, unpack

FORMAT = 2
HEAD_KEY = b"bmhstream"
# The entries that the stored head has after the parameters, each named as its attribute of `Head`.
_HEAD_TYPES = {
    "repeats_chosen": bool,
    **dict.fromkeys(["keys", "slots", "free_slot", "cells"], int),
    **dict.fromkeys(["version", "origin", "edition"], bytes),
    "meta": list,
    **dict.fromkeys(["recent", "format"], int),
}
NO_SLOT = 2**32 - 1

# The kinds of slot record. csrc/records.c checks each kind's fields.
FREE = 0  # the slot's key was deleted
SMALL = 1  # a few entries, in the record; the signature is computed from them
LARGE = 2  # a stored signature and, in a sum store, buckets of totals

NO_CELL = 2**32 - 1
_RECORD_HEADER = struct.Struct("<BIIQH")
_ENTRY = np.dtype([("id", "<u8"), ("weight", "<f8")])
_SIGNATURE = np.dtype("<f8")


def new_token() -> bytes:
    return os.urandom(16)


@dataclass
class Head:
    """The one record that describes a store as a whole."""

    params: Params
    repeats_chosen: bool
    keys: int = 0
    slots: int = 0  # how many have ever been handed out
    free_slot: int = NO_SLOT  # the start of the free list, chained through free records
    cells: int = 0  # how many numbers in the `signatures` table have ever been handed out
    version: bytes = b""  # random, and new whenever a sketch changes
    origin: bytes = b""  # random; identifies this store's own writes, as opposed to merges
    edition: bytes = b""  # random, and new with each of the store's own writes
    meta: list[str] = field(default_factory=list)  # the other names in the meta table
    recent: int = 0  # how many entries the write log has
    format: int = FORMAT  # as it was read; a commit writes the newest

    def note_own_write(self) -> None:
        """Record that the store was written to other than by a merge."""
        # Chosen only at the first write, so that copies of an empty store are unrelated shards.
        self.origin = self.origin or new_token()
        self.edition = new_token()

    def check_free_slot(self) -> None:
        if not (0 <= self.free_slot < self.slots or self.free_slot == NO_SLOT):
            raise DamageError("its chain of free slots leads to one that it has not")

    def encode(self) -> bytes:
        state = {name: getattr(self, name) for name in _HEAD_TYPES}
        return pack({**self.params._asdict(), **state, "format": FORMAT})

    @classmethod
    def decode(cls, value: bytes) -> "Head":
        stored = unpack(value)
        params = decode_params(stored)
        if stored["format"] == 1:
            stored["recent"] = 0
        state = {name: stored.get(name) for name in _HEAD_TYPES}
        checked_fields(list(state.values()), *_HEAD_TYPES.values())
        head = cls(params, **state)
        checked_list(str, head.meta)
        counts = head.keys, head.cells, head.recent
        if not 0 <= min(counts) <= max(counts) <= head.slots <= NO_SLOT:
            raise DamageError("its counts of keys, slots and signatures contradict each other")
        head.check_free_slot()
        return head


def decode_params(stored: Any) -> Params:
    """Read the format and the parameters from the head of a store or of an export."""
    number = stored.get("format") if type(stored) is dict else None
    if type(number) is not int or number < 1:
        raise DamageError("its head has no format number")
    if number > FORMAT:
        raise NewerFormatError(f"it has format {number}, and this version reads format {FORMAT}")
    values = checked_fields([stored.get(name) for name in Params._fields], int, int, str, str)
    try:
        return checked_params(*values)
    except ParameterError as error:
        raise DamageError(f"its head has a bad parameter ({error})") from None


class Record(NamedTuple):
    """The record of one slot. `SlotRecords` describes the fields."""

    kind: int
    cell: int
    buckets: int
    number: int
    text: bytes
    entries: bytes  # still encoded; see `decode_bag`

    @classmethod
    def decode(cls, value: bytes) -> "Record":
        if fault := record_fault(value):
            raise DamageError(fault)
        kind, cell, buckets, number, key_bytes = _RECORD_HEADER.unpack_from(value)
        key_end = _RECORD_HEADER.size + key_bytes
        return cls(
            kind, cell, buckets, number, value[key_end - key_bytes : key_end], value[key_end:]
        )


@dataclass(frozen=True, eq=False)
class SlotRecords:
    """The records of some slots, in columns."""

    kinds: Integers
    cells: Integers  # the signature's number in the `signatures` table; a slot keeps it for good
    buckets: Integers  # how many buckets of totals the key has
    numbers: Integers  # the entries in those buckets or, for a free slot, the next free slot
    texts: PackedBytes  # the keys in UTF-8
    inline: Bags  # the entries of the small keys

    @classmethod
    def free(cls, cells: Integers, links: Integers | int = NO_SLOT) -> "SlotRecords":
        """Build free records that keep these cells, and have `links` as their next free slots."""
        zeros, nothing = np.zeros_like(cells), PackedBytes.even(b"", len(cells))
        return cls(zeros + FREE, cells, zeros, zeros + links, nothing, decode_bags(nothing))

    @classmethod
    def decode(cls, values: PackedBytes) -> "SlotRecords":
        if isinstance(columns := decode_records(values.data, values.offsets), str):
            raise DamageError(columns)
        (kinds, cells, buckets, numbers), (key_ends, entry_ends), text, ids, weights = columns
        inline = Bags(entry_ends, ids, weights)
        return cls(kinds, cells, buckets, numbers, PackedBytes(text, key_ends), inline)

    def encode(self) -> PackedBytes:
        fields = np.array([self.kinds, self.cells, self.buckets, self.numbers])
        ends, inline = np.array([self.texts.offsets, self.inline.offsets]), self.inline
        columns = RecordColumns(fields, ends, self.texts.data, inline.ids, inline.weights)
        return PackedBytes(*encode_records(columns))

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: slice) -> "SlotRecords":
        numbers = self.kinds[rows], self.cells[rows], self.buckets[rows], self.numbers[rows]
        inline = slice_bags(self.inline, rows.start, rows.stop)
        return SlotRecords(*numbers, self.texts[rows], inline)

    @property
    def keys(self) -> list[str]:
        try:
            return list(map(bytes.decode, self.texts.strings()))
        except UnicodeDecodeError:
            raise DamageError("a record's key is not text") from None

    @property
    def large(self) -> NDArray[np.bool_]:
        flags: NDArray[np.bool_] = self.kinds == LARGE
        return flags

    @property
    def bucketed(self) -> Integers:
        """How many entries each key has in its buckets of totals."""
        return self.numbers * self.large

    @property
    def entry_counts(self) -> Integers:
        return self.bucketed + sizes_of(self.inline)


def next_free(value: bytes) -> int:
    """Return the next free slot, given a free slot's encoded record."""
    record = Record.decode(value)
    if record.kind != FREE:
        raise DamageError("its chain of free slots leads to one in use")
    return record.number


def small_limit(params: Params) -> int:
    """Return the most entries that a small key may have.

    They take at most half the bytes of a signature, and less than a page.
    """
    return min(params.size // 4, 96)


def decode_bags(values: PackedBytes) -> Bags:
    if np.count_nonzero(values.offsets % _ENTRY.itemsize):
        raise DamageError("an entry is cut off")
    return Bags(values.offsets // _ENTRY.itemsize, *decode_bag(values.data))


def decode_bag(data: bytes) -> tuple[Ids, Floats]:
    """Return the ids and the weights of whole entries."""
    if (columns := decode_entries(data)) is None:
        raise DamageError("an entry's weight is out of range")
    return columns


def decode_signatures(values: PackedBytes, size: int) -> Floats:
    if np.count_nonzero(values.lengths != size * _SIGNATURE.itemsize):
        raise DamageError("a signature has the wrong size")
    return _components(values.data, size).reshape(-1, size)


def decode_signature(value: bytes, size: int) -> Floats:
    """Return one signature, in an array that the caller may change."""
    if len(value) != size * _SIGNATURE.itemsize:
        raise DamageError("a signature has the wrong size")
    return _components(value, size).astype(np.float64)


def _components(signatures: bytes, size: int) -> Floats:
    if not signatures_in_range(signatures, size):
        raise DamageError("a signature has a component out of range")
    return np.frombuffer(signatures, _SIGNATURE)
