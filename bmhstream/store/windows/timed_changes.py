"""Changes to a windowed store, and their gathering in a batch."""

from array import array
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.codec import Snapshot
from bmhstream.columns.times import time_column, time_value
from bmhstream.errors import InputError
from bmhstream.params import Params
from bmhstream.store.changes import Columns, PendingChanges, TimedEntries
from bmhstream.store.windows.spans import Window, step_of
from bmhstream.store.writing import Changes


class TimedChanges(NamedTuple):
    keys: Sequence[str]  # distinct
    entries: TimedEntries  # their owners are indices into `keys`
    events: Integers  # how many each entry stands for, should it come too late

    @classmethod
    def of_parts(cls, changes: Changes, steps: Integers, events: Any = 1) -> "TimedChanges":
        """From a step for each of `changes.keys`, in which a key may come more than once.
        `events` says how many each of these parts stands for."""
        codes: dict[str, int] = {}
        owners = np.array([codes.setdefault(key, len(codes)) for key in changes.keys], np.int64)
        parts = [
            TimedEntries.blank(owners, steps),
            TimedEntries(owners[changes.codes], steps[changes.codes], changes.ids, changes.weights),
        ]
        if signed := list(changes.signatures):
            signatures = np.array([changes.signatures[code] for code in signed])
            parts.append(TimedEntries.of_signatures(owners[signed], steps[signed], signatures))
        entries = TimedEntries.joined(parts)
        counts = np.zeros(len(entries), np.int64)
        counts[: len(owners)] = events
        return cls(list(codes), entries, counts)

    @property
    def ids(self) -> NDArray[np.uint64]:
        return self.entries.ids

    def only(self, kept: NDArray[np.bool_]) -> "TimedChanges":
        """These entries, and the keys that have any of them."""
        entries = self.entries[kept]
        present = np.bincount(entries.owners, minlength=len(self.keys)) > 0
        if present.all():
            return TimedChanges(self.keys, entries, self.events[kept])
        keys = [self.keys[code] for code in np.flatnonzero(present).tolist()]
        codes = present.cumsum() - 1
        return TimedChanges(keys, entries.owned_by(codes[entries.owners]), self.events[kept])


class TimedPending:
    """As `PendingChanges`, with a time for everything."""

    def __init__(self, params: Params, window: Window) -> None:
        self._params, self._window = params, window
        self._codes: dict[str, int] = {}
        self._singles: tuple[array[Any], ...] = array("q"), array("q"), array("Q"), array("d")
        self._entries: list[TimedEntries] = []
        self._events: list[Integers] = []

    def add(self, key: str, element: int, weight: float, time: Any) -> None:
        step = step_of(self._window, time_value(time))
        codes, steps, ids, weights = self._singles
        codes.append(self._codes.setdefault(key, len(self._codes)))
        steps.append(step)
        ids.append(element)
        weights.append(weight)

    def extend(self, keys: list[str], columns: Columns, times: Any, by_key: bool) -> None:
        """One time for all, or one for each event or, `by_key`, for each key."""
        codes, ids, weights = columns
        if isinstance(times, str | bytes) or not isinstance(times, Iterable):
            moments, by_key = np.full(len(keys), time_value(times)), True
        else:
            moments = time_column(times)
        count, things = (len(keys), "rows") if by_key else (len(ids), "elements")
        if len(moments) != count:
            raise InputError(f"there are {len(moments):,} times for {count:,} {things}")
        steps = step_of(self._window, moments)
        if by_key:  # which may have no events
            events = np.bincount(codes, minlength=len(keys))
            self._take(TimedChanges.of_parts(Changes(keys, *columns, {}), steps, events))
        else:  # copies, since the arrays may be the caller's own
            entries = TimedEntries(codes, steps, ids.copy(), weights.copy())
            self._take(TimedChanges(keys, entries, np.ones(len(ids), np.int64)))

    def merge(self, key: str, snapshot: Snapshot, time: Any) -> None:
        steps = np.array([step_of(self._window, time_value(time))])
        one = PendingChanges(self._params)
        one.merge(key, snapshot)
        self._take(TimedChanges.of_parts(one.changes(), steps))

    def _take(self, changes: TimedChanges) -> None:
        known = self._codes
        ours = np.array([known.setdefault(key, len(known)) for key in changes.keys], np.int64)
        self._entries.append(changes.entries.owned_by(ours[changes.entries.owners]))
        self._events.append(changes.events)

    def changes(self) -> TimedChanges:
        singles = TimedEntries(
            *(np.frombuffer(column, column.typecode) for column in self._singles)
        )
        entries = TimedEntries.joined([*self._entries, singles])
        events = np.concatenate([*self._events, np.ones(len(singles), np.int64)])
        self._entries, self._events = [], []
        return TimedChanges(list(self._codes), entries, events)
