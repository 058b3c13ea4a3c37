"""The sorted directory from keys to slots.

It is cut into blocks. Each is stored under the name at which the next begins, and holds the name
at which it begins itself, so one checksummed block proves that a key is absent.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from bmhstream.store.failures import DamageError
from bmhstream.store.packing import list_of, pack, shaped, unpack
from bmhstream.store.table import Table

# A longer key is named by this many bytes and a digest, as LMDB's keys are short.
PREFIX_BYTES = 240
_DIGEST_BYTES = 16
_BLOCK_BYTES = 1740
_END = b"\xff"  # no UTF-8 text starts with this byte


class Block(NamedTuple):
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


class Names:
    def __init__(self, table: Table) -> None:
        self._table = table

    def create(self) -> None:
        self._write(Block(b"", _END, [], []))

    def find(self, names: Sequence[bytes]) -> dict[bytes, int]:
        """The slots of those of the sorted names that are stored."""
        found = {}
        for block, wanted in self._blocks_for(names):
            stored = block.names
            for name in wanted if stored else ():
                at = bisect_left(stored, name)
                if at < len(stored) and stored[at] == name:
                    found[name] = block.slots[at]
        return found

    def assign(self, names: Sequence[bytes], new_slot: Callable[[], int]) -> dict[bytes, int]:
        """The slots of the sorted names, of which the missing ones are entered.

        Scattered new keys touch nearly every block, so each is read once and changed in place.
        """
        assigned = {}
        for block, wanted in self._blocks_for(names):
            stored, slots, before = block.names, block.slots, len(block.names)
            for name in wanted:
                at = bisect_left(stored, name)
                if at == len(stored) or stored[at] != name:
                    stored.insert(at, name)
                    slots.insert(at, new_slot())
                assigned[name] = slots[at]
            if len(stored) > before:
                self._write(block)
        return assigned

    def remove(self, names: Sequence[bytes]) -> None:
        for block, removed in self._blocks_for(sorted(names)):
            known = dict(zip(block.names, block.slots, strict=True))
            for name in removed:
                del known[name]
            if known or block.stop == _END:
                self._write(Block(block.start, block.stop, list(known), list(known.values())))
            else:
                self._write(self._covering(block.stop)._replace(start=block.start))
                self._table.delete(block.stop)

    def stretch(self, start: bytes, count: int) -> tuple[list[bytes], list[int], bytes | None]:
        """About `count` names from `start` on, their slots, and where to go on (None at the end).

        Long names with one prefix are not in the order of their keys, so they are never parted.
        """
        names: list[bytes] = []
        slots: list[int] = []
        while start != _END:
            if len(names) >= count and start[:PREFIX_BYTES] != names[-1][:PREFIX_BYTES]:
                return names, slots, start
            block = self._covering(start)
            first = bisect_left(block.names, start)
            names += block.names[first:]
            slots += block.slots[first:]
            start = block.stop
        return names, slots, None

    def blocks(self) -> Iterator[Block]:
        start = b""
        while start != _END:
            block = self._covering(start)
            yield block
            start = block.stop

    def _blocks_for(self, names: Sequence[bytes]) -> Iterator[tuple[Block, Sequence[bytes]]]:
        done = 0
        while done < len(names):
            block = self._covering(names[done])
            stop = bisect_left(names, block.stop, done)
            yield block, names[done:stop]
            done = stop

    def _covering(self, name: bytes) -> Block:
        stop, value = self._table.first_from(name + b"\0")
        block = decode_block(stop, value)
        if not block.start <= name < stop:
            raise DamageError("a block of its names table is missing")
        return block

    def _write(self, block: Block) -> None:
        start, stop, names, slots = block
        value = pack([start, names, slots])
        if len(value) <= _BLOCK_BYTES:
            self._table.put(stop, value)
            return
        parts = min(len(names), max(2, len(value) * 9 // (_BLOCK_BYTES * 8)))
        cuts = [len(names) * part // parts for part in range(parts + 1)]
        fences = [start, *(names[cut] for cut in cuts[1:-1]), stop]
        for (first, last), bounds in zip(pairwise(cuts), pairwise(fences), strict=True):
            self._write(Block(*bounds, names[first:last], slots[first:last]))


def decode_block(stop: bytes, value: bytes) -> Block:
    start, names, slots = shaped(unpack(value), bytes, list, list)
    if len(list_of(bytes, names)) != len(list_of(int, slots)):
        raise DamageError("a block of its names table has not one slot for each name")
    if max(map(len, [start, *names])) > PREFIX_BYTES + _DIGEST_BYTES:
        raise DamageError("a name in its names table is too long")
    if slots and not (min(slots) >= 0 and max(slots) < 2**32):
        raise DamageError("a slot in its names table is out of range")
    return Block(start, stop, names, slots)
