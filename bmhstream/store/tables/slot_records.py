"""What the store keeps for each slot, and the byte forms of entries and signatures."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.bag_algebra import sizes_of, sliced
from bmhstream.bags import Bags
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.store.database.packed_bytes import Packed
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.store_head import NO_SLOT

# What a slot holds.
FREE = 0  # nothing: its key was deleted
SMALL = 1  # a few entries, in the record; the signature is computed from them
LARGE = 2  # a stored signature and, in a sum store, buckets of totals

NO_CELL = 2**32 - 1
_HEADER_FIELDS = {"kind": "u1", "cell": "<u4", "buckets": "<u4", "number": "<u8", "key": "<u2"}
_HEADER = np.dtype(list(_HEADER_FIELDS.items()))
_ENTRY = np.dtype([("id", "<u8"), ("weight", "<f8")])
_SIGNATURE = np.dtype("<f8")


@dataclass(frozen=True, eq=False)
class Records:
    """Those of some slots, in columns."""

    kinds: Integers
    cells: Integers  # where the signature is; once given, it stays with the slot
    buckets: Integers
    numbers: Integers  # of entries in the buckets; for a free slot, the next free slot
    texts: Packed  # the keys in UTF-8
    inline: Bags  # the entries of the small ones

    @classmethod
    def free(cls, cells: Integers, links: Integers | int = NO_SLOT) -> "Records":
        zeros, nothing = np.zeros_like(cells), Packed.even(b"", len(cells))
        return cls(zeros + FREE, cells, zeros, zeros + links, nothing, decode_bags(nothing))

    @classmethod
    def decode(cls, values: Packed) -> "Records":
        starts, header_bytes = values.offsets[:-1], np.full(len(values), _HEADER.itemsize)
        if (values.lengths < header_bytes).any():
            raise DamageError("a record is cut off")
        headers = np.frombuffer(values.stretches(starts, header_bytes).data, _HEADER)
        kinds, cells, buckets, numbers, key_bytes = (
            headers[name].astype(np.int64) for name in _HEADER_FIELDS
        )
        rest = values.lengths - header_bytes - key_bytes
        is_small = (kinds == SMALL) & (buckets | numbers == 0)
        is_large = (kinds == LARGE) & (rest == 0) & (cells != NO_CELL)
        is_large &= (buckets <= numbers) & ((buckets == 0) == (numbers == 0))
        is_free = (kinds == FREE) & (rest | buckets | numbers >> 32 == 0)
        if not np.where(key_bytes, (is_small | is_large) & (rest >= 0), is_free).all():
            raise DamageError("a record's fields contradict each other")
        texts = values.stretches(starts + header_bytes, key_bytes)
        inline = decode_bags(values.stretches(values.offsets[1:] - rest, rest))
        return cls(kinds, cells, buckets, numbers, texts, inline)

    def encode(self) -> Packed:
        headers = np.empty(count := len(self), _HEADER)
        columns = self.kinds, self.cells, self.buckets, self.numbers, self.texts.lengths
        for name, column in zip(_HEADER_FIELDS, columns, strict=True):
            headers[name] = column
        parts = Packed.even(headers.tobytes(), count), self.texts, encode_bags(self.inline)
        by_record = Packed.joined(*parts)[np.arange(3 * count).reshape(3, count).T.ravel()]
        return Packed(by_record.data, by_record.offsets[::3].copy())

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: slice) -> "Records":
        numbers = self.kinds[rows], self.cells[rows], self.buckets[rows], self.numbers[rows]
        return Records(*numbers, self.texts[rows], sliced(self.inline, rows.start, rows.stop))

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
    header = np.frombuffer(value, _HEADER)[0] if len(value) == _HEADER.itemsize else None
    if header is None or header["kind"] != FREE or header["number"] > NO_SLOT:
        raise DamageError("its chain of free slots leads to one in use")
    return int(header["number"])


def small_limit(params: Params) -> int:
    """The most entries that a record holds: half the bytes of a signature, and under a page."""
    return min(params.size // 4, 96)


def encode_bags(bags: Bags) -> Packed:
    entries = np.empty(len(bags.ids), _ENTRY)
    entries["id"], entries["weight"] = bags.ids, bags.weights
    return Packed(entries.tobytes(), bags.offsets * _ENTRY.itemsize)


def decode_bags(values: Packed) -> Bags:
    offsets, spare = np.divmod(values.offsets, _ENTRY.itemsize)
    if spare.any():
        raise DamageError("an entry is cut off")
    entries = np.frombuffer(values.data, _ENTRY)
    weights = entries["weight"].astype(np.float64)
    if len(weights) and not (weights.min() > 0 and weights.max() <= MAX_WEIGHT):
        raise DamageError("an entry's weight is out of range")
    return Bags(offsets, entries["id"].astype(np.uint64), weights)


def encode_signatures(signatures: NDArray[np.float64]) -> Packed:
    return Packed.even(signatures.astype(_SIGNATURE, copy=False).tobytes(), len(signatures))


def decode_signatures(values: Packed, size: int) -> NDArray[np.float64]:
    if (values.lengths != size * _SIGNATURE.itemsize).any():
        raise DamageError("a signature has the wrong size")
    signatures = np.frombuffer(values.data, _SIGNATURE).reshape(-1, size)
    lowest, highest = signatures.min(axis=1), signatures.max(axis=1)
    if not ((lowest > 0) & ((highest < np.inf) | (lowest == np.inf))).all():
        raise DamageError("a signature has a component out of range")
    return signatures
