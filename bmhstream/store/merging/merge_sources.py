"""What can be merged or exported: a store, or some of its keys, as of one moment."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from xxhash import xxh3_128_digest

from bmhstream.codec import Snapshot
from bmhstream.errors import UnknownKeyError
from bmhstream.params import Params
from bmhstream.store.database.packing import pack
from bmhstream.store.database.store_failures import translate_errors
from bmhstream.store.merging import merge_history
from bmhstream.store.merging.key_sets import KeySet
from bmhstream.store.merging.makeup import Provenance
from bmhstream.store.tables import positions, settings, stored_sketches
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import Window
from bmhstream.store.windows.stored_parts import WindowParts
from bmhstream.store.windows.window_state import NO_STEP, load_window_state, version_of


class MergeSource(Protocol):
    path: Path
    params: Params
    window: Window | None
    newest: int  # the window's newest step
    key_count: int
    version: bytes  # sources with one version have the same events, but for expired ones
    makeup: Provenance
    positions: positions.NotedPositions
    settings: dict[str, list[str]]

    def keys(self) -> Iterator[str]:
        """In order."""

    def sketches(self, after: str = "") -> Iterator[tuple[str, Snapshot]]:
        """Those whose keys sort after `after`, in order."""

    def parts(self, after: str = "") -> Iterator[tuple[str, bytes]]:
        """In place of the sketches, if there is a window: the encoded entries of all steps."""


class StoreSource:
    window: Window | None

    def __init__(self, path: Path, transaction: Transaction) -> None:
        self.path = path
        self.params = transaction.params
        self.key_count = transaction.head.keys
        self.version = version_of(transaction)
        self._state = state = load_window_state(transaction)
        self.window, self.newest = (state.window, state.newest) if state else (None, NO_STEP)
        history = merge_history.load(transaction)
        self.makeup = history.makeup(transaction) if self.key_count else Provenance()
        self.positions = positions.get_noted(transaction)
        self.settings = settings.get_all(transaction)
        self._transaction = transaction

    def keys(self) -> Iterator[str]:
        # Here, or the store that is being merged into would be blamed for damage in this one.
        with translate_errors(self.path, "read"):
            for keys, _ in self._runs(""):
                yield from keys

    def sketches(self, after: str = "") -> Iterator[tuple[str, Snapshot]]:
        with translate_errors(self.path, "read"):
            for keys, slots in self._runs(after):
                yield from stored_sketches.snapshots(self._transaction, keys, slots)

    def parts(self, after: str = "") -> Iterator[tuple[str, bytes]]:
        assert self._state
        parts = WindowParts(self._transaction, self._state)
        with translate_errors(self.path, "read"):
            for keys, slots in self._runs(after):
                yield from zip(keys, parts.encoded(np.array(slots, np.int64)), strict=True)

    def _runs(self, after: str) -> Iterator[tuple[list[str], list[int]]]:
        return stored_sketches.key_runs(self._transaction, after)


class ChosenKeysSource(StoreSource):
    def __init__(self, path: Path, transaction: Transaction, keys: Sequence[str]) -> None:
        super().__init__(path, transaction)
        self._keys = sorted(set(keys))
        self._slots: list[int] = transaction.slots_of(self._keys).tolist()
        if -1 in self._slots:
            raise UnknownKeyError(self._keys[self._slots.index(-1)])
        if len(self._keys) < self.key_count:
            choice = xxh3_128_digest(pack(self._keys))
            self.key_count = len(self._keys)
            self.version = xxh3_128_digest(self.version + choice)
            chosen = KeySet.of(self._keys)
            is_short = chosen.size() <= merge_history.KEY_BYTES
            self.makeup = self.makeup.chosen(choice, chosen if is_short else chosen.hull())
            self.positions = positions.NotedPositions({}, {})  # they speak of all the keys

    def _runs(self, after: str) -> Iterator[tuple[list[str], list[int]]]:
        first = bisect_right(self._keys, after)
        yield self._keys[first:], self._slots[first:]
