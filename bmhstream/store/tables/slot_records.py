"""What the store keeps for each slot, and the byte forms of entries and signatures."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream._core.records import RecordColumns, decode_records, encode_records
from bmhstream.bag_algebra import sizes_of, slice_bags
from bmhstream.bags import Bags
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.store.database.packed_bytes import PackedBytes
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.store_head import NO_SLOT

# What a slot holds. csrc/records.c checks each kind's fields.
FREE = 0  # nothing: its key was deleted
SMALL = 1  # a few entries, in the record; the signature is computed from them
LARGE = 2  # a stored signature and, in a sum store, buckets of totals

NO_CELL = 2**32 - 1
_ENTRY = np.dtype([("id", "<u8"), ("weight", "<f8")])
_SIGNATURE = np.dtype("<f8")


@dataclass(frozen=True, eq=False)
class SlotRecords:
    """Those of some slots, in columns."""

    kinds: Integers
    cells: Integers  # where the signature is; once given, it stays with the slot
    buckets: Integers
    numbers: Integers  # of entries in the buckets; for a free slot, the next free slot
    texts: PackedBytes  # the keys in UTF-8
    inline: Bags  # the entries of the small ones

    @classmethod
    def free(cls, cells: Integers, links: Integers | int = NO_SLOT) -> "SlotRecords":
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
        return PackedBytes(
            *encode_records(
                RecordColumns(fields, ends, self.texts.data, inline.ids, inline.weights)
            )
        )

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: slice) -> "SlotRecords":
        numbers = self.kinds[rows], self.cells[rows], self.buckets[rows], self.numbers[rows]
        return SlotRecords(
            *numbers, self.texts[rows], slice_bags(self.inline, rows.start, rows.stop)
        )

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
        """How many entries each has in its buckets."""
        return self.numbers * self.large

    @property
    def entry_counts(self) -> Integers:
        return self.bucketed + sizes_of(self.inline)


def next_free(value: bytes) -> int:
    """Where a free slot's record leads."""
    record = SlotRecords.decode(PackedBytes.of([value]))
    if record.kinds[0] != FREE:
        raise DamageError("its chain of free slots leads to one in use")
    return int(record.numbers[0])


def small_limit(params: Params) -> int:
    """The most entries that a record holds: half the bytes of a signature, and under a page."""
    return min(params.size // 4, 96)


def encode_bags(bags: Bags) -> PackedBytes:
    entries = np.empty(len(bags.ids), _ENTRY)
    entries["id"], entries["weight"] = bags.ids, bags.weights
    return PackedBytes(entries.tobytes(), bags.offsets * _ENTRY.itemsize)


def decode_bags(values: PackedBytes) -> Bags:
    offsets, spare = np.divmod(values.offsets, _ENTRY.itemsize)
    if spare.any():
        raise DamageError("an entry is cut off")
    entries = np.frombuffer(values.data, _ENTRY)
    weights = entries["weight"].astype(np.float64)
    if len(weights) and not (weights.min() > 0 and weights.max() <= MAX_WEIGHT):
        raise DamageError("an entry's weight is out of range")
    return Bags(offsets, entries["id"].astype(np.uint64), weights)


def encode_signatures(signatures: NDArray[np.float64]) -> PackedBytes:
    return PackedBytes.even(signatures.astype(_SIGNATURE, copy=False).tobytes(), len(signatures))


def decode_signatures(values: PackedBytes, size: int) -> NDArray[np.float64]:
    if (values.lengths != size * _SIGNATURE.itemsize).any():
        raise DamageError("a signature has the wrong size")
    signatures = np.frombuffer(values.data, _SIGNATURE).reshape(-1, size)
    lowest, highest = signatures.min(axis=1), signatures.max(axis=1)
    if not ((lowest > 0) & ((highest < np.inf) | (lowest == np.inf))).all():
        raise DamageError("a signature has a component out of range")
    return signatures
