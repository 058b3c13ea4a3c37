"""Shares one connection to a store among everything in a process that opens the store.

LMDB forbids opening a database twice in one process. The connection is replaced when its map is
outgrown or out of step, for the first write, and after a fork. Resizing the map in place would not
do: when that fails for lack of address space, LMDB is left with no map at all.

Readers never wait for a commit, because a writer first waits for the write lock, and only then uses
or replaces the connection. Transactions begin and end without a lock. A thread enters itself in
`_running` and then looks at `_users` and `_reconnecting`. A thread that closes or replaces the
connection changes those and then looks at `_running`. So at least one of the two sees the other.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import lmdb

from bmhstream.errors import StoreError
from bmhstream.store.database.cleanup import contextmanager, finishing, holding
from bmhstream.store.database.connection import Connection, OutOfStepError
from bmhstream.store.database.lmdb_pages import read_header
from bmhstream.store.database.raw_transaction import TransactionHandles, TransactionT
from bmhstream.store.database.store_errors import DamageError, raise_translated, translate_errors
from bmhstream.store.database.store_files import DATA_FILE, flocked, warn_if_remote
from bmhstream.tasks import address_limit

R = TypeVar("R")

# Room in the map beyond the end of the file. It costs nothing, unless address space is limited.
AMPLE_ROOM = 2**35
SCARCE_ROOM = 2**24
# How many pages are verified on opening; the others are left to `check`. A writer verifies more, as
# it runs for longer and could spread the damage.
READER_BUDGET = 2**12
WRITER_BUDGET = 2**13
# How long to wait for other threads' transactions, which may belong to an abandoned iterator.
_MAX_WAIT_SECONDS = 60.0
# How long a first attempt to replace the connection holds up new transactions.
_FIRST_PAUSE_SECONDS = 0.05
_CURED_BY_RECONNECTING = lmdb.MapResizedError, OutOfStepError
_NO_LOCK = nullcontext()

# Guards opening and closing, and is never held for long.
_state_lock = threading.RLock()
_environments: list["Environment[Any]"] = []


class Environment(Generic[TransactionT]):
    """A process's reference-counted access to one store. Pair each `acquire` with a `release`."""

    def __init__(self, path: Path, transaction_type: type[TransactionT], descriptor: int) -> None:
        self.path = path
        self.file_bytes = 0
        self._folder = path  # where the store is now, whereas `path` is for messages
        self._transaction_type = transaction_type
        self._descriptor = descriptor  # of the data file
        self._users = 0
        # The thread of each running transaction, and each thread that has or awaits the write lock.
        self._running: dict[object, int] = {}
        self._writers: dict[object, int] = {}
        self._thread_write_lock = threading.RLock()
        self._flock_file = -1
        self._connection: Connection[TransactionT] | None = None
        self._reconnecting: int | None = None  # the thread that is replacing the connection
        self._verified = self._opened_for_writing = False

    @classmethod
    def acquire(
        cls, path: Path, transaction_type: type[TransactionT], writable: bool
    ) -> "Environment[TransactionT]":
        """Return this process's environment for the store, opening it if there is none yet."""
        descriptor = os.open(path / DATA_FILE, os.O_RDWR if writable else os.O_RDONLY)
        with holding(_state_lock):
            for environment in list(_environments):
                if environment._has_file(os.fstat(descriptor)):
                    os.close(descriptor)
                    break
            else:
                _environments.append(environment := cls(path, transaction_type, descriptor))
            environment._users += 1
            environment._opened_for_writing |= writable
            # Follow a store that was renamed. But keep a writer's path while it exists, because a
            # reader's may be a read-only mount.
            if writable or not (environment._opened_for_writing and environment._folder.exists()):
                environment._folder = path.resolve()
        try:
            if not environment._verified:
                warn_if_remote(path)
            if writable and not environment._writable:
                with environment._write_transaction():
                    pass
        except BaseException:
            environment.release()
            raise
        return environment

    def release(self) -> None:
        with holding(_state_lock), finishing(self._close_if_unused):
            self._users -= 1

    @contextmanager
    def read(self) -> Iterator[TransactionT]:
        try:
            yield from self._transaction(write=False)
        except Exception as error:
            raise_translated(error, self.path, "read")
            raise

    def write(self, job: Callable[[TransactionT], R]) -> R:
        """Run `job` and commit durably. If the map proves too small, `job` is run again."""
        room = _room()
        with translate_errors(self.path, "write"):
            while True:
                with suppress(lmdb.MapFullError), self._write_transaction() as transaction:
                    full = self._connected()
                    result = job(transaction)
                    transaction.commit()
                    return result
                self._reconnect(full, True, full.map_bytes, room)
                room *= 2

    def verify_pages(self) -> None:
        self._with_connection(lambda connection: connection.verify_pages(math.inf))

    def copy_to(self, file: Path) -> None:
        """Write a compact copy of the newest commit."""

        def copy(connection: Connection[TransactionT]) -> None:
            with translate_errors(file.parent, "write"):
                connection.copy_to(file)

        self._with_connection(copy)

    def _with_connection(self, job: Callable[[Connection[TransactionT]], None]) -> None:
        """Run a job that begins its own transaction, and run it again if the map was outgrown."""
        while True:
            with suppress(lmdb.MapResizedError), self.read():
                return job(self._connected())

    @property
    def _writable(self) -> bool:
        return bool((connection := self._connection) and connection.writable)

    def _connected(self) -> Connection[TransactionT]:
        assert self._connection is not None  # during a transaction
        return self._connection

    @contextmanager
    def _write_transaction(self) -> Iterator[TransactionT]:
        return self._transaction(write=True)

    def _transaction(self, write: bool) -> Iterator[TransactionT]:
        """Yield one transaction, first replacing the connection as often as necessary."""
        transaction = None
        while True:
            with self._write_lock() if write else _NO_LOCK:
                handles = TransactionHandles(write)
                # `finishing` is written out here, as it would add much to a short read's time.
                try:
                    try:
                        self._enter(self._running, handles)
                        must_wait, connection = self._must_wait(), self._connection
                        self._update_file_size()
                        if connection and (connection.writable or not write) and not must_wait:
                            transaction = connection.begin(handles)
                            yield transaction
                            return handles.confirm()
                    except Exception as error:
                        handles.confirm()  # the error may be only a symptom of being overtaken
                        if transaction or not isinstance(error, _CURED_BY_RECONNECTING):
                            raise
                    finally:
                        self._end(handles)
                except BaseException:
                    self._end(handles)
                    raise
            if must_wait:
                _wait_until(lambda: self._reconnecting is None, math.inf)
            else:
                self._reconnect(connection, write, 0, _room())

    def _must_wait(self) -> bool:
        """Return whether a reconnection goes first. It cannot if this thread has an outer read."""
        return self._reconnecting is not None and self._running_in_this_thread() == 1

    def _end(self, handles: TransactionHandles) -> None:
        handles.end()
        self._leave(self._running, handles)

    def _enter(self, threads: dict[object, int], entry: object) -> None:
        """Keep the environment open, with an entry for this thread in `threads`, until `_leave`."""
        threads[entry] = threading.get_ident()
        if not self._users:
            raise StoreError(f"the store {self.path} is closed")

    def _leave(self, threads: dict[object, int], entry: object) -> None:
        threads.pop(entry, None)
        if not self._users:
            self._close_if_unused()

    def _running_in_this_thread(self) -> int:
        return list(self._running.copy().values()).count(threading.get_ident())

    @contextmanager
    def _write_lock(self) -> Iterator[None]:
        """Hold the store's write lock, which excludes other threads and processes.

        Writers wait here so that none waits in LMDB. That wait cannot be interrupted, and LMDB's
        mutex identifies its owner by thread id, which is not unique across containers.
        """
        entry = object()
        with finishing(partial(self._leave, self._writers, entry)):
            self._enter(self._writers, entry)
            with holding(self._thread_write_lock):
                if self._flock_file < 0:
                    with holding(_state_lock):  # so that a forked child knows the descriptor
                        self._flock_file = os.open(self._data_path(), os.O_RDWR)
                with flocked(self._flock_file):
                    yield

    def _update_file_size(self) -> None:
        # Seeking takes a fifth of the time of `fstat`, and nothing uses this descriptor's position.
        known, now = self.file_bytes, os.lseek(self._descriptor, 0, os.SEEK_END)
        if now < known:
            raise DamageError("its data file was truncated while it was open")
        self.file_bytes = now

    def _reconnect(
        self, old: Connection[TransactionT] | None, write: bool, min_bytes: int, room: int
    ) -> None:
        """Replace the connection `old` once no transaction uses it, unless another thread does."""
        in_use = StoreError(
            f"{self.path} has to be opened anew, to grow or to be written, but this "
            "process is still reading results from it; finish or close that iterator"
        )
        if self._running_in_this_thread():
            raise in_use
        pause = _FIRST_PAUSE_SECONDS
        while True:
            with self._write_lock() if write else _NO_LOCK, self._pausing() as paused:
                if not paused or self._connection is not old:
                    return
                if _wait_until(lambda: not self._running, pause):
                    with suppress(lmdb.MapResizedError):  # outgrown already; the caller retries
                        self._connect(write, min_bytes, room)
                    return
            # Long reads are waited out without holding up anyone else.
            have_ended = partial(set(self._running).isdisjoint, self._running)
            if not _wait_until(have_ended, _MAX_WAIT_SECONDS):
                raise in_use
            pause *= 2

    @contextmanager
    def _pausing(self) -> Iterator[bool]:
        """Hold up new transactions. Yield False if another thread does, or the store is closed."""
        thread = threading.get_ident()

        def resume() -> None:
            if self._reconnecting == thread:
                self._reconnecting = None
            self._close_if_unused()

        with finishing(resume):
            with holding(_state_lock):
                if self._reconnecting is None and self._users:
                    self._reconnecting = thread
            yield self._reconnecting == thread

    def _connect(self, writable: bool, min_bytes: int, room: int) -> None:
        self._data_path()  # checks that the store is still there
        header = read_header(self._descriptor, self._transaction_type.IDENTIFYING_TABLES)
        budget = None if self._verified else WRITER_BUDGET if writable else READER_BUDGET
        is_open = False

        def undo() -> None:
            if not is_open:
                self._disconnect()

        with finishing(undo):
            with holding(_state_lock):  # so that a forked child knows every descriptor to close
                self._disconnect()
                self._connection = Connection(self._folder, self._transaction_type, writable)
            self._connection.open(max(min_bytes, header.file_bytes), room, budget)
            is_open = self._verified = True

    def _disconnect(self, busy: bool = False) -> None:
        with holding(_state_lock):
            if self._connection:
                self._connection.close(busy)
            self._connection = None

    def _data_path(self) -> Path:
        """Return the path of the data file, which must still be the one that was opened."""
        data = self._folder / DATA_FILE
        if not (data.exists() and self._has_file(data.stat())):
            raise StoreError(f"{self.path} was moved, deleted or replaced while it was open")
        return data

    def _has_file(self, file: os.stat_result) -> bool:
        # Call `fstat` each time, as an overlay file system may renumber a file that it copies.
        return self._descriptor >= 0 and os.path.samestat(os.fstat(self._descriptor), file)

    def _close_if_unused(self) -> None:
        with holding(_state_lock):
            if self._users or self._running or self._writers or self._reconnecting is not None:
                return
            self._disconnect()
            self._close_flock_file()
            if self in _environments:
                _environments.remove(self)
                descriptor, self._descriptor = self._descriptor, -1
                os.close(descriptor)

    def _close_flock_file(self) -> None:
        descriptor, self._flock_file = self._flock_file, -1
        if descriptor >= 0:
            os.close(descriptor)

    def _disown(self) -> None:
        """In a forked child, drop the parent's connection and locks. LMDB forbids using them."""
        self._disconnect(busy=bool(self._running) or self._reconnecting is not None)
        self._close_flock_file()
        self._running, self._writers, self._reconnecting = {}, {}, None
        self._thread_write_lock = threading.RLock()


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    """Wait up to `seconds` for the condition, and return whether it came true.

    This polls, because an interrupt can leave a `threading.Condition` locked, and waits are rare.
    """
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _room() -> int:
    return AMPLE_ROOM if address_limit() is None else SCARCE_ROOM


def _after_fork_in_child() -> None:
    _state_lock.release()
    for environment in list(_environments):
        environment._disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_state_lock.acquire,
        after_in_parent=_state_lock.release,
        after_in_child=_after_fork_in_child,
    )
