"""Running work in other threads.

This uses `_thread` directly. `concurrent.futures` fails when no thread can be started (under an
address-space limit, or in an exit handler), and its lock for forks can deadlock with the store's.
The `start` and `join` of `threading.Thread` can leave a lock held if Ctrl-C lands in them.
"""

import atexit
import os
from _thread import LockType, allocate_lock, start_new_thread
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_DEFAULT_MAX_THREADS = 8
# Each thread reserves a stack and a heap of its own, some 70 MiB of address space.
_ADDRESS_SPACE_PER_THREAD = 2**30

# Each running task holds one of these locks, so that the exit handler can wait for it.
_busy: set[LockType] = set()


def address_limit() -> int | None:
    """Return the limit on address space in bytes (`ulimit -v`), or None if there is none."""
    try:
        import resource
    except ImportError:  # as on Windows
        return None
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def thread_count(most: int = _DEFAULT_MAX_THREADS) -> int:
    """Return how many threads the cores and the address space allow, from 1 up to `most`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = address_limit()
    most = most if limit is None else min(most, limit // _ADDRESS_SPACE_PER_THREAD)
    return max(1, min(cores or 1, most))


def map_ahead(
    work: Callable[[T], R],
    items: Iterable[T],
    threads: int,
    is_last: Callable[[T], bool] | None = None,
) -> Iterator[R]:
    """Like `map`, but work on up to `threads` later items while the caller uses a result.

    An item that `is_last` gets no thread, since the caller would only wait for it.
    """
    running: deque[Task[T, R]] = deque()
    for item in items:
        running.append(Task(work, item, in_thread=not (is_last and is_last(item))))
        if len(running) > threads:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def even_slices(count: int, parts: int) -> list[slice]:
    """Split `range(count)` into `parts` slices of nearly equal length, and at least one."""
    parts = max(parts, 1)
    return [slice(*ends) for ends in pairwise(count * i // parts for i in range(parts + 1))]


def run_in_threads(work: Callable[[T], None], tasks: Sequence[T], threads: int) -> None:
    """Call `work` on every task, using up to `threads` threads including the caller's."""
    if len(tasks) == 1:
        work(tasks[0])
        return
    waiting = iter(tasks)

    def take_tasks(_: int) -> None:
        try:
            for task in waiting:
                work(task)
        finally:
            deque(waiting, 0)  # after an error, the other threads stop too

    others = [Task(take_tasks, number) for number in range(1, min(threads, len(tasks)))]
    try:
        take_tasks(0)
    finally:
        for other in others:
            other.result()


class Task(Generic[T, R]):
    """Runs `work(item)` in a new thread, or in the caller's if none is wanted or can start."""

    def __init__(self, work: Callable[[T], R], item: T, in_thread: bool = True) -> None:
        self._error: BaseException | None = None
        self._has_ended = False
        # These locks serve as events: each is released when its event happens.
        begun, self._ended = _taken_lock(), _taken_lock()
        if not in_thread:
            self._run(work, item)
            return
        try:
            start_new_thread(self._run_in_thread, (work, item, begun))
        except RuntimeError:
            self._run(work, item)
        else:
            begun.acquire()

    def _run_in_thread(self, work: Callable[[T], R], item: T, begun: LockType) -> None:
        with (busy := allocate_lock()):
            _busy.add(busy)
            begun.release()
            self._run(work, item)
            _busy.discard(busy)

    def _run(self, work: Callable[[T], R], item: T) -> None:
        try:
            self._value = work(item)
        except BaseException as error:
            self._error = error
        self._has_ended = True
        self._ended.release()

    def result(self) -> R:
        if not self._has_ended:
            self._ended.acquire()
        if self._error is not None:
            raise self._error
        return self._value


def _taken_lock() -> LockType:
    lock = allocate_lock()
    lock.acquire()
    return lock


@atexit.register
def _wait_for_tasks() -> None:
    """Let running tasks finish. Python would kill their threads, which crashes C++ code."""
    for busy in _busy.copy():
        with busy:
            pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_busy.clear)
