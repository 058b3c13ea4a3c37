"""The sorted directory from keys to slots.

A key is listed under its *name*, which is its UTF-8 unless the key is very long. The sorted names
are cut into blocks. Each block is stored under the name at which the next begins, and holds the
name at which it begins itself. So one checksummed block proves that a key is absent.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from bmhstream._core import Integers, find_name, find_names, insert_names
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import (
    PackedBytes,
    Table,
    checked_fields,
    checked_list,
    pack,
    unpack,
)

# LMDB's keys are short, so a key with more bytes than this is named by its start and a digest.
PREFIX_BYTES = 240
_DIGEST_BYTES = 16
_BLOCK_BYTES = 1740
_BLOCKS_AT_ONCE = 1024
_END = b"\xff"  # no UTF-8 text starts with this byte
_BROKEN_BLOCK = "a block of its names table is missing or broken"
NewSlots = Callable[[int], Integers]  # hands out the given number of slots


class DirectoryBlock(NamedTuple):
    """The names from `start` up to but not including `stop`, with their slots."""

    start: bytes
    stop: bytes
    names: list[bytes]
    slots: list[int]


def name_of(key: str) -> bytes:
    text = key.encode()
    if len(text) <= PREFIX_BYTES:
        return text
    from hashlib import blake2b  # slow to import, and few stores have long keys

    return text[:PREFIX_BYTES] + blake2b(text, digest_size=_DIGEST_BYTES).digest()


def names_of(keys: Sequence[str]) -> list[bytes]:
    texts = list(map(str.encode, keys))
    return texts if max(map(len, texts), default=0) <= PREFIX_BYTES else list(map(name_of, keys))


class KeyDirectory:
    def __init__(self, table: Table) -> None:
        self._table = table

    def create(self) -> None:
        self._write(DirectoryBlock(b"", _END, [], []))

    def slot(self, name: bytes) -> int:
        """Return a name's slot, or -1 if it is missing."""
        slot = find_name(self._table.first_from, name)
        if slot is None:
            raise DamageError(_BROKEN_BLOCK)
        return slot

    def slots(self, names: Sequence[bytes], new_slots: NewSlots | None = None) -> Integers:
        """Return the slots of distinct names, with -1 for a missing name.

        If `new_slots` is given, missing names get their slots from it and are inserted.
        """
        found = np.empty((2, len(names)), np.int64)
        if not find_names(self._table.first_from, tuple(names), found):
            raise DamageError(_BROKEN_BLOCK)
        slots: Integers = found[0]
        if new_slots and np.count_nonzero(is_missing := slots < 0):
            new = found[1][is_missing[found[1]]]  # in the order of the names
            slots[new] = new_slots(len(new))
            self._insert(list(map(names.__getitem__, new.tolist())), slots[new])
        return slots

    def remove(self, names: Sequence[bytes]) -> None:
        """Remove the names, which must all be present. A block that becomes empty is dropped."""
        names = sorted(names)
        for first, last, stop, value in self._blocks_for(names):
            block = _decode_block(stop, value)
            known = dict(zip(block.names, block.slots, strict=True))
            if None in [known.pop(name, None) for name in names[first:last]]:
                raise DamageError("its keys are out of order")
            if known or stop == _END:
                self._write(DirectoryBlock(block.start, stop, list(known), list(known.values())))
            else:
                self._write(self._block_of(stop)._replace(start=block.start))
                self._table.delete(stop)

    def names_from(self, start: bytes, count: int) -> tuple[list[bytes], list[int], bytes | None]:
        """Return about `count` names from `start` on, their slots, and the next `start` or None.

        Long names with the same prefix are not in the order of their keys. They are always returned
        together, so that the caller can sort them.
        """
        names: list[bytes] = []
        slots: list[int] = []
        while start != _END:
            if len(names) >= count and start[:PREFIX_BYTES] != names[-1][:PREFIX_BYTES]:
                return names, slots, start
            block = self._block_of(start)
            first = bisect_left(block.names, start)
            names += block.names[first:]
            slots += block.slots[first:]
            start = block.stop
        return names, slots, None

    def blocks(self) -> Iterator[DirectoryBlock]:
        start = b""
        while start != _END:
            block = self._block_of(start)
            yield block
            start = block.stop

    def _blocks_for(self, names: Sequence[bytes]) -> Iterator[tuple[int, int, bytes, bytes]]:
        """Cut the sorted names into runs that each belong in one block.

        Yield the bounds of each run, and the table key and value of its block.
        """
        done = 0
        while done < len(names):
            stop, value = self._table.first_from(names[done] + b"\0")
            first, done = done, bisect_left(names, stop, done + 1)
            yield first, done, stop, value

    def _block_of(self, name: bytes) -> DirectoryBlock:
        block = _decode_block(*self._table.first_from(name + b"\0"))
        if not block.start <= name < block.stop:
            raise DamageError("a block of its names table is missing")
        return block

    def _insert(self, names: list[bytes], slots: Integers) -> None:
        """Insert sorted names that are missing, with their slots."""
        blocks = self._blocks_for(names)
        while some_blocks := list(islice(blocks, _BLOCKS_AT_ONCE)):
            fitting = {}
            for first, last, stop, old in some_blocks:
                value = insert_names(old, names[first:last], slots[first:last])
                if value is None:
                    raise DamageError(_BROKEN_BLOCK)
                if len(value) <= _BLOCK_BYTES:
                    fitting[stop] = value
                else:
                    self._write(_decode_block(stop, value))
            self._table.put_many(list(fitting), PackedBytes.of(list(fitting.values())))

    def _write(self, block: DirectoryBlock) -> None:
        """Store the block, split into several if it is too large."""
        start, stop, names, slots = block
        value = pack([start, names, slots])
        if len(value) <= _BLOCK_BYTES:
            self._table.put(stop, value)
            return
        parts = min(len(names), max(2, len(value) * 9 // (_BLOCK_BYTES * 8)))
        cuts = [len(names) * part // parts for part in range(parts + 1)]
        limits = [start, *(names[cut] for cut in cuts[1:-1]), stop]
        for (first, last), bounds in zip(pairwise(cuts), pairwise(limits), strict=True):
            self._write(DirectoryBlock(*bounds, names[first:last], slots[first:last]))


def _decode_block(stop: bytes, value: bytes) -> DirectoryBlock:
    start, names, slots = checked_fields(unpack(value), bytes, list, list)
    if len(checked_list(bytes, names)) != len(checked_list(int, slots)):
        raise DamageError("a block of its names table has not one slot for each name")
    if max(map(len, [start, *names])) > PREFIX_BYTES + _DIGEST_BYTES:
        raise DamageError("a name in its names table is too long")
    if slots and not (min(slots) >= 0 and max(slots) < 2**32):
        raise DamageError("a slot in its names table is out of range")
    return DirectoryBlock(start, stop, names, slots)
