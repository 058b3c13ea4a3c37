"""Many byte strings in one, so that there is no Python object for each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import lmdb
import msgpack
import numpy as np
from numpy.typing import ArrayLike, NDArray
from xxhash import xxh3_64_digest

from bmhstream._core import Integers, read_values, write_values
from bmhstream._core.tables import gather, lengths_of
from bmhstream.bags import offsets_of
from bmhstream.errors import StoreError
from bmhstream.forks import cached_property
from bmhstream.store.database.store_errors import DamageError


@dataclass(frozen=True, eq=False)
class PackedBytes:
    """String `i` is `data[offsets[i] : offsets[i + 1]]`, and there is no more data."""

    data: bytes
    offsets: Integers

    @classmethod
    def of(cls, strings: Sequence[bytes]) -> "PackedBytes":
        return cls(b"".join(strings), offsets_of(lengths_of(strings)))

    @classmethod
    def joined(cls, *parts: "PackedBytes") -> "PackedBytes":
        lengths = np.concatenate([part.lengths for part in parts])
        return cls(b"".join([part.data for part in parts]), offsets_of(lengths))

    @classmethod
    def even(cls, data: bytes, count: int) -> "PackedBytes":
        return cls(data, np.arange(count + 1) * (len(data) // max(count, 1)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PackedBytes):
            return NotImplemented
        return self.data == other.data and np.array_equal(self.offsets, other.offsets)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "PackedBytes":
        if isinstance(rows, slice):
            first, stop, _ = rows.indices(len(self))
            ends = self.offsets[first : stop + 1]
            return PackedBytes(self.data[ends[0] : ends[-1]], ends - ends[0])
        starts, lengths = self.offsets[:-1][rows], self.lengths[rows]
        return PackedBytes(gather(self.data, starts, lengths).tobytes(), offsets_of(lengths))

    @property
    def lengths(self) -> Integers:
        return self.offsets[1:] - self.offsets[:-1]

    def strings(self) -> list[bytes]:
        return [self.data[start:stop] for start, stop in pairwise(self.offsets.tolist())]


# One LMDB sub-database whose values are checksummed and cut into pieces that fit a page.
#
# LMDB gives a long value whole pages of its own, which wastes up to half of them and fragments
# the file, and it reads such a value without checking its length. Pieces avoid all three.


class Table:
    def __init__(
        self, raw: "lmdb.Transaction[bytes]", db: Any, name: str, piece_bytes: int
    ) -> None:
        self._raw = raw
        self._db = db
        self._name = name
        self._salt = name.encode()
        self._piece_bytes = piece_bytes

    def get(self, key: bytes) -> bytes:
        """The value of a key that has to be there. Callers know which keys exist from data that
        is itself checksummed, so a damaged key cannot pass for an absent one."""
        return self._read([key], bytearray(16))

    def first_from(self, start: bytes) -> tuple[bytes, bytes]:
        """The first key that is at least `start`, and its value."""
        key = self._cursor.key() if self._cursor.set_range(start) else start
        return key, self.get(key)

    def get_many(self, keys: list[bytes]) -> PackedBytes:
        offsets = np.zeros(len(keys) + 1, np.int64)
        return PackedBytes(self._read(keys, offsets), offsets)

    def put(self, key: bytes, value: bytes) -> None:
        self.put_many([key], PackedBytes.even(value, 1))

    def put_many(self, keys: list[bytes], values: PackedBytes) -> None:
        """The keys are distinct, and those beyond the last that is stored have to ascend."""
        appended: list[tuple[bytes, bytes]] = []
        untidy: list[tuple[bytes, bytes]] = []
        with self._raw.cursor(self._db) as cursor:
            table = cursor.replace, xxh3_64_digest, self._salt, self._piece_bytes
            last = cursor.key() if cursor.last() else b""
            try:
                write_values(*table, last, keys, values.data, values.offsets, appended, untidy)
            except OverflowError as error:
                raise StoreError(f"a value of {error} bytes is too large for the store") from None
            # Appending fills pages to the brim, where a plain insert splits them.
            if cursor.putmulti(appended, append=True)[1] != len(appended):
                raise DamageError(f"its {self._name} table is out of order")
        for key, old in untidy:
            # Only a deletion makes LMDB merge pages that have become nearly empty.
            first = self._raw.pop(key, self._db) or b""
            self._raw.put(key, first, db=self._db)
            self._delete_pieces(key, _piece_count(first), _piece_count(old))

    def delete(self, key: bytes) -> None:
        first = self._raw.pop(key, self._db)
        if first is None:
            raise self._damage(key, "is missing")
        self._delete_pieces(key, 1, _piece_count(first))

    def delete_many(self, keys: Iterable[bytes]) -> None:
        for key in keys:
            self.delete(key)

    def clear(self) -> None:
        self._raw.drop(self._db, delete=False)

    def verified_keys(self) -> Iterator[bytes]:
        """Every value's key, once the value has been read and verified."""
        with self._raw.cursor(self._db) as cursor:
            for key, first in cursor:
                self.get(key)
                yield key
                for _ in range(1, _piece_count(first)):
                    cursor.next()

    @cached_property
    def _cursor(self) -> "lmdb.Cursor[bytes]":
        return self._raw.cursor(self._db)

    def _read(self, keys: list[bytes], offsets: Any) -> bytes:
        data = read_values(self._raw.get, self._db, xxh3_64_digest, self._salt, keys, offsets)
        if isinstance(data, tuple):
            raise self._damage(keys[data[0]], data[1])
        return data

    def _delete_pieces(self, key: bytes, start: int, stop: int) -> None:
        for index in range(start, stop):
            self._raw.delete(key + number_key(index), b"", self._db)

    def _damage(self, key: bytes, fault: str) -> DamageError:
        return DamageError(f"entry {key[:16].hex()} of its {self._name} table {fault}")


def number_key(number: int) -> bytes:
    return number.to_bytes(4, "big")


def number_keys(numbers: ArrayLike, width: int = 4) -> list[bytes]:
    keys: list[bytes] = np.asarray(numbers).astype(f">u{width}").view(f"V{width}").tolist()
    return keys


def _piece_count(first: bytes) -> int:
    """A value's frame is 8 bytes of checksum, and then 2 that count its pieces."""
    return int.from_bytes(first[8:10], "little")


# msgpack for the store's own small values.


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(value)
    return packed


def unpack(packed: bytes) -> Any:
    try:
        return msgpack.unpackb(packed, strict_map_key=False)
    except (ValueError, TypeError):
        raise DamageError("a value is not valid msgpack") from None


def split_map(packed: bytes) -> dict[Any, bytes]:
    """A map whose values stay packed, which is several times as fast as unpacking them."""
    unpacker, entries = msgpack.Unpacker(max_buffer_size=len(packed)), {}
    try:
        unpacker.feed(packed)
        for _ in range(unpacker.read_map_header()):
            key, start = unpacker.unpack(), unpacker.tell()
            unpacker.skip()
            entries[key] = packed[start : unpacker.tell()]
    except (ValueError, TypeError, msgpack.UnpackException):
        raise DamageError("a value is not a valid msgpack map") from None
    return entries


def join_map(entries: dict[Any, bytes]) -> bytes:
    packer = msgpack.Packer()
    parts = (part for key, value in entries.items() for part in (packer.pack(key), value))
    return b"".join([packer.pack_map_header(len(entries)), *parts])


def checked_fields(value: Any, *kinds: type) -> list[Any]:
    """Return `value` if it is a list of exactly these types."""
    if type(value) is not list or tuple(map(type, value)) != kinds:
        raise DamageError("a value has fields of the wrong number or type")
    return value


def checked_list(kind: type, value: Any) -> list[Any]:
    """Return `value` if it is a list that holds only this type."""
    if type(value) is not list or not {kind}.issuperset(map(type, value)):
        raise DamageError("a list has items of the wrong type")
    return value
