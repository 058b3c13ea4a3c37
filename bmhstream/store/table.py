"""One LMDB sub-database whose values are checksummed and cut into pieces that fit a page.

LMDB gives a long value whole pages of its own, which wastes up to half of them and fragments
the file, and it reads such a value without checking its length. Pieces avoid all three.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import lmdb
import numpy as np
from numpy.typing import ArrayLike
from xxhash import xxh3_64_digest

from bmhstream.errors import StoreError
from bmhstream.store.failures import DamageError

# A value's frame: 8 bytes of checksum, then 2 that count its pieces.
_FRAME_BYTES = 10
_MAX_PIECES = 2**16 - 1
_ONE_PIECE = b"\x01\x00"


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
        return self._opened(key, self._raw.get(key, None, self._db))

    def first_from(self, start: bytes) -> tuple[bytes, bytes]:
        """The first key that is at least `start`, and its value."""
        with self._raw.cursor(self._db) as cursor:
            key, first = cursor.item() if cursor.set_range(start) else (start, None)
        return key, self._opened(key, first)

    def get_many(self, keys: Iterable[bytes]) -> list[bytes]:
        get, db, opened = self._raw.get, self._db, self._opened
        return [opened(key, get(key, None, db)) for key in keys]

    def put(self, key: bytes, value: bytes) -> None:
        self.put_many([key], [value])

    def put_many(self, keys: Sequence[bytes], values: Iterable[bytes]) -> None:
        """Keys beyond the last that is stored have to ascend."""
        salt, whole = self._salt, self._piece_bytes - _FRAME_BYTES
        appended: list[tuple[bytes, bytes]] = []
        with self._raw.cursor(self._db) as cursor:
            last = cursor.key() if cursor.last() else b""
            for key, value in zip(keys, values, strict=True):
                checksum = xxh3_64_digest(salt + key + value)
                if len(value) <= whole:
                    pieces = [(key, checksum + _ONE_PIECE + value)]
                else:
                    pieces = self._cut(key, checksum, value)
                if key > last:
                    appended += pieces
                else:
                    self._overwrite(cursor, pieces)
            # Appending fills pages to the brim, where a plain insert splits them.
            if cursor.putmulti(appended, append=True)[1] != len(appended):
                raise DamageError(f"its {self._name} table is out of order")

    def delete(self, key: bytes) -> None:
        first = self._raw.pop(key, self._db)
        if first is None:
            raise self._damage(key, "is missing")
        self._delete_pieces(key, 1, _piece_count(first))

    def verified_keys(self) -> Iterator[bytes]:
        """Every value's key, once the value has been read and verified."""
        with self._raw.cursor(self._db) as cursor:
            for key, first in cursor:
                self._opened(key, first)
                yield key
                for _ in range(1, _piece_count(first)):
                    cursor.next()

    def _cut(self, key: bytes, checksum: bytes, value: bytes) -> list[tuple[bytes, bytes]]:
        count = -(-(len(value) + _FRAME_BYTES) // self._piece_bytes)
        if count > _MAX_PIECES:
            raise StoreError(f"a value of {len(value):,} bytes is too large for the store")
        framed = checksum + count.to_bytes(2, "little") + value
        step = -(-len(framed) // count)
        pieces = [(key, framed[:step])]
        for index in range(1, count):
            pieces.append((_piece_key(key, index), framed[index * step : (index + 1) * step]))
        return pieces

    def _overwrite(self, cursor: "lmdb.Cursor[bytes]", pieces: list[tuple[bytes, bytes]]) -> None:
        key, first = pieces[0]
        old = cursor.replace(key, first)
        if old is not None:
            if 2 * len(first) < len(old):
                # Only a deletion makes LMDB merge pages that have become nearly empty.
                self._raw.delete(key, b"", self._db)
                cursor.put(key, first)
            if old[8:_FRAME_BYTES] != _ONE_PIECE:
                self._delete_pieces(key, len(pieces), _piece_count(old))
        if len(pieces) > 1:
            cursor.putmulti(pieces[1:])

    def _delete_pieces(self, key: bytes, start: int, stop: int) -> None:
        for index in range(start, stop):
            self._raw.delete(_piece_key(key, index), b"", self._db)

    def _opened(self, key: bytes, framed: bytes | None) -> bytes:
        if framed is None:
            raise self._damage(key, "is missing")
        if framed[8:_FRAME_BYTES] != _ONE_PIECE:
            pieces = [framed]
            for index in range(1, _piece_count(framed)):
                pieces.append(self._raw.get(_piece_key(key, index), b"", self._db))
            if len(pieces) == 1 or not all(pieces):
                raise self._damage(key, "lacks a piece")
            framed = b"".join(pieces)
        value = framed[_FRAME_BYTES:]
        if xxh3_64_digest(self._salt + key + value) != framed[:8]:
            raise self._damage(key, "fails its checksum")
        return value

    def _damage(self, key: bytes, fault: str) -> DamageError:
        return DamageError(f"entry {key[:16].hex()} of its {self._name} table {fault}")


def number_key(number: int) -> bytes:
    return number.to_bytes(4, "big")


def number_keys(numbers: ArrayLike, width: int = 4) -> list[bytes]:
    keys: list[bytes] = np.asarray(numbers).astype(f">u{width}").view(f"V{width}").tolist()
    return keys


def _piece_key(key: bytes, index: int) -> bytes:
    return key + index.to_bytes(4, "big")


def _piece_count(first: bytes) -> int:
    return int.from_bytes(first[8:_FRAME_BYTES], "little")
