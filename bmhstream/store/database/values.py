"""The values in a store's tables: byte strings in bulk, checksummed storage, and msgpack.

A `Table` checksums each value and splits it into pieces that fit a page. LMDB would give a long
value whole pages of its own, which wastes up to half of them and fragments the file, and it reads
such a value without checking its length. docs/formats.md specifies the pieces.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import lmdb
import msgpack
import numpy as np
from numpy.typing import ArrayLike, NDArray

from bmhstream._core import Integers, read_values, write_values
from bmhstream._core.tables import gather, lengths_of
from bmhstream.bags import offsets_of
from bmhstream.errors import StoreError
from bmhstream.store.database.store_errors import DamageError

_KEY_TYPES: dict[int, np.dtype[Any]] = {4: np.dtype(">u4"), 8: np.dtype(">u8")}


@dataclass(frozen=True, eq=False)
class PackedBytes:
    """Many byte strings without a Python object for each.

    String `i` is `data[offsets[i] : offsets[i + 1]]`, and the strings cover all of `data`.
    """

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
        """Split `data` into `count` strings of equal length."""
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


class MappedTree(NamedTuple):
    """Where a table's B-tree is in the mapped data file, for C to read it there."""

    file: memoryview
    page_bytes: int
    root: int
    depth: int


class Table:
    """One LMDB sub-database, within a transaction. Every value that is read is verified.

    `mapped_tree(name)` gives None if the table can only be read through LMDB.
    """

    __slots__ = ("_db", "_mapped_tree", "_name", "_piece_bytes", "_raw", "_salt")

    def __init__(
        self,
        raw: "lmdb.Transaction[bytes]",
        db: Any,
        name: str,
        piece_bytes: int,
        mapped_tree: Callable[[str], MappedTree | None],
    ) -> None:
        self._raw = raw
        self._db = db
        self._name = name
        self._salt = name.encode()
        self._piece_bytes = piece_bytes
        self._mapped_tree = mapped_tree

    def get(self, key: bytes) -> bytes:
        """Return a key's value. A missing key raises `DamageError`.

        Callers know which keys exist from data that is itself checksummed, so a damaged key cannot
        be mistaken for an absent one.
        """
        value = read_values((self._raw.get, self._db), self._salt, key, len(key))
        if isinstance(value, tuple):
            raise self._damage(key, value[1])
        return value

    def first_from(self, start: bytes) -> tuple[bytes, bytes]:
        """Return the first key that is at least `start`, and its value."""
        cursor = self._raw.cursor(self._db)
        key = cursor.key() if cursor.set_range(start) else start
        return key, self.get(key)

    def get_many(self, keys: list[bytes]) -> PackedBytes:
        """Return the values of keys that are all equally long. Ascending keys are the quickest."""
        return self._get_joined(b"".join(keys), len(keys), len(keys[0]) if keys else 1)

    def get_numbered(self, numbers: ArrayLike, width: int = 4) -> PackedBytes:
        """Return `get_many(number_keys(numbers, width))`, without an object for each key."""
        keys = np.asarray(numbers).astype(_KEY_TYPES[width])
        return self._get_joined(keys.tobytes(), len(keys), width)

    def put(self, key: bytes, value: bytes) -> None:
        self.put_many([key], PackedBytes(value, np.array([0, len(value)])))

    def put_many(self, keys: list[bytes], values: PackedBytes) -> None:
        """Store the values. Keys must be distinct, and those after the table's last must ascend."""
        appended: list[tuple[bytes, bytes]] = []
        shrunk: list[tuple[bytes, bytes]] = []
        with self._raw.cursor(self._db) as cursor:
            table = cursor.replace, self._salt, self._piece_bytes
            last = cursor.key() if cursor.last() else b""
            try:
                write_values(*table, last, keys, values.data, values.offsets, appended, shrunk)
            except OverflowError as error:
                raise StoreError(f"a value of {error} bytes is too large for the store") from None
            # Appending fills pages completely, whereas a plain insert splits them in half.
            if appended and cursor.putmulti(appended, append=True)[1] != len(appended):
                raise DamageError(f"its {self._name} table is out of order")
        for key, old in shrunk:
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
        """Verify every value, and yield its key."""
        with self._raw.cursor(self._db) as cursor:
            for key, first in cursor:
                self.get(key)
                yield key
                for _ in range(1, _piece_count(first)):
                    cursor.next()

    def _get_joined(self, keys: bytes, count: int, width: int) -> PackedBytes:
        source = self._mapped_tree(self._name) or (self._raw.get, self._db)
        offsets = np.zeros(count + 1, np.int64)
        data = read_values(source, self._salt, keys, width, offsets)
        if isinstance(data, tuple):
            index, problem = data
            raise self._damage(keys[index * width : (index + 1) * width], problem)
        return PackedBytes(data, offsets)

    def _delete_pieces(self, key: bytes, start: int, stop: int) -> None:
        for index in range(start, stop):
            self._raw.delete(key + number_key(index), b"", self._db)

    def _damage(self, key: bytes, problem: str) -> DamageError:
        return DamageError(f"entry {key[:16].hex()} of its {self._name} table {problem}")


def number_key(number: int) -> bytes:
    return number.to_bytes(4, "big")


def number_keys(numbers: ArrayLike, width: int = 4) -> list[bytes]:
    """Return the numbers as big-endian keys, which LMDB sorts in numeric order."""
    keys: list[bytes] = np.asarray(numbers).astype(_KEY_TYPES[width]).view(f"V{width}").tolist()
    return keys


def _piece_count(first: bytes) -> int:
    """Read a value's number of pieces, which follows the 8-byte checksum in its first piece."""
    return int.from_bytes(first[8:10], "little")


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(value)
    return packed


def unpack(packed: bytes) -> Any:
    try:
        return msgpack.unpackb(packed, strict_map_key=False)
    except (ValueError, TypeError):
        raise DamageError("a value is not valid msgpack") from None


def split_map(packed: bytes) -> dict[Any, bytes]:
    """Unpack a map's keys but leave its values packed, which is several times as fast."""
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
    """Pack a map whose values are already packed: the inverse of `split_map`."""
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
