"""Changes that wait in memory for their commit."""

from array import array
from collections.abc import Callable, Sized
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.codec import Snapshot
from bmhstream.params import Params
from bmhstream.store.tables.store_head import HEAD_KEY
from bmhstream.store.tables.transaction import META_TABLE, Transaction
from bmhstream.store.writing.changes import Changes

Columns = tuple[Integers, NDArray[np.uint64], NDArray[np.float64]]


class PendingChanges:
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

    def changes(self) -> Changes:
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
        return Changes(list(self._codes), codes, ids, weights, self._signatures)


def prepare_large_commit(keys: Sized, ids: Sized, write: Callable[[Any], object]) -> None:
    """LMDB reuses the pages that a commit freed only after one more commit. A tiny one before a
    large one keeps the file to two copies of what large commits rewrite, rather than three."""
    if len(keys) >= 64 or len(ids) >= 2**14:
        write(partial(_rewrite_head, has_many_events=len(ids) >= 2**14))


def _rewrite_head(transaction: Transaction, has_many_events: bool) -> None:
    if has_many_events or not transaction.head.recent:  # commits that append free few pages
        transaction.table(META_TABLE).put(HEAD_KEY, transaction.head.encode())
