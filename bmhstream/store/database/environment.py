"""The one connection that a process may have to a store, whatever opens it and how often.

It is replaced when its map is outgrown or out of step, for the first write, and after a fork.
Resizing in place would not do: when that fails for want of address space, LMDB has no map at all.

Readers wait for no commit: a writer first waits for its turn, and only then uses or replaces the
connection. Transactions begin and end without a lock. A thread enters itself in `_running` and then
looks at `_users` and `_reconnecting`, while one that closes or replaces the connection changes
those and then looks at `_running`. So at least one of the two sees the other.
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
from bmhstream.store.database.connection import Connection, OutOfStepError, T
from bmhstream.store.database.lmdb_pages import read_header
from bmhstream.store.database.store_errors import DamageError, translate_errors
from bmhstream.store.database.store_files import DATA_FILE, flocked, warn_if_remote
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
# How long a first attempt to replace the connection holds up new transactions.
_FIRST_PAUSE_SECONDS = 0.05

_state = threading.RLock()  # for opening and closing, and never held for long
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
        # The thread of each running transaction, and of each that has or awaits the turn to write.
        self._running: dict[object, int] = {}
        self._writers: dict[object, int] = {}
        self._turn_lock = threading.RLock()
        self._turn_file = -1
        self._connection: Connection[T] | None = None
        self._reconnecting: int | None = None  # the thread that is at it
        self._verified = self._opened_for_writing = False

    @classmethod
    def acquire(cls, path: Path, kind: type[T], writable: bool) -> "Environment[T]":
        descriptor = os.open(path / DATA_FILE, os.O_RDWR if writable else os.O_RDONLY)
        with holding(_state):
            for environment in list(_environments):
                if environment._is(os.fstat(descriptor)):
                    os.close(descriptor)
                    break
            else:
                _environments.append(environment := cls(path, kind, descriptor))
            environment._users += 1
            environment._opened_for_writing |= writable
            # The store may have been renamed, but a reader's path may be of no use for writing.
            if writable or not (environment._opened_for_writing and environment._folder.exists()):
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
        with holding(_state), finishing(self._close_if_unused):
            self._users -= 1

    @contextmanager
    def read(self) -> Iterator[T]:
        with translate_errors(self.path, "read"), self._transaction(write=False) as transaction:
            yield transaction

    def write(self, job: Callable[[T], R]) -> R:
        """Run `job` and commit durably. If the map proves too small, `job` is run again."""
        room = _room()
        with translate_errors(self.path, "write"):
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
            with translate_errors(file.parent, "write"):
                connection.copy_to(file)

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
        transaction = None
        while True:
            with self._turn_to_write() if write else nullcontext(), self._listed(self._running):
                # Newcomers queue, but not a thread that the reconnecting one may be waiting for.
                queues = self._reconnecting is not None and self._running_here() == 1
                connection = self._connection
                try:
                    self._note_size()
                    if connection and (connection.writable or not write) and not queues:
                        with connection.transaction(write) as transaction:
                            yield transaction
                        return
                except (lmdb.MapResizedError, OutOfStepError):
                    if transaction is not None:
                        raise
            if queues:
                _wait_until(lambda: self._reconnecting is None, math.inf)
            else:
                self._reconnect(connection, write, 0, _room())

    @contextmanager
    def _listed(self, threads: dict[object, int]) -> Iterator[None]:
        """Keep the environment open, with an entry for this thread in `threads`."""
        entry = object()

        def leave() -> None:
            threads.pop(entry, None)
            if not self._users:
                self._close_if_unused()

        with finishing(leave):
            threads[entry] = threading.get_ident()
            if not self._users:
                raise StoreError(f"the store {self.path} is closed")
            yield

    def _running_here(self) -> int:
        return list(self._running.copy().values()).count(threading.get_ident())

    @contextmanager
    def _turn_to_write(self) -> Iterator[None]:
        """Writers queue here, so that none waits in LMDB: that wait cannot be interrupted, and
        its mutex goes by thread ids, which containers have in common."""
        with self._listed(self._writers), holding(self._turn_lock):
            if self._turn_file < 0:
                with holding(_state):  # so that a forked child knows the descriptor
                    self._turn_file = os.open(self._data_path(), os.O_RDWR)
            with flocked(self._turn_file):
                yield

    def _note_size(self) -> None:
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
        if self._running_here():
            raise in_use
        pause = _FIRST_PAUSE_SECONDS
        while True:
            with self._turn_to_write() if write else nullcontext(), self._pausing() as paused:
                if not paused or self._connection is not old:
                    return
                if _wait_until(lambda: not self._running, pause):
                    with suppress(lmdb.MapResizedError):  # outgrown already: the caller comes back
                        self._connect(write, least, room)
                    return
            # Long reads are waited out without holding up anyone else.
            have_ended = partial(set(self._running).isdisjoint, self._running)
            if not _wait_until(have_ended, _PATIENCE_SECONDS):
                raise in_use
            pause *= 2

    @contextmanager
    def _pausing(self) -> Iterator[bool]:
        """Hold up new transactions. False if another thread is doing so, or the store is closed."""
        thread = threading.get_ident()

        def resume() -> None:
            if self._reconnecting == thread:
                self._reconnecting = None
            self._close_if_unused()

        with finishing(resume):
            with holding(_state):
                if self._reconnecting is None and self._users:
                    self._reconnecting = thread
            yield self._reconnecting == thread

    def _connect(self, writable: bool, least: int, room: int) -> None:
        self._data_path()
        least = max(least, read_header(self._descriptor, self._kind.MARKS).file_bytes)
        budget = None if self._verified else WRITER_BUDGET if writable else READER_BUDGET
        is_open = False

        def undo() -> None:
            if not is_open:
                self._disconnect()

        with finishing(undo):
            with holding(_state):  # so that a forked child knows every descriptor to close
                self._disconnect()
                self._connection = Connection(self._folder, self._kind, writable)
            self._connection.open(least, room, budget)
            is_open = self._verified = True

    def _disconnect(self, busy: bool = False) -> None:
        with holding(_state):
            if self._connection:
                self._connection.close(busy)
            self._connection = None

    def _data_path(self) -> Path:
        """The path of the data file, which must still be the one that was opened."""
        data = self._folder / DATA_FILE
        if not (data.exists() and self._is(data.stat())):
            raise StoreError(f"{self.path} was moved, deleted or replaced while it was open")
        return data

    def _is(self, file: os.stat_result) -> bool:
        # Looked up each time, as an overlay file system may renumber a file that it copies.
        return self._descriptor >= 0 and os.path.samestat(os.fstat(self._descriptor), file)

    def _close_if_unused(self) -> None:
        with holding(_state):
            if self._users or self._running or self._writers or self._reconnecting is not None:
                return
            self._disconnect()
            self._close_turn_file()
            if self in _environments:
                _environments.remove(self)
                descriptor, self._descriptor = self._descriptor, -1
                os.close(descriptor)

    def _close_turn_file(self) -> None:
        descriptor, self._turn_file = self._turn_file, -1
        if descriptor >= 0:
            os.close(descriptor)

    def _disown(self) -> None:
        """In a forked child, drop the parent's connection and locks. LMDB forbids using them."""
        self._disconnect(busy=bool(self._running) or self._reconnecting is not None)
        self._close_turn_file()
        self._running, self._writers, self._reconnecting = {}, {}, None
        self._turn_lock = threading.RLock()


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    """It polls, as an interrupt can leave a `threading.Condition` locked, and waits are rare."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _room() -> int:
    return AMPLE_ROOM if address_limit() is None else SCARCE_ROOM


def _after_fork_in_child() -> None:
    _state.release()
    for environment in list(_environments):
        environment._disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_state.acquire, after_in_parent=_state.release, after_in_child=_after_fork_in_child
    )
