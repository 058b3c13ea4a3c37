"""An LMDB transaction with its tables. A subclass says which tables there are."""

import os
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from functools import partial
from operator import call
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import lmdb

from bmhstream._core.tables import map_file
from bmhstream.errors import StoreError
from bmhstream.store.database.cleanup import contextmanager, finishing
from bmhstream.store.database.lmdb_pages import read_header, verify_pages
from bmhstream.store.database.lmdb_snapshot import LmdbSnapshot, OvertakenError
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.store_files import DATA_FILE, StoreLocks
from bmhstream.store.database.values import Table
from bmhstream.tasks import address_limit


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


# One opening of a store's files by LMDB: a map of a fixed size, and the transactions in it.


T = TypeVar("T", bound=RawTransaction)

_LEAST_ROOM = 2**20
_SETTINGS: dict[str, Any] = {"create": False, "mode": 0o666, "max_dbs": 32, "max_spare_txns": 0}
_inherited: list[lmdb.Environment | None] = []


class OutOfStepError(OSError):
    """The map does not show the commit that the lock file announces."""


class Connection(Generic[T]):
    """The caller must have the turn to write for a write, and to open a writable connection."""

    _env: lmdb.Environment

    def __init__(self, folder: Path, kind: type[T], writable: bool) -> None:
        self._folder = folder
        self._kind = kind
        self.writable = writable
        self._locks = StoreLocks(folder, writable)
        self._tables: dict[str, Any] = {}
        # Not a WeakSet, whose callback is Python code that would swallow a KeyboardInterrupt.
        self._begun: set[weakref.ref[Any]] = set()
        self._view: memoryview | None = None
        self._snapshot: LmdbSnapshot | None = None

    def open(self, least: int, room: int, budget: int | None) -> None:
        """Map `least` bytes and some room, and verify pages if there is a budget for it."""
        if self._locks.seen_by_writers:
            self._locks.join(partial(self._map, least, room))
            self.map_bytes: int = self._env.info()["map_size"]
            self._env.reader_check()
        if budget is not None:
            with suppress(OvertakenError):  # that writer has verified them
                self.verify_pages(budget)
        if not self._locks.seen_by_writers:
            self._tables = {name: name for name in self._kind.TABLES}
            return
        # The format comes first, as a newer one may have other tables.
        self._open_tables([next(iter(self._kind.TABLES))])
        with self._begin(write=False) as begun:
            present = self._kind(begun).tables
        self._open_tables(present)
        if self.writable and (newer := [name for name in self._kind.TABLES if name not in present]):
            self._open_tables(newer, create=True)  # while empty, they mean nothing to any format

    def close(self, busy: bool = False) -> None:
        env = getattr(self, "_env", None)
        if self._locks.process != os.getpid() and (busy or self._begun):
            _abandon(env)
            env = None
        self._locks.leave(env)
        self._view = self._snapshot = None

    @contextmanager
    def transaction(self, write: bool) -> Iterator[T]:
        with self._begin(write) as begun:
            transaction = self._kind(begun)
            if len(transaction.tables) > len(self._tables):
                raise OutOfStepError("a writer has brought it to a newer format")
            try:
                yield transaction
            finally:
                transaction.forget()

    def verify_pages(self, budget: float) -> None:
        """A reader keeps the pages of all later commits too, so writers cannot spoil a verdict."""
        file = self._locks.data_file
        with self._begin(write=False):
            with suppress(DamageError):  # the header may have been read as it was being written
                return verify_pages(file, read_header(file, self._kind.MARKS), budget)
            verify_pages(file, read_header(file, self._kind.MARKS), budget)

    def copy_to(self, file: Path) -> None:
        """Write a compact copy of the newest commit."""
        if self._locks.seen_by_writers:
            return _write_compact(self._env, file)
        # LMDB may walk only pages that nobody changes, so it compacts a plain copy.
        with file.open("wb") as plain:
            self._newest_snapshot().copy_to(plain)
        with _open_alone(file, readonly=True) as env:
            file.unlink()
            _write_compact(env, file)

    def _file_view(self) -> memoryview | None:
        """The whole data file, mapped read-only, unless address space is short or it has moved."""
        view, status = self._view, os.fstat(self._locks.data_file)
        if view is None or len(view) < status.st_size:
            view = None
            # A map keeps its descriptor's locks alive, even in a forked child, so it gets its own.
            with suppress(OSError), (self._folder / DATA_FILE).open("rb") as file:
                if address_limit() is None and os.path.samestat(os.fstat(file.fileno()), status):
                    # With room, as a new map after each commit would fault on every page again.
                    view = self._view = map_file(file.fileno(), 2 * status.st_size)
        return None if view is None else view[: status.st_size]

    def _map(self, least: int, room: int) -> lmdb.Environment:
        folder, options = os.fsencode(self._folder), _SETTINGS | {"readonly": not self.writable}
        while True:
            try:
                # Kept at once, so that `close` finds it whatever happens next.
                self._env = lmdb.Environment(folder, map_size=least + room, **options)
                return self._env
            except lmdb.MemoryError:
                if room <= _LEAST_ROOM:
                    raise
                room //= 2

    def _open_tables(self, names: Iterable[str], create: bool = False) -> None:
        # Left to begin its own write, `open_db` would wait for other writers holding the GIL.
        with self._begin(self.writable) as begun:
            within = begun.raw if self.writable else None
            for name in names:
                self._tables[name] = self._env.open_db(name.encode(), txn=within, create=create)
            begun.raw.commit()

    def _begin(self, write: bool) -> AbstractContextManager[TransactionHandles]:
        return self._begin_in_lmdb(write) if self._locks.seen_by_writers else self._begin_unseen()

    @contextmanager
    def _begin_in_lmdb(self, write: bool) -> Iterator[TransactionHandles]:
        raw = None

        def end() -> None:
            if raw is not None and self._locks.process == os.getpid():
                raw.abort()

        with finishing(end):
            before = self._newest_commit()
            if write:
                self._locks.prepare_to_write()
                self._env.reader_check()  # a killed reader would stop pages from being reused
            try:
                raw = self._env.begin(write=write)
            except lmdb.ReadersFullError:
                self._env.reader_check()
                raw = self._env.begin(write=write)
            self._begun.add(weakref.ref(raw, self._begun.discard))
            commit, newest = raw.id() - write, self._newest_commit()
            # An overlay file system leaves a map behind when it copies the file for a writer.
            if not (newest if write else before - 1) <= commit <= newest:
                raise OutOfStepError(
                    "its data file and its lock file disagree, as one was replaced while it "
                    "was open; close the store in every process, and then open it again"
                )
            yield TransactionHandles(raw, self._tables, self._file_view)

    @contextmanager
    def _begin_unseen(self) -> Iterator[TransactionHandles]:
        snapshot = self._newest_snapshot()
        try:
            yield TransactionHandles(cast(Any, snapshot), self._tables, self._file_view)
        except Exception:
            snapshot.confirm()  # or else the error may be a mere symptom
            raise
        snapshot.confirm()  # for what was read straight from the file

    def _newest_snapshot(self) -> LmdbSnapshot:
        """The same while nothing is committed, for the sake of the pages that it has decoded."""
        file, snapshot = self._locks.data_file, self._snapshot
        header = read_header(file, self._kind.MARKS)
        if snapshot is None or snapshot.header.newest != header.newest:
            self._view = None  # it may be of a file that an overlay file system has since copied
            snapshot = self._snapshot = LmdbSnapshot(file, header)
        return snapshot

    def _newest_commit(self) -> int:
        return self._env.info()["last_txnid"]


@contextmanager
def new_database(file: Path, names: Iterable[str]) -> Iterator[TransactionHandles]:
    """The first transaction of a new data file, and its empty tables."""
    with _open_alone(file, lib_version=0) as env:
        raw = env.begin(write=True)
        yield TransactionHandles(raw, {name: env.open_db(name.encode(), txn=raw) for name in names})


def _open_alone(file: Path, **options: Any) -> lmdb.Environment:
    """Open a data file that no other process uses."""
    return lmdb.Environment(os.fsencode(file), subdir=False, lock=False, **_SETTINGS, **options)


def _write_compact(env: lmdb.Environment, file: Path) -> None:
    with file.open("wb") as out:
        env.copyfd(out.fileno(), compact=True)


def _abandon(env: lmdb.Environment | None) -> None:
    """Keep an inherited environment for good: closing it would end the parent's transactions.

    py-lmdb would take its files for open in this process, so have it tell processes apart.
    """
    _inherited.append(env)
    if identities := getattr(lmdb, "_envid", None):
        keys, process = identities.env_keys, os.getpid()
        identities.env_keys = lambda *where: tuple((process, key) for key in keys(*where))
