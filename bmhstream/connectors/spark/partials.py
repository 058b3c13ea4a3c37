"""Partial sketches in columns: what executors combine, and the rows in which it is shuffled."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import msgpack
import numpy as np
import pyarrow as pa

from bmhstream._core import Floats, Integers
from bmhstream.bags import Bags, mask_bags, offsets_of, sizes_of, slice_bags
from bmhstream.codec import Snapshot
from bmhstream.columns.arrow_buffers import to_numpy
from bmhstream.errors import IncompatibleError, InputError, WeightError
from bmhstream.params import Params

# A signature is empty where there is none. Were a column nullable, a join would filter it ahead of
# the shuffle, which Spark could then no longer share between two readers.
ROW_SCHEMA = (
    "key string not null, params binary not null, ids binary not null, weights binary not null, "
    "signature binary not null, events long not null"
)

# A task combines once it has gathered this much, and keeps at most as much from before.
GATHERED_BYTES = 2**24
# Spark and Arrow count the bytes of a value in 31 bits; some are left for the rest of its row.
MAX_ENTRIES = 2**27 - 2**20


@dataclass(frozen=True, eq=False)
class PartialSketches:
    """Row `i` is bag `i` under key `i`. The rows in `signed` have a signature as well."""

    params: Params
    keys: Any
    bags: Bags
    signed: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    components: Floats = field(default_factory=lambda: np.empty(0))  # signatures, end to end
    counts: Integers | None = None  # of the events in each row; None for one each

    @classmethod
    def of_batch(cls, batch: Any) -> "PartialSketches":
        """From rows of `ROW_SCHEMA`, of which there is at least one."""
        params = common_params(
            Params(*msgpack.unpackb(packed)) for packed in batch["params"].unique().to_pylist()
        )
        offsets, ids = unpacked(batch["ids"], np.uint64)
        bags = Bags(offsets, ids, unpacked(batch["weights"], np.float64)[1])
        bounds, components = unpacked(batch["signature"], np.float64)
        signed = np.flatnonzero(np.diff(bounds))
        keys, counts = batch["key"].cast(pa.string()), to_numpy(batch["events"])
        return cls(params, keys, bags, signed, components, counts)

    def to_batch(self) -> Any:
        lengths = np.zeros(len(self), np.int64)
        lengths[self.signed] = self.params.size
        columns = {
            "key": self.keys,
            "params": pa.repeat(pa.scalar(msgpack.packb(self.params)), len(self)),
            "ids": packed(self.bags.offsets, self.bags.ids),
            "weights": packed(self.bags.offsets, self.bags.weights),
            "signature": packed(offsets_of(lengths), self.components),
            "events": pa.array(self.events),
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
    def events(self) -> Integers:
        return np.ones(len(self), np.int64) if self.counts is None else self.counts

    @property
    def stored_signatures(self) -> Floats:
        return self.components.reshape(-1, self.params.size)

    def rows(self, start: int, stop: int) -> "PartialSketches":
        first, last = np.searchsorted(self.signed, [start, stop])
        return PartialSketches(
            self.params,
            self.keys[start:stop],
            slice_bags(self.bags, start, stop),
            self.signed[first:last] - start,
            self.stored_signatures[first:last].ravel(),
            self.events[start:stop],
        )

    def signatures(self) -> Floats:
        """One for each row. Under "sum" the bags must be reduced."""
        signatures = np.full((len(self), self.params.size), np.inf)
        signatures[self.signed] = self.stored_signatures
        self.bags.lower(self.params, signatures)
        return signatures

    def snapshots(self) -> Iterator[Snapshot]:
        signatures = dict(zip(self.signed.tolist(), self.stored_signatures, strict=True))
        ids, weights = self.bags.ids, self.bags.weights
        for row, (start, stop) in enumerate(pairwise(self.bags.offsets.tolist())):
            yield Snapshot(self.params, signatures.get(row), ids[start:stop], weights[start:stop])


def common_params(several: Iterable[Params]) -> Params:
    first, *others = sorted(set(several))
    for other in others:
        for name, ours, theirs in zip(Params._fields, first, other, strict=True):
            if ours != theirs:
                raise IncompatibleError(
                    f"the frame holds sketches that differ in {name} ({ours!r} and {theirs!r})"
                )
    return first


def combined(parts: Sequence[PartialSketches]) -> PartialSketches:
    """One row a key, in order of first appearance, that does not depend on the events' order."""
    params = common_params(part.params for part in parts)
    encoded = pa.concat_arrays([part.keys for part in parts]).dictionary_encode()
    keys, codes = encoded.dictionary, to_numpy(encoded.indices).astype(np.int64)
    bags = Bags.group(
        np.repeat(codes, np.concatenate([sizes_of(part.bags) for part in parts])),
        len(keys),
        np.concatenate([part.bags.ids for part in parts]),
        np.concatenate([part.bags.weights for part in parts]),
    )
    counts = np.bincount(codes, np.concatenate([part.events for part in parts])).astype(np.int64)
    if params.repeats == "sum":
        return PartialSketches(params, keys, _totals(keys, bags), counts=counts)

    starts = offsets_of(np.array([len(part) for part in parts]))[:-1]
    rows = np.concatenate([start + part.signed for start, part in zip(starts, parts, strict=True)])
    signed, places = np.unique(codes[rows], return_inverse=True)
    signatures = np.full((len(signed), params.size), np.inf)
    given = (signature for part in parts for signature in part.stored_signatures)
    for place, signature in zip(places.tolist(), given, strict=True):
        np.minimum(signatures[place], signature, out=signatures[place])
    return compacted(PartialSketches(params, keys, bags, signed, signatures.ravel(), counts))


def compacted(part: PartialSketches) -> PartialSketches:
    """Under "max": each row as its reduced bag or as a signature, whichever takes less room."""
    bags = part.bags.reduced("max")
    large = sizes_of(bags) > part.params.size // 2
    large[part.signed] = True
    signed = np.flatnonzero(large)
    signatures = np.full((len(signed), part.params.size), np.inf)
    signatures[np.searchsorted(signed, part.signed)] = part.stored_signatures
    absorbed = replace(mask_bags(bags, large), offsets=offsets_of(sizes_of(bags)[signed]))
    absorbed.lower(part.params, signatures)
    return replace(part, bags=mask_bags(bags, ~large), signed=signed, components=signatures.ravel())


def combining(parts: Iterable[PartialSketches], *, in_key_order: bool) -> Iterator[PartialSketches]:
    """Combine in bounded memory. Only from parts in key order does each key come out once."""
    held: list[PartialSketches] = []
    room = GATHERED_BYTES
    for part in parts:
        held.append(part)
        room -= part.nbytes
        if room > 0:
            continue
        kept = combined(held)
        held.clear()
        if in_key_order:
            done = len(kept) - 1  # the last key may go on
        elif kept.nbytes > GATHERED_BYTES:
            done = len(kept)
        else:
            done = 0
        if done:
            yield kept.rows(0, done)
        if done < len(kept):
            held.append(kept.rows(done, len(kept)))
        # One key's totals may be any size; waiting for as many again keeps their cost linear.
        room = max(GATHERED_BYTES, sum(part.nbytes for part in held))
    if held:
        yield combined(held)


def _totals(keys: Any, bags: Bags) -> Bags:
    try:
        totals = bags.reduced("sum")
    except WeightError as error:
        if len(bags) == 1:
            raise WeightError(f"under the key {keys[0].as_py()!r}, {error}") from None
        half = len(bags) // 2
        _totals(keys[:half], slice_bags(bags, 0, half))
        _totals(keys[half:], slice_bags(bags, half, len(bags)))
        raise
    if len(totals.ids) > MAX_ENTRIES:
        raise InputError(
            f"the totals of the key {keys[int(sizes_of(totals).argmax())].as_py()!r} pass the "
            "2 GiB that a Spark row holds; repeats='max' keeps no totals"
        )
    return totals


# Arrow batches as Spark hands them over: arrays packed in binary cells, and sorted runs.


def packed(offsets: Integers, values: Any) -> Any:
    """A binary column over the eight-byte `values`, without a copy."""
    buffers = [None, pa.py_buffer((8 * offsets).astype(np.int32)), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def unpacked(column: Any, dtype: Any) -> tuple[Integers, Any]:
    column = column.cast(pa.large_binary())
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    values = np.frombuffer(memoryview(data or b"")[bounds[0] : bounds[-1]], dtype)
    return (bounds - bounds[0]) // 8, values
