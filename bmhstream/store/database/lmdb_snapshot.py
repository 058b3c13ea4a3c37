"""Reads one commit without LMDB, for a reader that may not write `lock.mdb`.

Such a reader cannot register in the lock file, so writers may reuse the pages that it is reading.
LMDB would follow those pages into a failed assertion or a segmentation fault. Here each page is
copied, and the copy is used only if the commit was still intact afterwards.
"""

import os
import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, BinaryIO, Self

from bmhstream.store.database.lmdb_pages import (
    BRANCH,
    LEAF,
    MAX_DEPTH,
    META_PAGES,
    ON_OVERFLOW_PAGES,
    PAGE_HEADER_BYTES,
    Header,
    Tree,
    is_intact,
    require_sound_pages,
)

_PAGE = struct.Struct("=Q2xHH2x")  # its number, its kind, and the end of its nodes' offsets
_NODE = struct.Struct("=IHH")  # the value's size, flags and the key's size
_PAGE_NUMBER = struct.Struct("=Q")
_CACHED_PAGES = 1024
_PAGES_AT_ONCE = 256

# A page's keys, with its children's page numbers or, in a leaf, with their values.
Page = tuple[list[bytes], list[Any]]


class OvertakenError(OSError):
    """A writer may have reused the pages that an unregistered reader was reading."""


class LmdbSnapshot:
    """The part of `lmdb.Transaction` that a store's reads use. A table's handle is its name."""

    def __init__(self, descriptor: int, header: Header) -> None:
        self._descriptor = descriptor
        self.header = header
        self._page = lru_cache(_CACHED_PAGES)(partial(_read_page, descriptor, header))
        self._trees: dict[str | None, Tree] = {None: header.newest.main}

    def get(self, key: bytes, default: Any = None, db: str | None = None) -> Any:
        tree = self._tree(db)
        if not tree.depth:
            return default
        number = tree.root
        for _ in range(tree.depth - 1):
            keys, children = self._page(number, BRANCH)
            number = children[bisect_right(keys, key, 1) - 1]  # a branch's first key is unused
        keys, values = self._page(number, LEAF)
        index = bisect_left(keys, key)
        return values[index] if index < len(keys) and keys[index] == key else default

    def stat(self, db: str) -> dict[str, int]:
        return {"entries": self._tree(db).entries, "psize": self.header.page_bytes}

    def cursor(self, db: str) -> "SnapshotCursor":
        return SnapshotCursor(self, db)

    def items(self, db: str, start: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yield the table's keys from `start` on, in order, with their values."""
        tree = self._tree(db)
        return self._items(tree.root, tree.depth, start) if tree.depth else iter(())

    def abort(self) -> None:
        """Do nothing, as a snapshot holds no lock."""

    def confirm(self) -> None:
        """Raise `OvertakenError` if a writer may have reused any of the commit's pages."""
        _confirm(self._descriptor, self.header)

    def copy_to(self, file: BinaryIO) -> None:
        """Write a data file whose only commit is this one. Free pages are copied too."""
        commit, size = self.header.newest, self.header.page_bytes
        file.write(META_PAGES * _read(self._descriptor, self.header, commit.number % 2, size))
        for first in range(META_PAGES, commit.last_page + 1, _PAGES_AT_ONCE):
            file.write(_read(self._descriptor, self.header, first, _PAGES_AT_ONCE * size))

    def _tree(self, name: str | None) -> Tree:
        if name is not None and name not in self._trees:
            self._trees[name] = Tree.decode(self.get(name.encode(), b""))
        require_sound_pages(self._trees[name].depth <= MAX_DEPTH)
        return self._trees[name]

    def _items(self, number: int, depth: int, start: bytes) -> Iterator[tuple[bytes, bytes]]:
        keys, values = self._page(number, LEAF if depth == 1 else BRANCH)
        if depth == 1:
            first = bisect_left(keys, start)
            yield from zip(keys[first:], values[first:], strict=True)
        else:
            for child in values[bisect_right(keys, start, 1) - 1 :]:
                yield from self._items(child, depth - 1, start)


class SnapshotCursor:
    """The part of `lmdb.Cursor` that a store's reads use."""

    def __init__(self, snapshot: LmdbSnapshot, db: str) -> None:
        self._items_from = partial(snapshot.items, db)
        self._items = self._items_from(b"")
        self._key = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return self._items

    def set_range(self, start: bytes) -> bool:
        self._items = self._items_from(start)
        return self.next()

    def next(self) -> bool:
        self._key, _ = next(self._items, (b"", b""))
        return bool(self._key)

    def key(self) -> bytes:
        return self._key


def _read_page(descriptor: int, header: Header, number: int, kind: int) -> Page:
    page = _read(descriptor, header, number, header.page_bytes)
    if len(page) < header.page_bytes:
        raise header.truncation_error()
    found_number, found_kind, end = _PAGE.unpack_from(page)
    require_sound_pages((found_number, found_kind) == (number, kind))
    require_sound_pages(PAGE_HEADER_BYTES < end <= len(page) and end % 2 == 0)
    offsets = memoryview(page)[PAGE_HEADER_BYTES:end].cast("H")
    require_sound_pages(max(offsets) <= len(page) - _NODE.size)
    keys: list[bytes] = []
    values: list[Any] = []
    for offset in offsets:
        size, flags, key_size = _NODE.unpack_from(page, offset)
        start = offset + _NODE.size + key_size
        keys.append(page[start - key_size : start])
        if kind == BRANCH:
            values.append(size | flags << 32)
        elif flags == ON_OVERFLOW_PAGES:
            require_sound_pages(start + _PAGE_NUMBER.size <= len(page) and size < header.file_bytes)
            (first,) = _PAGE_NUMBER.unpack_from(page, start)
            pages = _read(descriptor, header, first, PAGE_HEADER_BYTES + size)
            values.append(pages[PAGE_HEADER_BYTES:])
        else:
            values.append(page[start : start + size])
    return keys, values


def _read(descriptor: int, header: Header, first_page: int, size: int) -> bytes:
    require_sound_pages(first_page <= header.newest.last_page)
    data = os.pread(descriptor, size, first_page * header.page_bytes)
    _confirm(descriptor, header)
    return data


def _confirm(descriptor: int, header: Header) -> None:
    if not is_intact(descriptor, header):
        raise OvertakenError(
            "it was changed during the read by a writer that cannot see this reader, for which "
            "lock.mdb is read-only; mount the store writable, or read a backup"
        )
