"""Changes that are gathered in memory and then committed together."""

import threading
from collections.abc import Callable
from numbers import Integral
from types import TracebackType
from typing import Any, Self

import numpy as np

from bmhstream._core import check_weights
from bmhstream.columns import element_id, event_columns, weight_value
from bmhstream.errors import InputError, PositionConflictError, StoreError
from bmhstream.keys import checked_key, key_codes
from bmhstream.params import Params
from bmhstream.sketch import StreamingSketch
from bmhstream.store import positions, writing
from bmhstream.store.pending import Pending, prepare_for
from bmhstream.store.positions import checked_name, checked_value
from bmhstream.store.transaction import Transaction


class Batch:
    """Changes to a store that become durable together on leaving the `with` block, or not at all.

    They wait in memory until then, so other writers are held up only by the commit. After it,
    `repeated` counts the events whose element was known to be under their key already.
    """

    def __init__(
        self, params: Params, write: Callable[[Callable[[Transaction], int]], int]
    ) -> None:
        self.repeated = 0
        self._write = write
        self._lock = threading.Lock()
        self._pending: Pending | None = Pending(params)
        self._discarded: set[str] = set()
        self._positions: dict[str, Any] = {}
        self._expected: dict[str, Any] = {}

    def add(self, key: str | int, element: str | bytes | int, weight: float = 1.0) -> None:
        """Add one event. An element that comes again follows the store's `repeats` rule."""
        event = checked_key(key), element_id(element), weight_value(weight)
        with self._lock:
            self._open().add(*event)

    def update(self, keys: Any, elements: Any, weights: Any = None) -> None:
        """Add columns of events: lists, generators, or numpy, pandas or Arrow arrays.

        A single key in place of `keys` takes all the events, and then `elements` may also be a
        mapping to weights. If one event is refused, none is added.
        """
        ids, values = event_columns(elements, weights)
        check_weights(values)
        if isinstance(keys, str | bytes | Integral):
            distinct, codes = [checked_key(keys)], np.zeros(len(ids), np.int64)
        else:
            distinct, codes = key_codes(keys)
        if len(codes) != len(ids):
            raise InputError(f"there are {len(codes):,} keys for {len(ids):,} elements")
        with self._lock:
            self._open().extend(distinct, (codes, ids, values))

    def merge(self, key: str | int, sketch: StreamingSketch) -> None:
        """Merge a sketch into the one under `key`."""
        if not isinstance(sketch, StreamingSketch):
            raise TypeError(f"a store holds StreamingSketch objects, not {type(sketch).__name__}")
        name, snapshot = checked_key(key), sketch._snapshot()
        with self._lock:
            self._open().merge(name, snapshot)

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
        with self._lock:
            pending, self._pending = self._open(), None
        if kind is None:
            changes = pending.changes()
            prepare_for(changes, self._write)
            self.repeated = self._write(lambda transaction: self._apply(transaction, changes))

    def _open(self) -> Pending:
        if self._pending is None:
            raise StoreError("this batch has ended; begin another with store.batch()")
        return self._pending

    def _apply(self, transaction: Transaction, changes: writing.Changes) -> int:
        for name, expected in self._expected.items():
            if (found := positions.get(transaction, name)) != expected:
                raise PositionConflictError(
                    f"position {name!r} is {found!r}, not {expected!r}: another writer has moved "
                    "it, so this batch was not applied"
                )
        positions.put(transaction, self._positions)
        if writing.delete(transaction, list(self._discarded)) or changes.keys:
            transaction.head.note_own_write()
        return writing.add(transaction, changes)
