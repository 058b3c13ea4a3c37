"""Work in other threads.

Not with `concurrent.futures`, which fails when no thread can be had (under an address-space
limit, or in an exit handler) and whose lock for forks can deadlock with the store's. Nor with
`threading.Thread`, whose `start` and `join` can leave a lock held if Ctrl-C lands in them.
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

_MAX_THREADS = 8
# Each thread reserves a stack and a heap of its own, some 70 MiB of address space.
_ADDRESS_SPACE_PER_THREAD = 2**30

# Each task under way holds one of these.
_busy: set[LockType] = set()


def address_limit() -> int | None:
    try:
        import resource
    except ImportError:  # as on Windows
        return None
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def thread_count(most: int = _MAX_THREADS) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = address_limit()
    most = most if limit is None else min(most, limit // _ADDRESS_SPACE_PER_THREAD)
    return max(1, min(cores or 1, most))


def map_ahead(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map`, with up to `threads` items under way while the caller has the result before them."""
    running: deque[Task[T, R]] = deque()
    for item in items:
        running.append(Task(work, item))
        if len(running) > threads:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def even_slices(count: int, parts: int) -> list[slice]:
    parts = max(parts, 1)
    return [slice(*ends) for ends in pairwise(count * i // parts for i in range(parts + 1))]


def run_in_threads(work: Callable[[T], None], tasks: Sequence[T], threads: int) -> None:
    """Among so many threads, of which the caller's is one."""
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
    """Starts `work(item)` in a thread, or does it at once if none can be had."""

    def __init__(self, work: Callable[[T], R], item: T) -> None:
        self._error: BaseException | None = None
        self._has_ended = False
        begun, self._ended = _taken_lock(), _taken_lock()  # each is released to say so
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
    """Python would end their threads by force, which code in C++ does not survive."""
    for busy in _busy.copy():
        with busy:
            pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_busy.clear)
