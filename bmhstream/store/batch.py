"""Changes that are gathered in memory and then committed together."""

from collections.abc import Callable, Mapping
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
from bmhstream.errors import InputError, ParameterError, PositionConflictError, StoreError
from bmhstream.forks import ObjectLock
from bmhstream.params import Params
from bmhstream.sketch import StreamingSketch
from bmhstream.store import windows
from bmhstream.store.changes import PendingChanges
from bmhstream.store.merging import merge_history
from bmhstream.store.tables import positions, settings
from bmhstream.store.tables.positions import checked_name, checked_value
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.sliding import AddResult
from bmhstream.store.windows.spans import Window
from bmhstream.store.windows.timed_changes import TimedChanges, TimedPending
from bmhstream.store.writing import Changes, prepare_large_commit

# Runs under the write lock, with a function that reads all positions, and raises to refuse a batch.
PositionCheck = Callable[[Callable[[], dict[str, Any]]], None]


class Batch:
    """Changes to a store that become durable together on leaving the `with` block, or not at all.

    They wait in memory until then, so other writers are held up only by the commit. A
    KeyboardInterrupt can come just after the commit; `committed` tells whether it did.
    """

    def __init__(
        self,
        params: Params,
        write: Callable[[Callable[[Transaction], AddResult]], AddResult],
        window: Window | None = None,
    ) -> None:
        self._write = write
        self._lock = ObjectLock()
        self._pending: PendingChanges | TimedPending | None = (
            TimedPending(params, window) if window else PendingChanges(params)
        )
        self._discarded: set[str] = set()
        self._positions: dict[str, Any] = {}
        self._expected: dict[str, Any] = {}
        self._check: PositionCheck | None = None
        self._settings: dict[str, list[str]] = {}
        self._settings_anew: set[str] = set()
        # What the last transaction added, and its receipt.
        self._attempt: tuple[AddResult | None, list[None]] = None, []

    @property
    def committed(self) -> bool:
        """Whether the batch is in the store, even if leaving its block raised an exception."""
        return self._added is not None

    @property
    def repeated(self) -> int:
        """How many committed events had an element that was known to be under their key already."""
        return self._added.repeated if self._added else 0

    @property
    def late(self) -> int:
        """How many events the commit left out as too old for the store's window."""
        return self._added.late if self._added else 0

    @property
    def _added(self) -> AddResult | None:
        added, receipt = self._attempt
        return added if receipt else None

    def add(
        self, key: str | int, element: str | bytes | int, weight: float = 1.0, *, time: Any = None
    ) -> None:
        """Add one event. An element that comes again follows the store's `repeats` rule.

        A store with a window needs the event's time, and any other refuses one.
        """
        event = checked_key(key), element_id(element), weight_value(weight)
        with self._lock.checked():
            if isinstance(pending := self._open_for("time", time), TimedPending):
                pending.add(*event, time)
            else:
                pending.add(*event)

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
        with self._lock.checked():
            if isinstance(pending := self._open_for("times", times), TimedPending):
                pending.extend(distinct, (codes, ids, values), times, by_key=is_sparse(keys))
            else:
                pending.extend(distinct, (codes, ids, values))

    def merge(self, key: str | int, sketch: StreamingSketch, *, time: Any = None) -> None:
        """Merge a sketch into the one under `key`. In a window it is one event, of that time."""
        if not isinstance(sketch, StreamingSketch):
            raise TypeError(f"a store holds StreamingSketch objects, not {type(sketch).__name__}")
        name, snapshot = checked_key(key), sketch._snapshot()
        with self._lock.checked():
            if isinstance(pending := self._open_for("time", time), TimedPending):
                pending.merge(name, snapshot, time)
            else:
                pending.merge(name, snapshot)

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
            prepare_large_commit(changes.keys, changes.ids, self._write)
            self._write(partial(self._apply, changes))

    def _move_positions(
        self, values: Mapping[str, Any], expected: Mapping[str, Any], check: PositionCheck | None
    ) -> None:
        """Set and expect many at once, unchecked: each value must read back as it is."""
        self._open()
        self._positions.update(values)
        self._expected.update(expected)
        self._check = check

    def _note_setting(self, name: str, value: str, only: bool = False) -> None:
        """Record a way in which the events were made; with `only`, all those in the store."""
        self._open()
        self._settings.setdefault(name, []).append(value)
        if only:
            self._settings[name] = [value]
            self._settings_anew.add(name)

    def _open(self) -> PendingChanges | TimedPending:
        if self._pending is None:
            raise StoreError("this batch has ended; begin another with store.batch()")
        return self._pending

    def _open_for(self, name: str, time: Any) -> PendingChanges | TimedPending:
        pending = self._open()
        if isinstance(pending, TimedPending) == (time is None):
            raise ParameterError(
                f"the store has a window, so it needs to know when: pass {name}="
                if time is None
                else f"the store has no window, so it takes no {name}; make one with window="
            )
        return pending

    def _apply(self, changes: Changes | TimedChanges, transaction: Transaction) -> AddResult:
        for name, found in positions.get_many(transaction, self._expected).items():
            if found != (expected := self._expected[name]):
                raise PositionConflictError(
                    f"position {name!r} is {found!r}, not {expected!r}: another writer has moved "
                    "it, so this batch was not applied"
                )
        if self._check is not None:
            self._check(partial(positions.get_all, transaction))
        merge_history.forget_if_outdated(transaction)
        deleted = windows.delete(transaction, list(self._discarded))
        added = windows.add(transaction, changes)
        if deleted or added.keys:
            transaction.head.note_own_write()
        rewritten = self._discarded.intersection(added.keys) if self._discarded else ()
        merge_history.note_removal(transaction, deleted, rewritten)
        positions.put(transaction, self._positions)
        settings.add(transaction, self._settings, self._settings_anew)
        self._attempt = added, transaction.receipt
        return added
