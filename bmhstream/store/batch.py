"""Batches, which collect changes in memory, and the commit that writes them.

On leaving its `with` block, a `Batch` joins what it was given into `Changes` (changes.py), and runs
`Batch._apply` in one write transaction. There `Commit.write` passes the changes through the window,
if the store has one (windows/sliding.py), and into the tables (writing.py).
"""

from collections.abc import Callable, Iterable, Mapping, Set
from functools import partial
from numbers import Integral
from time import sleep
from types import TracebackType
from typing import Any, Self

import numpy as np

from bmhstream._core import check_weights
from bmhstream.columns import (
    checked_key,
    element_id,
    event_columns,
    is_sparse,
    keyed_events,
    weight_value,
)
from bmhstream.columns.times import time_column, time_value
from bmhstream.errors import InputError, ParameterError, PositionConflictError, StoreError
from bmhstream.forks import ObjectLock
from bmhstream.params import Params
from bmhstream.sketch import StreamingSketch
from bmhstream.store import windows, writing
from bmhstream.store.changes import Changes, PendingChanges
from bmhstream.store.merging import merge_history
from bmhstream.store.tables import positions, settings
from bmhstream.store.tables.positions import checked_name, checked_value
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.sliding import AddResult, Slide
from bmhstream.store.windows.spans import Window, step_of

# A check that runs under the write lock, and raises to refuse a batch. Its argument is a function
# that reads all of the store's positions.
PositionCheck = Callable[[Callable[[], dict[str, Any]]], None]


class Batch:
    """Changes to a store that become durable together on leaving the `with` block, or not at all.

    The changes wait in memory until then, so other writers are held up only by the commit. A
    KeyboardInterrupt can come just before or just after the commit; `committed` tells which.
    """

    def __init__(
        self,
        params: Params,
        write: Callable[[Callable[[Transaction], AddResult]], AddResult],
        window: Window | None = None,
    ) -> None:
        self._write, self._window = write, window
        self._lock = ObjectLock()
        # None once the batch has ended.
        self._pending: PendingChanges | None = PendingChanges(params, timed=window is not None)
        self._discarded: set[str] = set()
        self._positions: dict[str, Any] = {}
        self._expected: dict[str, Any] = {}
        # The result of the latest write transaction, and that transaction's receipt.
        self._attempt: tuple[AddResult | None, list[None]] = None, []

    @property
    def committed(self) -> bool:
        """Whether the batch is in the store, even if leaving its block raised an exception."""
        return self._added is not None

    @property
    def repeated(self) -> int:
        """How many committed events repeated an element that their key was known to have."""
        return self._added.repeated if self._added else 0

    @property
    def late(self) -> int:
        """How many events the commit left out as too old for the store's window."""
        return self._added.late if self._added else 0

    @property
    def _added(self) -> AddResult | None:
        """The result of the commit, or None if the batch is not in the store."""
        added, receipt = self._attempt
        return added if receipt else None

    def add(
        self, key: str | int, element: str | bytes | int, weight: float = 1.0, *, time: Any = None
    ) -> None:
        """Add one event. An element that comes again follows the store's `repeats` rule.

        A store with a window needs the event's time, and any other refuses one.
        """
        # `try_add` needs no lock: it is atomic, and declines once the commit has taken the events.
        pending = self._pending
        if time is None and pending is not None and pending.try_add(key, element, weight):
            return
        name, number, value = checked_key(key), element_id(element), weight_value(weight)
        with self._lock.checked():
            self._open().add(name, number, value, self._step_of(time) or 0)

    def update(
        self, keys: Any, elements: Any = None, weights: Any = None, *, times: Any = None
    ) -> None:
        """Add columns of events: lists, generators, or numpy, pandas or Arrow arrays.

        A single key in place of `keys` takes all the events, and then `elements` may also be a
        mapping to weights. A SciPy sparse matrix stands for all three, with a key for each row.
        `times` is a column too (for a matrix, with a time for each row), or one time for all.
        If one event is refused, none is added.
        """
        if isinstance(keys, str | bytes | Integral):
            ids, values = event_columns(elements, weights)
            check_weights(values)
            distinct, codes = [checked_key(keys)], np.zeros(len(ids), np.int64)
        else:
            distinct, codes, ids, values = keyed_events(keys, elements, weights)
        if len(codes) != len(ids):
            raise InputError(f"there are {len(codes):,} keys for {len(ids):,} elements")
        changes = Changes(distinct, codes, ids, values, {})
        with self._lock.checked():
            pending = self._open()
            if self._window and times is not None:
                changes = _with_times(changes, self._window, times, by_key=is_sparse(keys))
            elif self._window or times is not None:
                raise self._time_error("times")
            pending.extend(changes)

    def merge(self, key: str | int, sketch: StreamingSketch, *, time: Any = None) -> None:
        """Merge a sketch into the one under `key`.

        In a store with a window, the whole sketch counts as one event at `time`.
        """
        if not isinstance(sketch, StreamingSketch):
            raise TypeError(f"a store holds StreamingSketch objects, not {type(sketch).__name__}")
        name, snapshot = checked_key(key), sketch._snapshot()
        with self._lock.checked():
            self._open().merge(name, snapshot, self._step_of(time))

    def discard(self, key: str | int) -> None:
        """Drop what the store holds under `key`, if anything, before this batch adds to it."""
        self._open()
        self._discarded.add(checked_key(key))

    def set_position(self, name: str, value: Any) -> None:
        """Record how far a source has been read: any msgpack value. None removes the position."""
        self._open()
        self._positions[checked_name(name)] = checked_value(value)

    def expect_position(self, name: str, value: Any) -> None:
        """Commit only if the stored position is still `value` (None: absent).

        Otherwise leaving the block raises `PositionConflictError`, and nothing is applied.
        """
        self._open()
        self._expected[checked_name(name)] = checked_value(value)

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        pending, self._pending = self._open(), None
        if kind is None:
            while self._lock.checked().locked():  # another thread is adding its last events
                sleep(0.001)
            changes = pending.changes()
            writing.commit(self._write, changes, partial(self._apply, changes))

    def _apply(self, changes: Changes, transaction: Transaction) -> AddResult:
        """Write the whole batch in the transaction. This runs again if the store has to grow."""
        self._verify_positions(transaction)
        commit = Commit(transaction)
        added = commit.write(changes, self._discarded)
        commit.set_positions(self._positions)
        # Saved before the commit, since Ctrl-C can come between the commit and the next line. The
        # receipt is filled by the same C call that commits, so `committed` is right in any case.
        self._attempt = added, transaction.receipt
        return added

    def _verify_positions(self, transaction: Transaction) -> None:
        for name, found in positions.get_many(transaction, self._expected).items():
            if found != (expected := self._expected[name]):
                raise PositionConflictError(
                    f"position {name!r} is {found!r}, not {expected!r}: another writer has moved "
                    "it, so this batch was not applied"
                )

    def _open(self) -> PendingChanges:
        """Return the pending changes, or raise if the batch has ended."""
        if self._pending is None:
            raise StoreError("this batch has ended; begin another with store.batch()")
        return self._pending

    def _step_of(self, time: Any) -> int | None:
        """Return the window's step for a time, or None for no time in a store without a window."""
        if self._window is None and time is None:
            return None
        if self._window is None or time is None:
            raise self._time_error("time")
        step: int = step_of(self._window, time_value(time))
        return step

    def _time_error(self, argument: str) -> ParameterError:
        return ParameterError(
            f"the store has a window, so it needs to know when: pass {argument}="
            if self._window
            else f"the store has no window, so it takes no {argument}; make one with window="
        )


def _with_times(changes: Changes, window: Window, times: Any, by_key: bool) -> Changes:
    """Give the changes the steps of `times`: one time for all, or a column of times.

    A column has a time for each event or, if `by_key` is set, for each key.
    """
    if isinstance(times, str | bytes) or not isinstance(times, Iterable):
        milliseconds, by_key = np.full(len(changes.keys), time_value(times)), True
    else:
        milliseconds = time_column(times)
    count, things = (len(changes.keys), "rows") if by_key else (len(changes.ids), "elements")
    if len(milliseconds) != count:
        raise InputError(f"there are {len(milliseconds):,} times for {count:,} {things}")
    steps = step_of(window, milliseconds)
    if by_key:
        return changes.with_steps(steps, np.bincount(changes.codes, minlength=count))
    return changes._replace(steps=steps, event_counts=np.ones(count, np.int64))


class Commit:
    """The steps that add events and positions to a store, inside one write transaction.

    A batch writes its changes in one call. Spark's sink streams more changes than fit in memory
    through several calls, and decides under the write lock whether to write them at all.
    """

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        merge_history.forget_if_outdated(transaction)

    def write(self, changes: Changes, discarded: Set[str] = frozenset()) -> AddResult:
        """Delete the `discarded` keys, add the changes, and keep the merge history true."""
        transaction = self._transaction
        deleted = windows.delete(transaction, list(discarded))
        added = windows.add(transaction, changes)
        if deleted or added.keys:
            transaction.head.note_own_write()
        rewritten = set(discarded).intersection(added.keys) if discarded else ()
        merge_history.note_removal(transaction, deleted, rewritten)
        return added

    def advance(self, step: int) -> None:
        """Move the store's window up to `step`."""
        windows.advance(self._transaction, step)

    def position(self, name: str) -> Any:
        return positions.get(self._transaction, name)

    def set_positions(self, values: Mapping[str, Any]) -> None:
        positions.put(self._transaction, values)


class IngestBatch(Batch):
    """A batch with the extra methods that ingesting files and Kafka topics needs. Not public."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._check: PositionCheck | None = None
        self._settings: dict[str, list[str]] = {}
        self._replaced_settings: set[str] = set()

    @property
    def slide(self) -> Slide | None:
        """How the commit moved the window, or None without a commit or without a window."""
        return self._added.slide if self._added else None

    def move_positions(
        self, values: Mapping[str, Any], expected: Mapping[str, Any], check: PositionCheck | None
    ) -> None:
        """Set and expect many positions at once, and have `check` run before the commit.

        Unlike `set_position`, this validates nothing: each value must survive msgpack unchanged.
        """
        self._open()
        self._positions.update(values)
        self._expected.update(expected)
        self._check = check

    def add_setting(self, name: str, value: str) -> None:
        """Record that this batch's events were made with this value of a setting."""
        self._open()
        self._settings.setdefault(name, []).append(value)

    def replace_setting(self, name: str, value: str) -> None:
        """Record that all events in the store were made with this value of a setting."""
        self._open()
        self._settings[name] = [value]
        self._replaced_settings.add(name)

    def _apply(self, changes: Changes, transaction: Transaction) -> AddResult:
        added = super()._apply(changes, transaction)
        settings.add(transaction, self._settings, self._replaced_settings)
        return added

    def _verify_positions(self, transaction: Transaction) -> None:
        super()._verify_positions(transaction)
        if self._check is not None:
            self._check(partial(positions.get_all, transaction))
