"""Changes that wait in memory for their commit."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.tables import lengths_of
from bmhstream.bags import Bags, mask_bags, select_bags, sizes_of
from bmhstream.codec import Snapshot
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes
from bmhstream.store.writing import Changes
from bmhstream.tasks import thread_count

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


# Entries that know their step. Those of one owner and one step are a *part*.
#
# An entry is one of three things, by the sign of its weight:
#
# - positive: an element and its weight;
# - zero: nothing but that the key had an event, which keeps an empty key in the store;
# - negative, only under max: the id numbers a component of a signature, and the weight is minus its
#   value. A part has all components or none.


ENTRY = np.dtype([("step", "<i8"), ("id", "<u8"), ("weight", "<f8")])


@dataclass(frozen=True, eq=False)
class TimedEntries:
    owners: Integers  # slots, or indices into a list of keys
    steps: Integers
    ids: Ids
    weights: Floats

    @classmethod
    def blank(cls, owners: Any, steps: Any) -> "TimedEntries":
        """One without weight for each owner."""
        owners, count = np.asarray(owners, np.int64), len(owners)
        return cls(owners, np.full(count, steps, np.int64), np.zeros(count, "u8"), np.zeros(count))

    @classmethod
    def of_signatures(cls, owners: Integers, steps: Integers, signatures: Floats) -> "TimedEntries":
        count, size = signatures.shape
        components = np.tile(np.arange(size, dtype=np.uint64), count)
        return cls(owners.repeat(size), steps.repeat(size), components, -signatures.ravel())

    @classmethod
    def joined(cls, several: Iterable["TimedEntries"]) -> "TimedEntries":
        filled = [entries for entries in several if len(entries)] or [cls.blank([], 0)]
        if len(filled) == 1:
            return filled[0]
        return cls(*map(np.concatenate, zip(*map(cls._columns, filled), strict=True)))

    @classmethod
    def decode(cls, owners: Integers, values: Sequence[bytes], params: Params) -> "TimedEntries":
        """A value for each owner."""
        lengths = lengths_of(values)
        if (lengths % ENTRY.itemsize).any():
            raise DamageError("an entry of its window is cut off")
        rows = np.frombuffer(b"".join(values), ENTRY)
        return cls.of_rows(owners.repeat(lengths // ENTRY.itemsize), rows, params)

    @classmethod
    def of_rows(cls, owners: Integers, rows: NDArray[np.void], params: Params) -> "TimedEntries":
        steps, ids, weights = (np.ascontiguousarray(rows[name]) for name in ENTRY.names or ())
        components = params.size if params.repeats == "max" else 0
        if not (weights <= MAX_WEIGHT).all() or (ids[weights < 0] >= components).any():
            raise DamageError("an entry of its window is out of range")
        return cls(owners, steps, ids, weights)

    def rows(self, kind: np.dtype[np.void] = ENTRY) -> NDArray[np.void]:
        rows = np.empty(len(self), kind)
        rows["step"], rows["id"], rows["weight"] = self.steps, self.ids, self.weights
        return rows

    def encode(self, owners: Integers) -> list[bytes]:
        """A value for each of the ascending owners, by which the entries are sorted."""
        stops = self.owners.searchsorted(owners, "right") * ENTRY.itemsize
        return PackedBytes(self.rows().tobytes(), np.append(0, stops)).strings()

    def owned_by(self, owners: Integers) -> "TimedEntries":
        return TimedEntries(owners, self.steps, self.ids, self.weights)

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "TimedEntries":
        if not isinstance(rows, slice) and rows.dtype == bool and rows.all():
            return self
        return TimedEntries(*(column[rows] for column in self._columns()))

    def changes(self, keys: Sequence[str], size: int) -> Changes:
        """Without the steps. The owners are indices into `keys`."""
        codes, signatures = self._signatures(size)
        plain = self[self.weights >= 0]
        by_code = dict(zip(codes.tolist(), signatures, strict=True))
        return Changes(keys, plain.owners, plain.ids, plain.weights, by_code)

    def reduced(self, params: Params) -> "TimedEntries":
        """By owner and step, with each part's repeats folded.

        Under max a part with more entries than a signature becomes one: its key is too large to
        keep its elements anyway.
        """
        if not len(self):
            return self
        steps = self.steps - self.steps.min()
        places = (self.owners.astype(np.uint64) << np.uint64(32)) | steps.view(np.uint64)
        order = places.argsort(kind="stable")
        ordered, is_first = self[order], run_starts(places[order])
        owners, steps = ordered.owners[is_first], ordered.steps[is_first]

        bounds = np.append(np.flatnonzero(is_first), len(self))
        bags = Bags(bounds, ordered.ids, np.maximum(ordered.weights, 0)).reduced(params.repeats)
        signed = np.zeros(len(bags), bool)
        extra = []
        if params.repeats == "max":
            parts, floors = ordered.owned_by(is_first.cumsum() - 1)._signatures(params.size)
            signed[parts] = True
            signed |= sizes_of(bags) > params.size
            if len(rows := np.flatnonzero(signed)):
                signatures = np.full((len(rows), params.size), np.inf)
                signatures[rows.searchsorted(parts)] = floors
                select_bags(bags, signed).lower(params, signatures, thread_count())
                extra.append(TimedEntries.of_signatures(rows, steps[rows], signatures))
                bags = mask_bags(bags, ~signed)
        sizes = sizes_of(bags)
        if len(bare := np.flatnonzero((sizes == 0) & ~signed)):
            extra.append(TimedEntries.blank(bare, steps[bare]))

        result = TimedEntries(
            np.arange(len(bags)).repeat(sizes), steps.repeat(sizes), bags.ids, bags.weights
        )
        if extra:
            result = TimedEntries.joined([result, *extra]).by_owner()
        return result.owned_by(owners[result.owners])

    def by_owner(self) -> "TimedEntries":
        """Each owner's entries keep their order."""
        return self[self.owners.argsort(kind="stable")]

    def _signatures(self, size: int) -> tuple[Integers, Floats]:
        """The owners that have signatures, ascending, and the minimum of those of each."""
        signed = self[self.weights < 0]
        owners, rows = np.unique(signed.owners, return_inverse=True)
        signatures = np.full(len(owners) * size, np.inf)
        np.minimum.at(signatures, rows * size + signed.ids.view(np.int64), -signed.weights)
        empty = np.isinf(signatures).reshape(-1, size)
        if (empty != empty[:, :1]).any():
            raise DamageError("a signature in its window lacks components")
        return owners, signatures.reshape(-1, size)

    def _columns(self) -> tuple[NDArray[Any], ...]:
        return self.owners, self.steps, self.ids, self.weights


def run_starts(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each value differs from the one before."""
    starts = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts
