"""Events on their way into a store, held in columns.

A batch collects its events in `PendingChanges`, and its commit writes the resulting `Changes`.
For a store with a window, each event also carries the step of its time. `TimedEntries` is the form
in which a window keeps those events.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import EventColumns, Floats, Ids, Integers, as_c_array
from bmhstream._core.tables import lengths_of
from bmhstream.bags import Bags, mask_bags, select_bags, sizes_of
from bmhstream.codec import Snapshot
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes
from bmhstream.tasks import thread_count

# The stored form of a timed entry.
ENTRY = np.dtype([("step", "<i8"), ("id", "<u8"), ("weight", "<f8")])


class Changes(NamedTuple):
    """What to add to some keys: entry `i` adds `ids[i]` with `weights[i]` to `keys[codes[i]]`.

    Changes for a store with a window have `steps` and `event_counts` too. Their `signatures` is
    empty, because there a signature needs a step and is written as entries: see `TimedEntries`.
    """

    keys: Sequence[str]  # distinct
    codes: Integers
    ids: Ids
    weights: Floats
    signatures: Mapping[int, Floats]  # to merge in, by code; only for a max store
    steps: Integers | None = None
    event_counts: Integers | None = None  # how many events count as late if the entry is too old

    @classmethod
    def of_entries(
        cls, keys: Sequence[str], entries: "TimedEntries", event_counts: Integers | None = None
    ) -> "Changes":
        """Build changes with steps from entries whose owners are indices into `keys`."""
        counts = np.zeros(len(entries), np.int64) if event_counts is None else event_counts
        return cls(keys, entries.owners, entries.ids, entries.weights, {}, entries.steps, counts)

    def with_steps(self, steps: Integers, event_counts: Integers | int = 1) -> "Changes":
        """Return these changes with one step, and one count of events, for each item of `keys`.

        Here a key may be listed more than once, with different steps. The result lists it once.
        """
        codes: dict[str, int] = {}
        owners = np.array([codes.setdefault(key, len(codes)) for key in self.keys], np.int64)
        # The blank entries carry the counts, and keep a key without elements in the window.
        blocks = [
            TimedEntries.blank(owners, steps),
            TimedEntries(owners[self.codes], steps[self.codes], self.ids, self.weights),
        ]
        if signed := list(self.signatures):
            signatures = np.array([self.signatures[code] for code in signed])
            blocks.append(TimedEntries.of_signatures(owners[signed], steps[signed], signatures))
        entries = TimedEntries.concatenate(blocks)
        counts = np.zeros(len(entries), np.int64)
        counts[: len(owners)] = event_counts
        return Changes.of_entries(list(codes), entries, counts)

    def only_keys(self, keys: Sequence[str]) -> "Changes":
        """Return the changes to `keys`, which must be a subsequence of `self.keys`."""
        if len(keys) == len(self.keys):
            return self
        new_codes = {key: code for code, key in enumerate(keys)}
        recoded = [new_codes.get(key, -1) for key in self.keys]
        codes = np.array(recoded)[self.codes]
        kept = codes >= 0
        return Changes(
            keys,
            codes[kept],
            self.ids[kept],
            self.weights[kept],
            {recoded[old]: row for old, row in self.signatures.items() if recoded[old] >= 0},
            None if self.steps is None else self.steps[kept],
            None if self.event_counts is None else self.event_counts[kept],
        )


class PendingChanges(EventColumns):
    """Collects events and sketches in memory, and joins them into one `Changes`.

    If `timed` is set, everything that is added must have a step. Otherwise nothing may have one.
    Single events and sketches go into the columns of the base class, which has `add`.
    """

    def __init__(self, params: Params, timed: bool = False) -> None:
        super().__init__(timed)
        self._params = params
        # From each `extend`: codes, ids and weights and, if timed, steps and event counts.
        self._blocks: list[list[Any]] = []
        self._signatures: dict[int, Floats] = {}

    def extend(self, changes: Changes) -> None:
        """Add columns of events. `changes.signatures` must be empty."""
        codes = np.frombuffer(self._codes_of(list(changes.keys)), np.int64)
        # Copied, since the arrays may be the user's own, and may change before the commit.
        block = [codes[changes.codes], changes.ids.copy(), changes.weights.copy()]
        self._blocks.append([*block, changes.steps, changes.event_counts] if self._timed else block)

    def merge(self, key: str, snapshot: Snapshot, step: int | None = None) -> None:
        """Add the contents of a sketch. With a step, the whole sketch counts as one event."""
        if step is not None:
            untimed = PendingChanges(self._params)
            untimed.merge(key, snapshot)
            self.extend(untimed.changes().with_steps(np.array([step])))
            return
        self._params.require_mergeable(snapshot.params)
        ids, weights = as_c_array(snapshot.ids, np.uint64), as_c_array(snapshot.weights, np.float64)
        code = self._add_bag(key, ids, weights)
        signature = snapshot.signature
        # A sum sketch's signature is not needed, as it follows from the totals.
        if self._params.repeats == "max" and signature is not None and signature[0] < np.inf:
            self._signatures[code] = np.minimum(self._signatures.get(code, np.inf), signature)

    def changes(self) -> Changes:
        """Return everything that was added. Call it only once: it frees the collected columns."""
        keys, codes, ids, weights, steps = self._take()
        columns: list[Any] = [
            np.frombuffer(codes, np.int64),
            np.frombuffer(ids, np.uint64),
            np.frombuffer(weights, np.float64),
        ]
        if self._timed:
            columns += [np.frombuffer(steps, np.int64), np.ones(len(columns[0]), np.int64)]
        if self._blocks:
            blocks = [block for block in (*self._blocks, columns) if len(block[0])] or [columns]
            self._blocks.clear()
            joined = map(np.concatenate, zip(*blocks, strict=True))
            columns = blocks[0] if len(blocks) == 1 else list(joined)
        return Changes(keys, columns[0], columns[1], columns[2], self._signatures, *columns[3:])


@dataclass(frozen=True, eq=False)
class TimedEntries:
    """Entries of several keys, each with its step. One key's entries in one step are a *part*.

    The sign of an entry's weight says what the entry is:

    - positive: an element and its weight;
    - zero: a note that the key had an event in that step, which keeps an empty key in the store;
    - negative, only in a max store: one component of a signature. The id is the component's
      number, and the weight is minus its value. A part has all components or none.
    """

    owners: Integers  # each entry's key, as a slot or as an index into a list of keys
    steps: Integers
    ids: Ids
    weights: Floats

    @classmethod
    def blank(cls, owners: Any, steps: Any) -> "TimedEntries":
        """Build one entry of weight zero for each owner."""
        owners, count = np.asarray(owners, np.int64), len(owners)
        return cls(owners, np.full(count, steps, np.int64), np.zeros(count, "u8"), np.zeros(count))

    @classmethod
    def of_signatures(cls, owners: Integers, steps: Integers, signatures: Floats) -> "TimedEntries":
        """Build the entries that stand for one signature for each owner."""
        count, size = signatures.shape
        components = np.tile(np.arange(size, dtype=np.uint64), count)
        return cls(owners.repeat(size), steps.repeat(size), components, -signatures.ravel())

    @classmethod
    def concatenate(cls, blocks: Iterable["TimedEntries"]) -> "TimedEntries":
        filled = [entries for entries in blocks if len(entries)] or [cls.blank([], 0)]
        if len(filled) == 1:
            return filled[0]
        return cls(*map(np.concatenate, zip(*map(cls._columns, filled), strict=True)))

    @classmethod
    def decode(cls, owners: Integers, values: Sequence[bytes], params: Params) -> "TimedEntries":
        """Decode one stored value for each owner."""
        lengths = lengths_of(values)
        if (lengths % ENTRY.itemsize).any():
            raise DamageError("an entry of its window is cut off")
        rows = np.frombuffer(b"".join(values), ENTRY)
        return cls.of_rows(owners.repeat(lengths // ENTRY.itemsize), rows, params)

    @classmethod
    def of_rows(cls, owners: Integers, rows: NDArray[np.void], params: Params) -> "TimedEntries":
        """Build entries from a structured array with the fields of `ENTRY`, and validate them."""
        steps, ids, weights = (np.ascontiguousarray(rows[name]) for name in ENTRY.names or ())
        components = params.size if params.repeats == "max" else 0
        if not (weights <= MAX_WEIGHT).all() or (ids[weights < 0] >= components).any():
            raise DamageError("an entry of its window is out of range")
        return cls(owners, steps, ids, weights)

    def rows(self, dtype: np.dtype[np.void] = ENTRY) -> NDArray[np.void]:
        """Return a structured array in which the fields of `ENTRY` are filled in."""
        rows = np.empty(len(self), dtype)
        rows["step"], rows["id"], rows["weight"] = self.steps, self.ids, self.weights
        return rows

    def encode(self, owners: Integers) -> list[bytes]:
        """Return the value to store for each owner. Owners and entries must be sorted by owner."""
        stops = self.owners.searchsorted(owners, "right") * ENTRY.itemsize
        return PackedBytes(self.rows().tobytes(), np.append(0, stops)).strings()

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "TimedEntries":
        if not isinstance(rows, slice) and rows.dtype == bool and rows.all():
            return self
        return TimedEntries(*(column[rows] for column in self._columns()))

    def with_owners(self, owners: Integers) -> "TimedEntries":
        return TimedEntries(owners, self.steps, self.ids, self.weights)

    def sorted_by_owner(self) -> "TimedEntries":
        """Sort the entries by owner. Each owner's entries keep their order."""
        return self[self.owners.argsort(kind="stable")]

    def without_steps(self, keys: Sequence[str], size: int) -> Changes:
        """Return the changes that add these entries to `keys`, which the owners index."""
        codes, signatures = self._signatures(size)
        elements = self[self.weights >= 0]
        by_code = dict(zip(codes.tolist(), signatures, strict=True))
        return Changes(keys, elements.owners, elements.ids, elements.weights, by_code)

    def reduced(self, params: Params) -> "TimedEntries":
        """Sort the entries by owner and step, and combine the repeated elements of each part.

        In a max store, a part with more entries than a signature has is replaced by its signature.
        Nothing is lost, since the store does not keep the elements of so large a key anyway.
        """
        if not len(self):
            return self
        steps = self.steps - self.steps.min()
        sort_keys = (self.owners.astype(np.uint64) << np.uint64(32)) | steps.view(np.uint64)
        order = sort_keys.argsort(kind="stable")
        ordered, starts_part = self[order], run_starts(sort_keys[order])
        owners, steps = ordered.owners[starts_part], ordered.steps[starts_part]

        # From here on there is one bag for each part, and entries are owned by their part's number.
        bounds = np.append(np.flatnonzero(starts_part), len(self))
        bags = Bags(bounds, ordered.ids, np.maximum(ordered.weights, 0)).reduced(params.repeats)
        is_signature = np.zeros(len(bags), bool)
        extra = []
        if params.repeats == "max":
            parts, given = ordered.with_owners(starts_part.cumsum() - 1)._signatures(params.size)
            is_signature[parts] = True
            is_signature |= sizes_of(bags) > params.size
            if len(rows := np.flatnonzero(is_signature)):
                signatures = np.full((len(rows), params.size), np.inf)
                signatures[rows.searchsorted(parts)] = given
                select_bags(bags, is_signature).lower(params, signatures, thread_count())
                extra.append(TimedEntries.of_signatures(rows, steps[rows], signatures))
                bags = mask_bags(bags, ~is_signature)
        sizes = sizes_of(bags)
        if len(empty := np.flatnonzero((sizes == 0) & ~is_signature)):
            extra.append(TimedEntries.blank(empty, steps[empty]))

        result = TimedEntries(
            np.arange(len(bags)).repeat(sizes), steps.repeat(sizes), bags.ids, bags.weights
        )
        if extra:
            result = TimedEntries.concatenate([result, *extra]).sorted_by_owner()
        return result.with_owners(owners[result.owners])

    def _signatures(self, size: int) -> tuple[Integers, Floats]:
        """Return the owners that have signatures, ascending, and each one's merged signature."""
        is_component = self.weights < 0
        if not is_component.any():
            return np.empty(0, np.int64), np.empty((0, size))
        components = self[is_component]
        owners, rows = np.unique(components.owners, return_inverse=True)
        signatures = np.full(len(owners) * size, np.inf)
        np.minimum.at(signatures, rows * size + components.ids.view(np.int64), -components.weights)
        is_missing = np.isinf(signatures).reshape(-1, size)
        if (is_missing != is_missing[:, :1]).any():
            raise DamageError("a signature in its window lacks components")
        return owners, signatures.reshape(-1, size)

    def _columns(self) -> tuple[NDArray[Any], ...]:
        return self.owners, self.steps, self.ids, self.weights


def run_starts(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Return a mask of the values that differ from the one before. The first always does."""
    starts = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts
