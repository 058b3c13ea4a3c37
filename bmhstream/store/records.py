"""What the store keeps for each slot, and the byte forms of entries and signatures."""

import struct
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream.bags import Bags
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.store.bag_algebra import offsets_of
from bmhstream.store.failures import DamageError

# What a slot holds.
FREE = 0  # nothing: its key was deleted
SMALL = 1  # a few entries, in the record; the signature is computed from them
LARGE = 2  # a stored signature and, in a sum store, buckets of totals

NO_CELL = 2**32 - 1
_HEADER = struct.Struct("<BIIQH")
_ENTRY = np.dtype([("id", "<u8"), ("weight", "<f8")])
_SIGNATURE = np.dtype("<f8")


class Record(NamedTuple):
    kind: int
    cell: int  # where the signature is; once given, it stays with the slot
    buckets: int
    number: int  # of entries in the buckets; for a free slot, the next free slot
    key: str
    entries: bytes


def encode_record(
    kind: int, cell: int, buckets: int, number: int, key: str, entries: bytes
) -> bytes:
    text = key.encode()
    return _HEADER.pack(kind, cell, buckets, number, len(text)) + text + entries


def decode_record(value: bytes) -> Record:
    try:
        kind, cell, buckets, number, key_bytes = _HEADER.unpack_from(value)
        stop = _HEADER.size + key_bytes
        key = value[_HEADER.size : stop].decode()
    except (struct.error, UnicodeDecodeError):
        raise DamageError("a record is cut off, or its key is not text") from None
    rest = len(value) - stop
    if kind == SMALL:
        valid = key_bytes and rest >= 0 and not (rest % _ENTRY.itemsize or buckets or number)
    elif kind == LARGE:
        valid = (
            key_bytes
            and not rest
            and cell != NO_CELL
            and (0 < buckets <= number or not (buckets or number))
        )
    else:
        valid = kind == FREE and not (key_bytes or rest or buckets) and number < 2**32
    if not valid:
        raise DamageError("a record's fields contradict each other")
    return Record._make((kind, cell, buckets, number, key, value[stop:]))


def small_limit(params: Params) -> int:
    """The most entries that a record holds: half the bytes of a signature, and under a page."""
    return min(params.size // 4, 96)


def encode_bags(bags: Bags) -> list[bytes]:
    entries = np.empty(len(bags.ids), _ENTRY)
    entries["id"], entries["weight"] = bags.ids, bags.weights
    data = entries.tobytes()
    offsets = (bags.offsets * _ENTRY.itemsize).tolist()
    return [data[start:stop] for start, stop in pairwise(offsets)]


def decode_bags(values: Sequence[bytes]) -> Bags:
    lengths = np.fromiter(map(len, values), np.int64, len(values))
    sizes, spare = np.divmod(lengths, _ENTRY.itemsize)
    if spare.any():
        raise DamageError("an entry is cut off")
    entries = np.frombuffer(b"".join(values), _ENTRY)
    weights = entries["weight"].astype(np.float64)
    if len(weights) and not (weights.min() > 0 and weights.max() <= MAX_WEIGHT):
        raise DamageError("an entry's weight is out of range")
    return Bags(offsets_of(sizes), entries["id"].astype(np.uint64), weights)


def encode_signature(signature: NDArray[np.float64]) -> bytes:
    return signature.astype(_SIGNATURE, copy=False).tobytes()


def decode_signatures(values: Sequence[bytes], size: int) -> NDArray[np.float64]:
    if not {size * _SIGNATURE.itemsize}.issuperset(map(len, values)):
        raise DamageError("a signature has the wrong size")
    signatures = np.frombuffer(b"".join(values), _SIGNATURE).reshape(-1, size)
    lowest, highest = signatures.min(axis=1), signatures.max(axis=1)
    if not ((lowest > 0) & ((highest < np.inf) | (lowest == np.inf))).all():
        raise DamageError("a signature has a component out of range")
    return signatures
