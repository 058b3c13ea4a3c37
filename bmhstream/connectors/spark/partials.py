"""Partial sketches: what executors combine, and the Arrow rows in which Spark shuffles them.

A partial sketch is a bag of elements, a signature, or both. Under repeats="sum" it is always a bag
of totals. Under "max" a bag is turned into a signature once that is smaller.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import msgpack
import numpy as np
import pyarrow as pa

from bmhstream._core import Floats, Integers
from bmhstream.bags import Bags, mask_bags, offsets_of, select_bags, sizes_of, slice_bags
from bmhstream.codec import Snapshot
from bmhstream.columns.arrow_buffers import to_numpy
from bmhstream.errors import IncompatibleError, InputError, WeightError
from bmhstream.params import Params

# A row without a signature has an empty one. If a column were nullable, a join would add a filter
# before the shuffle, and Spark could then no longer share the shuffle between two readers.
ROW_SCHEMA = (
    "key string not null, params binary not null, ids binary not null, weights binary not null, "
    "signature binary not null, events long not null"
)
# Every partition also sends its parameters under this key, which no real sketch has. Parameters
# that differ are then found even if their sketches never meet.
PARAMS_KEY = ""

# A task combines its rows once it has gathered this much, and keeps at most as much afterwards.
BUFFER_BYTES = 2**24
# Spark and Arrow count a value's bytes in 31 bits. Some are left for the rest of the row.
_MAX_ENTRIES = 2**27 - 2**20


@dataclass(frozen=True, eq=False)
class PartialSketches:
    """Partial sketches in columns. Row `i` has key `i` and bag `i`, and may have a signature."""

    params: Params
    keys: Any
    bags: Bags
    # The rows that have a signature, in ascending order, and those signatures end to end.
    signature_rows: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    components: Floats = field(default_factory=lambda: np.empty(0))
    # The number of events in each row; None for one each.
    counts: Integers | None = None

    @classmethod
    def from_batch(cls, batch: Any) -> "PartialSketches":
        """Read an Arrow batch of `ROW_SCHEMA`. It must not be empty."""
        params = common_params(
            Params(*msgpack.unpackb(packed)) for packed in batch["params"].unique().to_pylist()
        )
        offsets, ids = unpack_arrays(batch["ids"], np.uint64)
        bags = Bags(offsets, ids, unpack_arrays(batch["weights"], np.float64)[1])
        bounds, components = unpack_arrays(batch["signature"], np.float64)
        signature_rows = np.flatnonzero(np.diff(bounds))
        keys, counts = batch["key"].cast(pa.string()), to_numpy(batch["events"])
        return cls(params, keys, bags, signature_rows, components, counts)

    def to_batch(self) -> Any:
        lengths = np.zeros(len(self), np.int64)
        lengths[self.signature_rows] = self.params.size
        columns = {
            "key": self.keys,
            "params": pa.repeat(pa.scalar(msgpack.packb(self.params)), len(self)),
            "ids": pack_arrays(self.bags.offsets, self.bags.ids),
            "weights": pack_arrays(self.bags.offsets, self.bags.weights),
            "signature": pack_arrays(offsets_of(lengths), self.components),
            "events": pa.array(self.event_counts),
        }
        # Spark can be set to check a batch against `ROW_SCHEMA`, nullability included.
        fields = [pa.field(name, column.type, nullable=False) for name, column in columns.items()]
        return pa.record_batch(list(columns.values()), schema=pa.schema(fields))

    def __len__(self) -> int:
        return len(self.bags)

    @property
    def nbytes(self) -> int:
        arrays = self.keys, self.bags.offsets, self.bags.ids, self.bags.weights, self.components
        return sum(array.nbytes for array in arrays)

    @property
    def event_counts(self) -> Integers:
        return np.ones(len(self), np.int64) if self.counts is None else self.counts

    @property
    def signatures(self) -> Floats:
        """The signatures of `signature_rows`, as a matrix."""
        return self.components.reshape(-1, self.params.size)

    def signatures_by_row(self) -> dict[int, Floats]:
        return dict(zip(self.signature_rows.tolist(), self.signatures, strict=True))

    def full_signatures(self) -> Floats:
        """Compute every row's signature, with its bag added. Sum bags must be reduced already."""
        signatures = np.full((len(self), self.params.size), np.inf)
        signatures[self.signature_rows] = self.signatures
        self.bags.lower(self.params, signatures)
        return signatures

    def rows(self, start: int, stop: int) -> "PartialSketches":
        first, last = np.searchsorted(self.signature_rows, [start, stop])
        return PartialSketches(
            self.params,
            self.keys[start:stop],
            slice_bags(self.bags, start, stop),
            self.signature_rows[first:last] - start,
            self.signatures[first:last].ravel(),
            self.event_counts[start:stop],
        )

    def snapshots(self) -> Iterator[Snapshot]:
        signatures, ids, weights = self.signatures_by_row(), self.bags.ids, self.bags.weights
        for row, (start, stop) in enumerate(pairwise(self.bags.offsets.tolist())):
            yield Snapshot(self.params, signatures.get(row), ids[start:stop], weights[start:stop])


def shuffle_batches(parts: Iterable[PartialSketches]) -> Iterator[Any]:
    """Yield a partition's Arrow batches for the shuffle, ending with its row of `PARAMS_KEY`."""
    seen: set[Params] = set()
    for part in parts:
        seen.add(part.params)
        yield part.to_batch()
    if seen:
        empty = Bags(np.zeros(2, np.int64), np.empty(0, np.uint64), np.empty(0))
        yield PartialSketches(common_params(seen), pa.array([PARAMS_KEY]), empty).to_batch()


def merge_sorted(batches: Iterable[Any]) -> Iterator[PartialSketches]:
    """Merge shuffled batches that are sorted by key into one row per key, without `PARAMS_KEY`."""
    parts = map(PartialSketches.from_batch, filter(len, batches))
    for part in combine_stream(parts, in_key_order=True):
        start = int(part.keys[0].as_py() == PARAMS_KEY)
        if start < len(part):
            yield part.rows(start, len(part))


def combine_stream(
    parts: Iterable[PartialSketches], *, in_key_order: bool
) -> Iterator[PartialSketches]:
    """Combine parts in bounded memory. A key may come out several times, unless they are sorted."""
    held: list[PartialSketches] = []
    room = BUFFER_BYTES
    for part in parts:
        held.append(part)
        room -= part.nbytes
        if room > 0:
            continue
        combined = combine(held)
        held.clear()
        if in_key_order:
            done = len(combined) - 1  # the last key may go on in the next part
        elif combined.nbytes > BUFFER_BYTES:
            done = len(combined)
        else:
            done = 0
        if done:
            yield combined.rows(0, done)
        if done < len(combined):
            held.append(combined.rows(done, len(combined)))
        # One key's totals can have any size. Gathering as much again keeps their cost linear.
        room = max(BUFFER_BYTES, sum(part.nbytes for part in held))
    if held:
        yield combine(held)


def combine(parts: Sequence[PartialSketches]) -> PartialSketches:
    """Combine parts into one row per key, with the keys in order of first appearance.

    A row's contents do not depend on the order of its events.
    """
    params = common_params(part.params for part in parts)
    encoded = pa.concat_arrays([part.keys for part in parts]).dictionary_encode()
    keys, codes = encoded.dictionary, to_numpy(encoded.indices).astype(np.int64)
    bags = Bags.group(
        np.repeat(codes, np.concatenate([sizes_of(part.bags) for part in parts])),
        len(keys),
        np.concatenate([part.bags.ids for part in parts]),
        np.concatenate([part.bags.weights for part in parts]),
    )
    event_counts = np.concatenate([part.event_counts for part in parts])
    counts = np.bincount(codes, event_counts).astype(np.int64)
    if params.repeats == "sum":
        return PartialSketches(params, keys, _sum_weights(keys, bags), counts=counts)

    starts = offsets_of(np.array([len(part) for part in parts]))[:-1]
    rows = [start + part.signature_rows for start, part in zip(starts, parts, strict=True)]
    signature_rows, targets = np.unique(codes[np.concatenate(rows)], return_inverse=True)
    minima = np.full((len(signature_rows), params.size), np.inf)
    given = (signature for part in parts for signature in part.signatures)
    for target, signature in zip(targets.tolist(), given, strict=True):
        np.minimum(minima[target], signature, out=minima[target])
    return shrink_rows(PartialSketches(params, keys, bags, signature_rows, minima.ravel(), counts))


def shrink_rows(part: PartialSketches) -> PartialSketches:
    """Make each row of max sketches either a reduced bag or a signature, whichever is smaller."""
    bags = part.bags.reduced("max")
    large = sizes_of(bags) > part.params.size // 2
    large[part.signature_rows] = True
    rows = np.flatnonzero(large)
    signatures = np.full((len(rows), part.params.size), np.inf)
    signatures[np.searchsorted(rows, part.signature_rows)] = part.signatures
    select_bags(bags, large).lower(part.params, signatures)
    small_bags = mask_bags(bags, ~large)
    return replace(part, bags=small_bags, signature_rows=rows, components=signatures.ravel())


def _sum_weights(keys: Any, bags: Bags) -> Bags:
    """Add up the weights of each bag's elements. An error names the key that caused it."""
    try:
        totals = bags.reduced("sum")
    except WeightError as error:
        if len(bags) == 1:
            raise WeightError(f"under the key {keys[0].as_py()!r}, {error}") from None
        # Bisect: one of these calls raises for the key whose total overflows.
        half = len(bags) // 2
        _sum_weights(keys[:half], slice_bags(bags, 0, half))
        _sum_weights(keys[half:], slice_bags(bags, half, len(bags)))
        raise
    if len(totals.ids) > _MAX_ENTRIES:
        raise InputError(
            f"the totals of the key {keys[int(sizes_of(totals).argmax())].as_py()!r} pass the "
            "2 GiB that a Spark row holds; repeats='max' keeps no totals"
        )
    return totals


def common_params(several: Iterable[Params]) -> Params:
    """Return the parameters that all share, or raise an error that names a difference."""
    first, *others = sorted(set(several))
    for other in others:
        for name, ours, theirs in zip(Params._fields, first, other, strict=True):
            if ours != theirs:
                raise IncompatibleError(
                    f"the frame holds sketches that differ in {name} ({ours!r} and {theirs!r})"
                )
    return first


def pack_arrays(offsets: Integers, values: Any) -> Any:
    """Return a binary column whose cells are slices of the eight-byte `values`, without a copy."""
    buffers = [None, pa.py_buffer((8 * offsets).astype(np.int32)), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def unpack_arrays(column: Any, dtype: Any) -> tuple[Integers, Any]:
    """Return the offsets and the values of a column that `pack_arrays` made."""
    column = column.cast(pa.large_binary())
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    values = np.frombuffer(memoryview(data or b"")[bounds[0] : bounds[-1]], dtype)
    return (bounds - bounds[0]) // 8, values
