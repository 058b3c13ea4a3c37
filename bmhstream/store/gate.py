"""Keeps this process's transactions apart from what would pull their memory map away.

A transaction holds a shared lease on its environment. Opening it anew needs the only lease, and
a fork waits until other threads hold none at all.
"""

import threading
from collections.abc import Callable

from bmhstream.store.transaction import Transaction

# How long to wait for other threads' transactions, which may belong to an abandoned iterator.
PATIENCE_SECONDS = 60.0


class InUseError(Exception):
    """A transaction that may never end stands in the way."""


class Lease:
    def __init__(self, owner: object, exclusive: bool) -> None:
        self.owner = owner
        self.exclusive = exclusive
        self.thread = threading.get_ident()
        self.transaction: Transaction | None = None


class Gate:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Condition()
        self._leases: set[Lease] = set()
        self._waiting = 0

    def shared(self, owner: object) -> Lease:
        lease = Lease(owner, exclusive=False)

        def admitted() -> bool:
            leases = list(self._leases)
            if any(held.exclusive and held.owner is owner for held in leases):
                return False
            # Newcomers queue behind a waiter, but not a thread that the waiter may be waiting for.
            return not self._waiting or any(held.thread == lease.thread for held in leases)

        with self.lock:
            self.lock.wait_for(admitted)
            self._leases.add(lease)
        return lease

    def exclusive(self, owner: object, needed: Callable[[], bool]) -> Lease | None:
        """The only lease on `owner`, or None once it is not needed. InUseError if it stays held."""
        lease = Lease(owner, exclusive=True)
        with self.lock:
            if any(held.thread == lease.thread for held in self.leases_on(owner)):
                raise InUseError
            while not self._wait(lambda: not needed() or not self.leases_on(owner)):
                # One that is opening it only waits for another process's commit, and will finish.
                if not any(held.exclusive for held in self.leases_on(owner)):
                    raise InUseError
            if self.leases_on(owner) or not needed():
                return None
            self._leases.add(lease)
        return lease

    def release(self, lease: Lease) -> None:
        with self.lock:
            self._leases.discard(lease)
            self.lock.notify_all()

    def leases_on(self, owner: object) -> list[Lease]:
        return [held for held in list(self._leases) if held.owner is owner]

    def wait_for_other_threads(self) -> None:
        """Call with the lock held."""
        thread = threading.get_ident()
        self._wait(lambda: all(held.thread == thread for held in list(self._leases)))

    def _wait(self, done: Callable[[], bool]) -> bool:
        self._waiting += 1
        try:
            return self.lock.wait_for(done, PATIENCE_SECONDS)
        finally:
            self._waiting -= 1
            self.lock.notify_all()
