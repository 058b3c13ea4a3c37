"""`window_steps`: a key is listed under the window's oldest step that its value has.

A listing is not taken back when its key is deleted or gets an older step; it only costs a look.
Each value names the one before it, so that none can go missing unnoticed.
"""

from collections.abc import Iterator

import numpy as np

from bmhstream._core import Integers
from bmhstream.store.database.checksummed_table import number_key
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.timed_entries import TimedEntries, run_starts

_KEY_BYTES = 12
_START, _END = bytes(_KEY_BYTES), b"\xff" * _KEY_BYTES
_BIAS = 2**63
_SLOT = np.dtype("<u4")
_SLOTS_A_VALUE = 480  # one piece, so that a search never lands on a later piece


class ExpiryQueue:
    def __init__(self, transaction: Transaction) -> None:
        self._table = transaction.table("window_steps")

    def create(self) -> None:
        self._table.put(_END, _START)

    def push(self, listings: TimedEntries) -> None:
        order = listings.steps.argsort(kind="stable")
        steps, slots = listings.steps[order], listings.owners[order]
        firsts = np.flatnonzero(run_starts(steps))
        for step, listed in zip(steps[firsts].tolist(), np.split(slots, firsts[1:]), strict=False):
            prefix = _prefix(step)
            following, last, theirs = self._first_from(_prefix(step + 1))
            number = int.from_bytes(last[8:], "big") + 1 if last.startswith(prefix) else 0
            for start in range(0, len(listed), _SLOTS_A_VALUE):
                key = prefix + number_key(number)
                self._table.put(key, last + listed[start:][:_SLOTS_A_VALUE].astype(_SLOT).tobytes())
                last, number = key, number + 1
            self._table.put(following, last + theirs)

    def pop_before(self, step: int) -> Integers:
        """The slots that were listed under earlier steps, some perhaps more than once."""
        popped = []
        for key, slots in self._values():
            if key >= _prefix(step):
                break
            popped.append((key, slots))
        if popped:
            self._table.put(key, _START + slots)
        for key, _ in popped:
            self._table.delete(key)
        return _decoded(b"".join(slots for _, slots in popped))

    def listings(self) -> Iterator[tuple[int, Integers]]:
        for key, slots in self._values():
            yield int.from_bytes(key[:8], "big") - _BIAS, _decoded(slots)

    def _values(self) -> Iterator[tuple[bytes, bytes]]:
        key = _START
        while key != _END:
            key, _, slots = self._first_from(key + b"\0")
            yield key, slots

    def _first_from(self, start: bytes) -> tuple[bytes, bytes, bytes]:
        """The first key that is at least `start`, the key before it, and its slots."""
        key, value = self._table.first_from(start)
        before, slots = value[:_KEY_BYTES], value[_KEY_BYTES:]
        if not (before < start <= key and len(before) == len(key)) or len(slots) % _SLOT.itemsize:
            raise DamageError("a value of its window_steps table is missing or cut off")
        return key, before, slots


def _prefix(step: int) -> bytes:
    return (step + _BIAS).to_bytes(8, "big")


def _decoded(slots: bytes) -> Integers:
    return np.frombuffer(slots, _SLOT).astype(np.int64)
