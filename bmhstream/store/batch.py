"""Changes that are gathered in memory and then committed together."""

import threading
from array import array
from collections.abc import Callable
from numbers import Integral
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bmhstream.codec import Snapshot
from bmhstream.columns import element_id, event_columns, weight_value, weight_values
from bmhstream.errors import InputError, PositionConflictError, StoreError
from bmhstream.keys import checked_key, key_codes
from bmhstream.params import Params
from bmhstream.sketch import StreamingSketch
from bmhstream.store import positions, writing
from bmhstream.store.bag_algebra import Numbers
from bmhstream.store.positions import checked_name, checked_value
from bmhstream.store.transaction import Transaction

Columns = tuple[Numbers, NDArray[np.uint64], NDArray[np.float64]]


class Pending:
    """Events and sketches by key, on their way to becoming `Changes`."""

    def __init__(self, params: Params) -> None:
        self._params = params
        self._codes: dict[str, int] = {}
        self._single_codes, self._single_ids = array("q"), array("Q")
        self._single_weights = array("d")
        self._columns: list[Columns] = []
        self._signatures: dict[int, NDArray[np.float64]] = {}

    def add(self, key: str, element: int, weight: float) -> None:
        self._single_codes.append(self._codes.setdefault(key, len(self._codes)))
        self._single_ids.append(element)
        self._single_weights.append(weight)

    def extend(self, keys: list[str], columns: Columns) -> None:
        codes, ids, weights = columns
        known = self._codes
        ours = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
        # Copies, since the arrays may be the caller's own.
        self._columns.append((ours[codes], ids.copy(), weights.copy()))

    def merge(self, key: str, snapshot: Snapshot) -> None:
        self._params.require_mergeable(snapshot.params)
        code = self._codes.setdefault(key, len(self._codes))
        self._single_codes.extend(array("q", [code]) * len(snapshot.ids))
        self._single_ids.frombytes(snapshot.ids.tobytes())
        self._single_weights.frombytes(snapshot.weights.tobytes())
        signature = snapshot.signature
        # A sum sketch's totals say all that its signature does.
        if self._params.repeats == "max" and signature is not None and signature[0] < np.inf:
            self._signatures[code] = np.minimum(self._signatures.get(code, np.inf), signature)

    def changes(self) -> writing.Changes:
        singles = (
            np.frombuffer(self._single_codes, np.int64),
            np.frombuffer(self._single_ids, np.uint64),
            np.frombuffer(self._single_weights, np.float64),
        )
        parts = [part for part in (*self._columns, singles) if len(part[0])] or [singles]
        codes, ids, weights = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        self._columns.clear()
        return writing.Changes(list(self._codes), codes, ids, weights, self._signatures)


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
        values = weight_values(values, len(ids))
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
