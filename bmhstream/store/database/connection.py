"""One opening of a store's files by LMDB, with a map of a fixed size, and its transactions.

A reader that may not write the lock file does not open LMDB, and reads an `LmdbSnapshot` instead.
"""

import os
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Generic

import lmdb

from bmhstream._core.tables import map_file
from bmhstream.store.database.cleanup import contextmanager, finishing
from bmhstream.store.database.lmdb_pages import read_header, verify_pages
from bmhstream.store.database.lmdb_snapshot import LmdbSnapshot, OvertakenError
from bmhstream.store.database.raw_transaction import CommitCache, TransactionHandles, TransactionT
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.store_files import DATA_FILE, StoreLocks
from bmhstream.tasks import address_limit

_MIN_ROOM = 2**20
_SETTINGS: dict[str, Any] = {"create": False, "mode": 0o666, "max_dbs": 32, "max_spare_txns": 0}
# Environments from before a fork, kept so that they are never closed.
_inherited: list[lmdb.Environment | None] = []


class OutOfStepError(OSError):
    """The connection no longer matches the store's files, and has to be replaced."""


class Connection(Generic[TransactionT]):
    """An open LMDB environment and its tables, which makes transactions of `transaction_type`.

    The caller must hold the store's write lock to write, and to open a writable connection.
    """

    _env: lmdb.Environment

    def __init__(self, folder: Path, transaction_type: type[TransactionT], writable: bool) -> None:
        self._folder = folder
        self._transaction_type = transaction_type
        self.writable = writable
        self._locks = StoreLocks(folder, writable)
        self._tables: dict[str, Any] = {}
        # Not a WeakSet, whose callback is Python code that would swallow a KeyboardInterrupt.
        self._open_transactions: set[weakref.ref[Any]] = set()
        self._cache = CommitCache()
        self._view: memoryview | None = None
        self._snapshot: LmdbSnapshot | None = None

    def open(self, min_bytes: int, room: int, budget: int | None) -> None:
        """Map `min_bytes`, and up to `room` bytes more, and open the tables.

        Unless `budget` is None, first verify the pages as `lmdb_pages.verify_pages` does.
        """
        if self._locks.seen_by_writers:
            self._locks.join(partial(self._map, min_bytes, room))
            self.map_bytes: int = self._env.info()["map_size"]
            self._env.reader_check()
        if budget is not None:
            with suppress(OvertakenError):  # the writer that overtook us has verified them
                self.verify_pages(budget)
        known = list(self._transaction_type.TABLES)
        if not self._locks.seen_by_writers:
            self._tables = {name: name for name in known}
            return
        # Read the format first, because it decides which other tables there are.
        self._open_tables(self._transaction_type.HEAD[:1])
        with self._begin(write=False) as handles:
            present = self._transaction_type(handles).tables
        self._open_tables(present)
        if self.writable and (newer := [name for name in known if name not in present]):
            # These belong to a newer format. While they are empty, older releases ignore them.
            self._open_tables(newer, create=True)

    def close(self, busy: bool = False) -> None:
        """Close the connection. In a forked child, `busy` says that the parent was using it."""
        env = getattr(self, "_env", None)
        if self._locks.process != os.getpid() and (busy or self._open_transactions):
            _abandon(env)
            env = None
        self._locks.leave(env)
        self._view = self._snapshot = None
        self._cache = CommitCache()

    def begin(self, handles: TransactionHandles) -> TransactionT:
        """Begin a transaction. The caller must call `handles.end()`, even if this fails."""
        self._fill(handles)
        transaction = self._transaction_type(handles)
        if len(transaction.tables) > len(self._tables):
            raise OutOfStepError("a writer has brought it to a newer format")
        return transaction

    def verify_pages(self, budget: float) -> None:
        """Verify the newest commit's pages, in a read transaction so that no writer reuses them."""
        file, names = self._locks.data_file, self._transaction_type.IDENTIFYING_TABLES
        with self._begin(write=False):
            with suppress(DamageError):  # the header may have been read as it was being written
                return verify_pages(file, read_header(file, names), budget)
            verify_pages(file, read_header(file, names), budget)

    def copy_to(self, file: Path) -> None:
        """Write a compact copy of the newest commit."""
        if self._locks.seen_by_writers:
            return _write_compact(self._env, file)
        # LMDB must not walk pages that a writer may reuse, so it compacts a plain copy.
        with file.open("wb") as plain:
            self._newest_snapshot().copy_to(plain)
        with _open_alone(file, readonly=True) as env:
            file.unlink()
            _write_compact(env, file)

    def _file_view(self) -> memoryview | None:
        """Map the data file read-only. Return None if address space is limited or it has moved."""
        view, status = self._view, os.fstat(self._locks.data_file)
        if view is None or len(view) < status.st_size:
            view = None
            # A map keeps its descriptor's locks alive, even in a forked child, so it gets its own.
            with suppress(OSError), (self._folder / DATA_FILE).open("rb") as file:
                if address_limit() is None and os.path.samestat(os.fstat(file.fileno()), status):
                    # Leave room to grow, as a new map after each commit would fault on every page.
                    view = self._view = map_file(file.fileno(), 2 * status.st_size)
        return None if view is None else view[: status.st_size]

    def _map(self, min_bytes: int, room: int) -> lmdb.Environment:
        """Open LMDB, halving the room until the map fits in the address space."""
        folder, options = os.fsencode(self._folder), _SETTINGS | {"readonly": not self.writable}
        while True:
            try:
                # Assigned at once, so that `close` finds it whatever happens next.
                self._env = lmdb.Environment(folder, map_size=min_bytes + room, **options)
                return self._env
            except lmdb.MemoryError:
                if room <= _MIN_ROOM:
                    raise
                room //= 2

    def _open_tables(self, names: Iterable[str], create: bool = False) -> None:
        # Without our transaction, `open_db` would hold the GIL while it waits for other writers.
        with self._begin(self.writable) as handles:
            within = handles.raw if self.writable else None
            for name in names:
                self._tables[name] = self._env.open_db(name.encode(), txn=within, create=create)
            handles.raw.commit()

    @contextmanager
    def _begin(self, write: bool) -> Iterator[TransactionHandles]:
        """Yield a transaction for the connection's own use, without reading the store's head."""
        handles = TransactionHandles(write)
        with finishing(handles.end):
            self._fill(handles)
            try:
                yield handles
            except Exception:
                handles.confirm()  # the error may be only a symptom of being overtaken
                raise
            handles.confirm()

    def _fill(self, handles: TransactionHandles) -> None:
        """Begin a transaction in LMDB or on a snapshot, and put its parts into `handles`."""
        handles.tables, handles.cache, handles.map_file = self._tables, self._cache, self._file_view
        if not self._locks.seen_by_writers:
            handles.raw = snapshot = self._newest_snapshot()
            handles.number = snapshot.header.newest.number
            return
        if handles.write:
            self._locks.prepare_to_write()
            self._env.reader_check()  # a killed reader would stop pages from being reused
        # The lock file decides which commit LMDB reads, and the data file says which is the newest.
        # When an overlay file system copies that file for a writer, our map keeps the old copy.
        self._begin_in_lmdb(handles)
        if handles.number == (newest := self._newest_commit()):
            return
        if not handles.write:
            # A writer may just have committed. It updates the lock file after the data file.
            handles.end()
            self._begin_in_lmdb(handles)
            if newest - 1 <= handles.number <= self._newest_commit():
                return
        raise OutOfStepError(
            "its data file and its lock file disagree, as one was replaced while it "
            "was open; close the store in every process, and then open it again"
        )

    def _begin_in_lmdb(self, handles: TransactionHandles) -> None:
        try:
            handles.raw = self._env.begin(write=handles.write)
        except lmdb.ReadersFullError:
            self._env.reader_check()
            handles.raw = self._env.begin(write=handles.write)
        self._open_transactions.add(weakref.ref(handles.raw, self._open_transactions.discard))
        handles.number = handles.raw.id() - handles.write

    def _newest_snapshot(self) -> LmdbSnapshot:
        """Return a snapshot of the newest commit, reusing the last one for its cached pages."""
        file, snapshot = self._locks.data_file, self._snapshot
        header = read_header(file, self._transaction_type.IDENTIFYING_TABLES)
        if snapshot is None or snapshot.header.newest != header.newest:
            self._view = None  # it may be of a file that an overlay file system has since copied
            snapshot = self._snapshot = LmdbSnapshot(file, header)
        return snapshot

    def _newest_commit(self) -> int:
        return self._env.info()["last_txnid"]


@contextmanager
def new_database(file: Path, names: Iterable[str]) -> Iterator[TransactionHandles]:
    """Create a data file with these empty tables, and yield its first, uncommitted transaction."""
    with _open_alone(file, lib_version=0) as env:
        handles = TransactionHandles(write=True)
        handles.raw = raw = env.begin(write=True)
        handles.tables = {name: env.open_db(name.encode(), txn=raw) for name in names}
        handles.cache = CommitCache()
        yield handles


def _open_alone(file: Path, **options: Any) -> lmdb.Environment:
    """Open a data file that no other process uses."""
    return lmdb.Environment(os.fsencode(file), subdir=False, lock=False, **_SETTINGS, **options)


def _write_compact(env: lmdb.Environment, file: Path) -> None:
    with file.open("wb") as out:
        env.copyfd(out.fileno(), compact=True)


def _abandon(env: lmdb.Environment | None) -> None:
    """Keep an inherited environment open, as closing it would end the parent's transactions.

    py-lmdb would then refuse to open the same files again, so its record of open files is patched
    to include the process id.
    """
    _inherited.append(env)
    if identities := getattr(lmdb, "_envid", None):
        keys, process = identities.env_keys, os.getpid()
        identities.env_keys = lambda *where: tuple((process, key) for key in keys(*where))
