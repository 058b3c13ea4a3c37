"""The one LMDB environment that a process may have for a store, whatever opens it and how often."""

import math
import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import lmdb

from bmhstream.errors import StoreError
from bmhstream.store.failures import DamageError, explained
from bmhstream.store.files import DATA_FILE, reserve_lock_file
from bmhstream.store.gate import Gate, InUseError, Lease
from bmhstream.store.head import Head
from bmhstream.store.lmdb_file import inspect, require_ours
from bmhstream.store.pages import verify_pages
from bmhstream.store.transaction import META_TABLE, TABLES, Transaction, read_head
from bmhstream.tasks import address_limit

T = TypeVar("T")

# Room in the map beyond the end of the file. It costs nothing, unless address space is limited.
AMPLE_ROOM = 2**35
SCARCE_ROOM = 2**24
_LEAST_ROOM = 2**20
# How many pages opening may verify; the others are left to `check`. A writer affords more, as it
# runs for longer and could spread the damage.
READER_BUDGET = 2**12
WRITER_BUDGET = 2**13
_MAX_TABLES = 16

_gate = Gate()
_environments: dict[tuple[int, int], "Environment"] = {}


class Environment:
    """Get one with `acquire`, and `release` it."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self.path = path
        self._folder = path.resolve()
        self._descriptor = descriptor
        self._identity = _identity(os.fstat(descriptor))
        self._users = 0
        self._lmdb: lmdb.Environment | None = None
        self._tables: dict[str, Any] = {}
        self._writable = False
        self._verified = False
        self._map_bytes = 0
        self.file_bytes = 0
        self._begun: weakref.WeakSet[Any] = weakref.WeakSet()
        self._stranded = False

    @classmethod
    def acquire(cls, path: Path, writable: bool) -> "Environment":
        with _gate.lock:
            descriptor = os.open(path / DATA_FILE, os.O_RDONLY)
            fresh = cls(path, descriptor)
            environment = _environments.setdefault(fresh._identity, fresh)
            if environment is not fresh:
                os.close(descriptor)
                environment._folder = fresh._folder  # the store may have been renamed
            environment._users += 1
        try:
            if writable:
                environment._reopen(lambda: not environment._writable, writable=True)
        except BaseException:
            environment.release()
            raise
        return environment

    def release(self) -> None:
        with _gate.lock:
            self._users -= 1
            self._close_if_unused()

    @contextmanager
    def read(self) -> Iterator[Transaction]:
        with explained(self.path, "read"), self._transaction(write=False) as transaction:
            yield transaction

    def write(self, job: Callable[[Transaction], T]) -> T:
        """Run `job` and commit durably. If the map proves too small, `job` is run again."""
        room = _room()
        while True:
            try:
                with explained(self.path, "write"), self._transaction(write=True) as transaction:
                    map_bytes = self._map_bytes
                    result = job(transaction)
                    transaction.commit()
                    return result
            except lmdb.MapFullError:
                pass
            with explained(self.path, "write"):
                self._grow(map_bytes, room)
            room *= 2

    def verify_pages(self) -> None:
        with self.read():
            inspect(self._descriptor, partial(verify_pages, self._descriptor, budget=math.inf))

    def copy_to(self, file: Path) -> None:
        """Write a compact copy of the newest commit."""
        with self.read() as transaction, explained(file.parent, "write"), file.open("xb") as out:
            assert self._lmdb is not None
            self._lmdb.copyfd(out.fileno(), compact=True, txn=transaction.raw)

    @contextmanager
    def _transaction(self, write: bool) -> Iterator[Transaction]:
        process = os.getpid()
        while True:
            lease = _gate.shared(self)
            map_bytes = self._map_bytes
            try:
                with suppress(lmdb.MapResizedError):  # another process has outgrown our map
                    lease.transaction = self._begin(write)
                if lease.transaction is not None:
                    yield lease.transaction
                    return
                closed = self._lmdb is None
            finally:
                if lease.transaction is not None and os.getpid() == process:
                    lease.transaction.end()
                self._end(lease)
            if closed:
                self._reopen(lambda: self._lmdb is None)
            else:
                self._grow(map_bytes, _room())

    def _begin(self, write: bool) -> Transaction | None:
        self._require_usable()
        if self._lmdb is None:
            return None
        known, self.file_bytes = self.file_bytes, os.fstat(self._descriptor).st_size
        if self.file_bytes < known:
            self.file_bytes = known
            raise DamageError("its data file was truncated while it was open")
        if write:
            self._lmdb.reader_check()  # a killed reader would stop pages from being reused
        try:
            raw = self._lmdb.begin(write=write)
        except lmdb.ReadersFullError:
            self._lmdb.reader_check()
            raw = self._lmdb.begin(write=write)
        self._begun.add(raw)
        try:
            return Transaction(raw, self._tables)
        except BaseException:
            raw.abort()
            raise

    def _end(self, lease: Lease) -> None:
        with _gate.lock:
            _gate.release(lease)
            self._close_if_unused()

    def _require_usable(self) -> None:
        if self._descriptor < 0:
            raise StoreError(f"the store {self.path} is closed")
        if self._stranded:
            raise StoreError(
                f"cannot use {self.path}: this process was forked in the middle of a "
                "transaction on it; fork at another time, or start workers by spawn"
            )

    def _grow(self, outgrown_bytes: int, room: int) -> None:
        self._reopen(lambda: self._map_bytes == outgrown_bytes, least=outgrown_bytes, room=room)

    def _reopen(
        self, needed: Callable[[], bool], *, writable: bool = False, least: int = 0, room: int = 0
    ) -> None:
        """Open anew, unless another thread has seen to it. Resizing in place is not enough: when
        that fails for want of address space, LMDB is left with no map at all."""
        self._require_usable()
        if not needed():
            return
        try:
            lease = _gate.exclusive(self, needed)
        except InUseError:
            raise StoreError(
                f"{self.path} has to be opened anew, to grow or to be written, but this "
                "process is still reading results from it; finish or close that iterator"
            ) from None
        if lease is None:
            return
        try:
            self._close()
            self._open(writable or self._writable, least, room or _room())
        except BaseException:
            self._close()
            raise
        finally:
            self._end(lease)

    def _open(self, writable: bool, least: int, room: int) -> None:
        self._require_usable()
        data = self._folder / DATA_FILE
        if not data.exists() or _identity(data.stat()) != self._identity:
            raise StoreError(f"{self.path} was moved, deleted or replaced while it was open")
        if not self._verified:
            marks = (META_TABLE.encode(), b"signatures")
            inspect(self._descriptor, partial(require_ours, self._descriptor, marks=marks))
        reserve_lock_file(self._folder)
        while True:
            self.file_bytes = os.fstat(self._descriptor).st_size
            self._lmdb = self._map(writable, max(least, self.file_bytes), room)
            try:
                self._lmdb.reader_check()
                if not self._verified:
                    self._verify(self._lmdb, WRITER_BUDGET if writable else READER_BUDGET)
                self._tables = _open_tables(self._lmdb, list(TABLES))
                break
            except lmdb.MapResizedError:
                self._close()
        self._map_bytes = self._lmdb.info()["map_size"]
        self._writable, self._verified = writable, True

    def _map(self, writable: bool, least: int, room: int) -> lmdb.Environment:
        while True:
            try:
                return lmdb.Environment(
                    str(self._folder),
                    map_size=least + room,
                    readonly=not writable,
                    create=False,
                    mode=0o666,
                    max_dbs=_MAX_TABLES,
                    max_spare_txns=0,
                )
            except lmdb.MemoryError:
                if room <= _LEAST_ROOM:
                    raise
                room //= 2

    def _verify(self, env: lmdb.Environment, budget: int) -> None:
        verify = partial(verify_pages, self._descriptor, budget=budget)
        with env.begin():
            inspect(self._descriptor, partial(verify, only=META_TABLE.encode()))
        # The format comes first, as a newer one may have other tables.
        tables = _open_tables(env, [META_TABLE])
        with env.begin() as raw:
            Head.decode(read_head(raw, tables))
            inspect(self._descriptor, verify)

    def _close(self) -> None:
        env, self._lmdb = self._lmdb, None
        if env is not None and not self._stranded:
            env.close()
            self._begun.clear()

    def _close_if_unused(self) -> None:
        if self._users or self._stranded or self._descriptor < 0 or _gate.leases_on(self):
            return
        self._close()
        del _environments[self._identity]
        os.close(self._descriptor)
        self._descriptor = -1

    def _before_fork(self) -> None:
        # Something still refers to a finished transaction, which would strand the child.
        if self._begun and not _gate.leases_on(self):
            self._close()

    def _after_fork_in_child(self) -> None:
        """LMDB forbids using an inherited environment. Closing it is safe only when none of its
        transactions is left: ending one here would take the parent's reader slot from it."""
        leases = _gate.leases_on(self)
        for lease in leases:
            if lease.transaction is not None:
                lease.transaction.forget()
        if self._begun or any(lease.exclusive or not lease.transaction for lease in leases):
            self._stranded = True
        else:
            self._close()


def write_empty_store(file: Path, head: Head) -> None:
    with lmdb.Environment(
        str(file), subdir=False, lock=False, mode=0o666, max_dbs=_MAX_TABLES, lib_version=0
    ) as env:
        raw = env.begin(write=True)
        tables = {name: env.open_db(name.encode(), txn=raw) for name in TABLES}
        transaction = Transaction(raw, tables, head)
        transaction.names.create()
        transaction.commit()


def _open_tables(env: lmdb.Environment, names: list[str]) -> dict[str, Any]:
    if env.flags()["readonly"]:
        return {name: env.open_db(name.encode(), create=False) for name in names}
    # Left to begin its own transaction, `open_db` would wait for other writers holding the GIL.
    with env.begin(write=True) as raw:
        return {name: env.open_db(name.encode(), txn=raw, create=False) for name in names}


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


def _room() -> int:
    return AMPLE_ROOM if address_limit() is None else SCARCE_ROOM


def _before_fork() -> None:
    _gate.lock.acquire()
    _gate.wait_for_other_threads()
    for environment in list(_environments.values()):
        environment._before_fork()


def _after_fork_in_child() -> None:
    for environment in list(_environments.values()):
        environment._after_fork_in_child()
    _gate.reset()


os.register_at_fork(
    before=_before_fork,
    after_in_parent=lambda: _gate.lock.release(),
    after_in_child=_after_fork_in_child,
)
