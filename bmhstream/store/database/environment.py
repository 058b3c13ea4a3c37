"""The one connection that a process may have to a store, whatever opens it and how often.

It is replaced when its map is outgrown or out of step, for the first write, and after a fork.
Resizing in place would not do: when that fails for want of address space, LMDB has no map at all.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import lmdb

from bmhstream.errors import StoreError
from bmhstream.store.database.connection import Connection, OutOfStepError, T
from bmhstream.store.database.lmdb_header import read_header
from bmhstream.store.database.store_failures import DamageError, explained
from bmhstream.store.database.store_files import DATA_FILE, warn_if_remote
from bmhstream.tasks import address_limit

R = TypeVar("R")

# Room in the map beyond the end of the file. It costs nothing, unless address space is limited.
AMPLE_ROOM = 2**35
SCARCE_ROOM = 2**24
# How many pages opening may verify; the others are left to `check`. A writer affords more, as it
# runs for longer and could spread the damage.
READER_BUDGET = 2**12
WRITER_BUDGET = 2**13
# How long to wait for other threads' transactions, which may belong to an abandoned iterator.
_PATIENCE_SECONDS = 60.0

_state = threading.Condition()  # guards every environment's fields, and is never held for long
_environments: list["Environment[Any]"] = []


class Environment(Generic[T]):
    """Get one with `acquire`, and `release` it."""

    def __init__(self, path: Path, kind: type[T], descriptor: int) -> None:
        self.path = path
        self.file_bytes = 0
        self._folder = path
        self._kind = kind
        self._descriptor = descriptor
        self._users = 0
        self._threads: list[int] = []  # that of each running transaction
        self._connection: Connection[T] | None = None
        self._reconnecting = self._verified = False

    @classmethod
    def acquire(cls, path: Path, kind: type[T], writable: bool) -> "Environment[T]":
        descriptor = os.open(path / DATA_FILE, os.O_RDWR if writable else os.O_RDONLY)
        with _state:
            for environment in list(_environments):
                if environment._is(os.fstat(descriptor)):
                    os.close(descriptor)
                    break
            else:
                _environments.append(environment := cls(path, kind, descriptor))
            environment._users += 1
            # The store may have been renamed, but a reader's path may be of no use for writing.
            if writable or not (environment._writable and environment._folder.exists()):
                environment._folder = path.resolve()
        try:
            if not environment._verified:
                warn_if_remote(path)
            if writable and not environment._writable:
                with environment._transaction(write=True):
                    pass
        except BaseException:
            environment.release()
            raise
        return environment

    def release(self) -> None:
        with _state:
            self._users -= 1
            self._settle()

    @contextmanager
    def read(self) -> Iterator[T]:
        with explained(self.path, "read"), self._transaction(write=False) as transaction:
            yield transaction

    def write(self, job: Callable[[T], R]) -> R:
        """Run `job` and commit durably. If the map proves too small, `job` is run again."""
        room = _room()
        with explained(self.path, "write"):
            while True:
                with suppress(lmdb.MapFullError), self._transaction(write=True) as transaction:
                    full = self._connected()
                    result = job(transaction)
                    transaction.commit()
                    return result
                self._reconnect(full, True, full.map_bytes, room)
                room *= 2

    def verify_pages(self) -> None:
        self._beside_a_read(lambda connection: connection.verify_pages(math.inf))

    def copy_to(self, file: Path) -> None:
        """Write a compact copy of the newest commit."""

        def copy(connection: Connection[T]) -> None:
            with explained(file.parent, "write"), file.open("wb") as out:
                connection.copy_to(out.fileno())

        self._beside_a_read(copy)

    def _beside_a_read(self, job: Callable[[Connection[T]], None]) -> None:
        """For a job that begins its own transaction, and so may find the map outgrown."""
        while True:
            with suppress(lmdb.MapResizedError), self.read():
                return job(self._connected())

    @property
    def _writable(self) -> bool:
        return bool((connection := self._connection) and connection.writable)

    def _connected(self) -> Connection[T]:
        assert self._connection is not None  # during a transaction
        return self._connection

    @contextmanager
    def _transaction(self, write: bool) -> Iterator[T]:
        thread, transaction = threading.get_ident(), None
        while True:
            with _state:
                # Newcomers queue, but not a thread that the reconnecting one may be waiting for.
                _state.wait_for(lambda: not self._reconnecting or thread in self._threads)
                threads, connection = self._threads, self._connection
                threads.append(thread)
            try:
                self._note_size()
                if connection and (connection.writable or not write):
                    with connection.transaction(write) as transaction:
                        yield transaction
                    return
            except (lmdb.MapResizedError, OutOfStepError):
                if transaction is not None:
                    raise
            finally:
                with _state:
                    threads.remove(thread)
                    self._settle()
            self._reconnect(connection, write, 0, _room())

    def _note_size(self) -> None:
        if self._descriptor < 0:
            raise StoreError(f"the store {self.path} is closed")
        known, now = self.file_bytes, os.fstat(self._descriptor).st_size
        if now < known:
            raise DamageError("its data file was truncated while it was open")
        self.file_bytes = now

    def _reconnect(self, old: Connection[T] | None, write: bool, least: int, room: int) -> None:
        """Replace `old`, unless another thread sees to it."""
        in_use = StoreError(
            f"{self.path} has to be opened anew, to grow or to be written, but this "
            "process is still reading results from it; finish or close that iterator"
        )
        with _state:
            if threading.get_ident() in self._threads:
                raise in_use
            if self._reconnecting or self._connection is not old or self._descriptor < 0:
                return
            self._reconnecting = True
        try:
            with _state:
                if not _state.wait_for(lambda: not self._threads, _PATIENCE_SECONDS):
                    raise in_use
            with suppress(lmdb.MapResizedError):  # outgrown already, so the caller will be back
                self._connect(write or self._writable, least, room)
        finally:
            with _state:
                self._reconnecting = False
                self._settle()

    def _connect(self, writable: bool, least: int, room: int) -> None:
        data = self._folder / DATA_FILE
        if not (data.exists() and self._is(data.stat())):
            raise StoreError(f"{self.path} was moved, deleted or replaced while it was open")
        least = max(least, read_header(self._descriptor, self._kind.MARKS).file_bytes)
        budget = None if self._verified else WRITER_BUDGET if writable else READER_BUDGET
        try:
            with _state:  # so that a forked child knows every descriptor that it has to close
                self._disconnect()
                self._connection = Connection(self._folder, self._kind, writable)
            self._connection.open(least, room, budget)
        except BaseException:
            self._disconnect()
            raise
        self._verified = True

    def _disconnect(self, busy: bool = False) -> None:
        with _state:
            connection, self._connection = self._connection, None
            if connection:
                connection.close(busy)

    def _is(self, file: os.stat_result) -> bool:
        # Looked up each time, as an overlay file system may renumber a file that it copies.
        return self._descriptor >= 0 and os.path.samestat(os.fstat(self._descriptor), file)

    def _settle(self) -> None:
        _state.notify_all()
        if not (self._users or self._threads or self._reconnecting) and self._descriptor >= 0:
            descriptor, self._descriptor = self._descriptor, -1
            _environments.remove(self)
            self._disconnect()
            os.close(descriptor)


def _room() -> int:
    return AMPLE_ROOM if address_limit() is None else SCARCE_ROOM


def _after_fork_in_child() -> None:
    """LMDB forbids using an inherited environment."""
    _state.release()
    for environment in list(_environments):
        environment._disconnect(busy=bool(environment._threads) or environment._reconnecting)
        environment._threads, environment._reconnecting = [], False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_state.acquire, after_in_parent=_state.release, after_in_child=_after_fork_in_child
    )
