"""Keeps a forked child from waiting forever for a lock that a thread of its parent held.

A child inherits every lock in the state that it had, but not the threads that would release them.
This module deals with three such locks: an object's own, the import lock of a module, and the one
in `functools.cached_property`.
"""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, Generic, NoReturn, TypeVar

from bmhstream.errors import BmhstreamError

_forks = 0  # how many forks lie between the original process and this one


class ObjectLock:
    """The lock of an object that threads may share. Use it as `with lock.checked():`."""

    __slots__ = ("_forks", "_lock")

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._forks = _forks

    def checked(self) -> threading.Lock:
        """Return the lock, or raise an error if a fork caught the object half changed."""
        if self._forks != _forks:
            # Compare the counts again, as the holder may be a thread that has just passed here.
            if self._lock.locked() and self._forks != _forks:
                refuse_inherited_lock()
            self._forks = _forks
        return self._lock


def refuse_inherited_lock() -> NoReturn:
    """Raise the error for an object that was locked at a fork. A sketch calls this from C."""
    raise BmhstreamError(
        "another thread was using this sketch or batch when the process was forked, "
        "so the child cannot use it; give the child a copy or one of its own"
    )


def finish_imports_before_forks(quick: Sequence[str], slow: Sequence[str]) -> None:
    """Have each fork import the `quick` modules, and finish any `slow` import in progress.

    Python locks a module while a thread imports it, and does not free that lock in a child.
    """

    def finish() -> None:
        if threading.active_count() > 1:
            for name in (*quick, *filter(sys.modules.__contains__, slow)):
                with suppress(ImportError):  # left for the code that needs it to report
                    import_module(name)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=finish)


def _count_fork() -> None:
    global _forks
    _forks += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_count_fork)


T = TypeVar("T")


class cached_property(Generic[T]):
    """An attribute that is computed on first use, and kept until it is deleted. It takes no lock.

    On Python 3.11, `functools.cached_property` has one lock for all instances of a class, which a
    child can inherit held. Here, as in Python 3.12, threads that ask at once may each compute it.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._name] = self._compute(instance)
        return value
