"""A transaction's access to its tables, and what the transactions of one commit have in common."""

import os
from collections.abc import Callable, Collection, Mapping
from operator import call
from typing import Any, ClassVar, Self, TypeVar

import lmdb

from bmhstream.errors import StoreError
from bmhstream.store.database.lmdb_pages import Tree
from bmhstream.store.database.lmdb_snapshot import LmdbSnapshot
from bmhstream.store.database.values import MappedTree, Table

T = TypeVar("T")


class CommitCache:
    """What a connection's transactions have decoded from the last commit that one of them saw.

    A commit is identified by its number and by the first piece of its head, which has a checksum of
    the whole head. The number alone would miss a data file that was overwritten in place. Threads
    share this without a lock, so attributes are only ever replaced whole.
    """

    def __init__(self) -> None:
        self._last: tuple[object, dict[Any, Any]] = None, {}
        # What the `RawTransaction` subclass carries over from one commit to the next.
        self.carried: Any = None

    def values_of(self, number: int, head_piece: bytes | None) -> dict[Any, Any]:
        """Return the values that are kept for this commit, and forget those of any other."""
        commit, last = (number, head_piece), self._last
        if last[0] != commit:
            last = self._last = commit, {}
        return last[1]


class TransactionHandles:
    """The parts of one transaction, which a `Connection` fills in as it begins it.

    This exists before the transaction does, so that `end` finds it wherever an interrupt lands.
    """

    raw: Any = None  # an `lmdb.Transaction` or an `LmdbSnapshot`, until the transaction ends
    number: int  # of the commit that it begins from
    tables: Mapping[str, Any]
    cache: CommitCache
    map_file: Callable[[], memoryview | None]

    def __init__(self, write: bool) -> None:
        self.write = write
        self.process = os.getpid()

    def confirm(self) -> None:
        """Raise `OvertakenError` if a writer that cannot see this reader may have disturbed it."""
        if type(self.raw) is LmdbSnapshot:
            self.raw.confirm()

    def end(self) -> None:
        """Abort the transaction unless it was committed. It is safe to repeat."""
        if self.raw is not None and self.process == os.getpid():
            self.raw.abort()
        self.raw = None


class RawTransaction:
    """A transaction with access to its tables. A subclass says which tables there are."""

    # The size of each table's longest piece.
    TABLES: ClassVar[Mapping[str, int]]
    # The table and the key of the store's head. The constructor may read no other table, so the
    # head must tell the store's format.
    HEAD: ClassVar[tuple[str, bytes]]
    # A database that has none of these tables belongs to another program.
    IDENTIFYING_TABLES: ClassVar[tuple[bytes, ...]]

    def __init__(self, begun: TransactionHandles) -> None:
        self._begun = begun
        self._handles = begun.tables
        self._kept: dict[Any, Any] = {}
        if not begun.write:
            head_piece = begun.raw.get(self.HEAD[1], None, begun.tables[self.HEAD[0]])
            self._kept = begun.cache.values_of(begun.number, head_piece)
        self.receipt: list[None] = []  # empty until the transaction is committed

    @property
    def raw(self) -> "lmdb.Transaction[bytes]":
        raw: lmdb.Transaction[bytes] | None = self._begun.raw
        if raw is None or self._begun.process != os.getpid():
            raise StoreError("this transaction has ended, or belongs to the process that forked")
        return raw

    @property
    def tables(self) -> Collection[str]:
        """The names of the tables that exist in this store's format."""
        return self.TABLES

    def table(self, name: str) -> Table:
        return Table(self.raw, self._handles[name], name, self.TABLES[name], self._mapped_tree)

    def handle(self, name: str) -> Any:
        """Return LMDB's own handle, for a table whose values are not stored by `Table`."""
        return self._handles[name]

    def cached(self, load: Callable[[Self], T]) -> T:
        """Return `load(self)`, which is called once for all read transactions of a commit.

        They share the result, so it must not be changed, nor refer to the transaction. A write
        transaction calls `load` each time.
        """
        if self._begun.write:
            return load(self)
        if load not in self._kept:
            self._kept[load] = load(self)
        value: T = self._kept[load]
        return value

    def file_view(self) -> memoryview | None:
        """Return the data file, mapped read-only, or None if it cannot be mapped."""
        return self.cached(RawTransaction._map_file)

    @property
    def page_bytes(self) -> int:
        return self.cached(RawTransaction._read_page_bytes)

    def tree(self, name: str) -> Tree:
        """Describe a table's B-tree as it was when the transaction began."""
        if (tree := self._kept.get((Tree, name))) is None:
            tree = self._kept[Tree, name] = Tree.decode(self.raw.get(name.encode(), b""))
        return tree

    def entry_count(self, name: str) -> int:
        """Return how many pieces a table has, or 0 if this store's format lacks the table."""
        if name not in self.tables:
            return 0
        if self._begun.write:
            return self.raw.stat(self._handles[name])["entries"]
        return self.tree(name).entries

    def verified_count(self, name: str) -> int:
        """Verify a table's values and return their number, or 0 if the format lacks the table."""
        return sum(1 for _ in self.table(name).verified_keys()) if name in self.tables else 0

    def commit(self) -> None:
        # One call into C both commits and fills the receipt, so no interrupt can come in between.
        self.receipt.extend(map(call, [self.raw.commit]))

    def _mapped_tree(self, name: str) -> MappedTree | None:
        """Locate a table in the mapped file, or return None if it must not be read there.

        A write's changes are not in the file yet, and a snapshot's pages may be reused at any time.
        """
        if self._begun.write or isinstance(self.raw, LmdbSnapshot):
            return None
        if (MappedTree, name) not in self._kept:
            file, tree = self.file_view(), self.tree(name)
            mapped = MappedTree(file, self.page_bytes, tree.root, tree.depth) if file else None
            self._kept[MappedTree, name] = mapped
        found: MappedTree | None = self._kept[MappedTree, name]
        return found

    def _map_file(self) -> memoryview | None:
        return self._begun.map_file()

    def _read_page_bytes(self) -> int:
        return self.raw.stat(self._handles[self.HEAD[0]])["psize"]


TransactionT = TypeVar("TransactionT", bound=RawTransaction)
