"""What can be merged or exported: a store, or some of its keys, as of one moment."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

from xxhash import xxh3_128_digest

from bmhstream.codec import Snapshot
from bmhstream.errors import UnknownKeyError
from bmhstream.params import Params
from bmhstream.store import positions, reading
from bmhstream.store.failures import explained
from bmhstream.store.lineage import Share, shares_of
from bmhstream.store.names import name_of
from bmhstream.store.packing import pack
from bmhstream.store.transaction import Transaction


class Source(Protocol):
    path: Path
    params: Params
    key_count: int
    version: bytes  # sources with one version have the same sketches
    shares: frozenset[Share]
    positions: dict[str, Any]

    def keys(self) -> Iterator[str]:
        """In order."""

    def sketches(self, after: str = "") -> Iterator[tuple[str, Snapshot]]:
        """Those whose keys sort after `after`, in order."""


class WholeStore:
    def __init__(self, path: Path, transaction: Transaction) -> None:
        self.path = path
        self.params = transaction.params
        self.key_count = transaction.head.keys
        self.version = transaction.head.version
        self.shares = shares_of(transaction)
        self.positions = positions.get_all(transaction)
        self._transaction = transaction

    def keys(self) -> Iterator[str]:
        # Here, or the store that is being merged into would be blamed for damage in this one.
        with explained(self.path, "read"):
            for keys, _ in self._runs(""):
                yield from keys

    def sketches(self, after: str = "") -> Iterator[tuple[str, Snapshot]]:
        with explained(self.path, "read"):
            for keys, slots in self._runs(after):
                yield from reading.snapshots(self._transaction, keys, slots)

    def _runs(self, after: str) -> Iterator[tuple[list[str], list[int]]]:
        return reading.key_runs(self._transaction, after)


class ChosenKeys(WholeStore):
    def __init__(self, path: Path, transaction: Transaction, keys: Sequence[str]) -> None:
        super().__init__(path, transaction)
        self._keys = sorted(set(keys))
        names = list(map(name_of, self._keys))
        found = transaction.names.find(sorted(names))
        for key, name in zip(self._keys, names, strict=True):
            if name not in found:
                raise UnknownKeyError(key)
        self._slots = [found[name] for name in names]
        if len(self._keys) < self.key_count:
            choice = xxh3_128_digest(pack(self._keys))
            self.key_count = len(self._keys)
            self.version = xxh3_128_digest(self.version + choice)
            self.shares = frozenset(share.part(choice) for share in self.shares)
            self.positions = {}  # they speak of all the keys

    def _runs(self, after: str) -> Iterator[tuple[list[str], list[int]]]:
        first = bisect_right(self._keys, after)
        yield self._keys[first:], self._slots[first:]
