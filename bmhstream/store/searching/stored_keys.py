"""A store's tables as the `KeySource` that searches read."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bmhstream._core import Integers
from bmhstream.search.key_source import Flags
from bmhstream.store.tables import band_index, stored_sketches
from bmhstream.store.tables.fingerprint_rows import FingerprintRows
from bmhstream.store.tables.transaction import Transaction

_RECORDS_AT_ONCE = 4096


class StoredKeys:
    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self.params = transaction.params
        self.key_count, self.slot_count = transaction.head.keys, transaction.slot_count
        rows = FingerprintRows(transaction)
        self.rows, self.unequal = rows.read, rows.unequal
        self.sketched = transaction.sketched
        self.held_bags = partial(stored_sketches.held_bags, transaction)
        self.band_hashes = partial(band_index.band_hashes, transaction)

    def in_key_order(self, at_once: int = 64) -> Iterator[tuple[list[str], Integers]]:
        start: bytes | None = b""
        while start is not None:
            keys, slots, start = self._transaction.keys_from(start, at_once)
            yield keys, np.array(slots, np.int64)

    def describe(self, slots: Integers) -> tuple[list[str], Integers, Flags]:
        keys: list[str] = []
        entries, held = np.empty(len(slots), np.int64), np.empty(len(slots), bool)
        for start in range(0, len(slots), _RECORDS_AT_ONCE):
            part = slice(start, start + _RECORDS_AT_ONCE)
            records = self._transaction.records(slots[part])
            keys += records.keys
            entries[part] = records.entry_counts
            held[part] = stored_sketches.which_held(self._transaction, records)
        return keys, entries, held
