"""An LMDB transaction with its tables. A subclass says which tables there are."""

import os
from collections.abc import Callable, Collection, Mapping
from operator import call
from typing import Any, ClassVar, NamedTuple

import lmdb

from bmhstream.errors import StoreError
from bmhstream.store.database.checksummed_table import Table


class TransactionHandles(NamedTuple):
    raw: "lmdb.Transaction[bytes]"
    handles: Mapping[str, Any]
    file_view: Callable[[], memoryview | None] = lambda: None


class RawTransaction:
    # Each table's longest piece. The first table alone must tell the constructor the format.
    TABLES: ClassVar[Mapping[str, int]]
    # Names of tables, any of which tells this database from another program's.
    MARKS: ClassVar[tuple[bytes, ...]]

    def __init__(self, begun: TransactionHandles) -> None:
        self._raw: lmdb.Transaction[bytes] | None = begun.raw
        self._handles, self.file_view = begun[1:]
        self._process = os.getpid()
        self.receipt: list[None] = []  # empty until the transaction is committed

    @property
    def raw(self) -> "lmdb.Transaction[bytes]":
        if self._raw is None or self._process != os.getpid():
            raise StoreError("this transaction has ended, or belongs to the process that forked")
        return self._raw

    @property
    def tables(self) -> Collection[str]:
        """Those that the stored format has."""
        return self.TABLES

    def table(self, name: str) -> Table:
        return Table(self.raw, self._handles[name], name, self.TABLES[name])

    def handle(self, name: str) -> Any:
        """LMDB's own, for a table whose values have no frames."""
        return self._handles[name]

    def entry_count(self, name: str) -> int:
        """How many pieces a table has, which is none if the stored format lacks it."""
        return self.raw.stat(self._handles[name])["entries"] if name in self.tables else 0

    def verified_count(self, name: str) -> int:
        """Likewise how many values it has, each of which is read and verified."""
        return sum(1 for _ in self.table(name).verified_keys()) if name in self.tables else 0

    def commit(self) -> None:
        # One call into C commits and records it, so that no interrupt can come in between.
        self.receipt.extend(map(call, [self.raw.commit]))

    def forget(self) -> None:
        self._raw = None
