"""Joins blocks of keys with blocks of keys, a batch of queries at a time, on several threads."""

import sys
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from threading import Event
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from bmhstream._core import Floats, Integers
from bmhstream._core.neighbors import NeighborHeaps
from bmhstream.columns.arrow_buffers import number_array
from bmhstream.params import checked_integer
from bmhstream.search.banding import needed_matches
from bmhstream.search.element_index import queries_of
from bmhstream.search.key_source import ReportProgress, ignore_progress
from bmhstream.search.neighbor_blocks import IndexedBlock, Representation
from bmhstream.tasks import map_ahead

NEIGHBOR_SCHEMA = pa.schema({"key": pa.string(), "neighbor": pa.string(), "jaccard": pa.float64()})

_PARTNERS = {
    Representation.BAG: [Representation.BAG],
    Representation.HELD_SIGNATURE: [Representation.ONLY_SIGNATURE],
    Representation.ONLY_SIGNATURE: [Representation.HELD_SIGNATURE, Representation.ONLY_SIGNATURE],
}
# Of one batch. It meets a block in one call, which an interrupt has to wait for.
_MOST_QUERIES = 2048
_MOST_PAIRS = 2**21
_LEAST_QUERIES = 64


class JoinOptions(NamedTuple):
    top: int
    threshold: float
    size: int  # of the signatures

    @classmethod
    def checked(cls, top: Any, threshold: Any, size: int) -> Self:
        needed_matches(size, threshold)
        top = sys.maxsize if top is None else checked_integer("top", top, 0, sys.maxsize)
        return cls(top, float(threshold), size)


class NeighborPairs(NamedTuple):
    """By query, best first, then by number."""

    queries: Integers
    numbers: Integers
    jaccards: Floats


def top_k_join(
    asking: Sequence[IndexedBlock],
    against: Sequence[IndexedBlock] | None,
    wanted: JoinOptions,
    threads: int,
    report: ReportProgress = ignore_progress,
) -> Generator[NeighborPairs, None, None]:
    """Without `against`, a key's neighbours are the other keys that are asking."""
    indexed = asking if against is None else against
    count, top = _count(asking), min(wanted.top, _count(indexed))
    if not top:
        return
    step = max(_LEAST_QUERIES, count // (8 * threads))
    step = max(1, min(step, _MOST_QUERIES, _MOST_PAIRS // top))
    stopped = Event()

    def search(batch: tuple[IndexedBlock, slice]) -> tuple[int, NeighborPairs]:
        block, rows = batch
        numbers = np.array(block.numbers[rows], np.int64)
        own = numbers if against is None else np.full_like(numbers, -1)
        parts = [NeighborPairs(numbers[:0], numbers[:0], np.empty(0))]
        for form, (bags, _) in block.forms.items():
            queries = queries_of(bags, rows, own)
            nearest = NeighborHeaps(len(numbers), top, _least_jaccard(form, wanted))
            for index in (b.forms[f][1] for b in indexed for f in _PARTNERS[form] if f in b.forms):
                if not stopped.is_set():
                    nearest.improve(index, queries)
            at, others, jaccards = nearest.found()
            scores = jaccards if form is Representation.BAG else _estimates(jaccards, wanted.size)
            parts.append(NeighborPairs(numbers[at], others, scores))
        return int(numbers[-1]) + 1, _best(parts, top)

    batches = (
        (block, slice(start, start + step))
        for block in asking
        for start in range(0, len(block.numbers), step)
    )
    try:
        report("finding neighbors", 0)
        for done, found in map_ahead(search, batches, threads):
            yield found
            report("finding neighbors", done / count)
    finally:
        stopped.set()


def top_k_batches(
    asking: Sequence[IndexedBlock],
    against: Sequence[IndexedBlock] | None,
    wanted: JoinOptions,
    threads: int,
    report: ReportProgress = ignore_progress,
) -> Generator[pa.RecordBatch, None, None]:
    with closing(top_k_join(asking, against, wanted, threads, report)) as batches:
        for queries, numbers, jaccards in batches:
            if len(queries):
                keys = _keys(asking, queries), _keys(against or asking, numbers)
                yield pa.record_batch([*keys, number_array(jaccards)], schema=NEIGHBOR_SCHEMA)


def neighbor_table(batches: Iterable[pa.RecordBatch]) -> pa.Table:
    return pa.Table.from_batches(batches, NEIGHBOR_SCHEMA)


def _count(blocks: Sequence[IndexedBlock]) -> int:
    return blocks[-1].numbers.stop if blocks else 0


def _least_jaccard(form: Representation, wanted: JoinOptions) -> float:
    """Signatures that share m of their components are, as bags, m / (2 * size - m) alike."""
    matches = needed_matches(wanted.size, wanted.threshold)
    return wanted.threshold if form is Representation.BAG else matches / (2 * wanted.size - matches)


def _estimates(jaccards: Floats, size: int) -> Floats:
    return np.rint(2 * size * jaccards / (1 + jaccards)) / size


def _best(parts: list[NeighborPairs], top: int) -> NeighborPairs:
    queries, numbers, jaccards = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((numbers, -jaccards, queries))
    ranks = np.arange(len(order)) - queries[order].searchsorted(queries[order])
    kept = order[ranks < top]
    return NeighborPairs(queries[kept], numbers[kept], jaccards[kept])


def _keys(blocks: Sequence[IndexedBlock], numbers: Integers) -> pa.Array:
    """Block by block, since Arrow would first copy all the blocks' keys into one array."""
    ordered, places = np.unique(numbers, return_inverse=True)
    shares = np.split(ordered, ordered.searchsorted([block.numbers.start for block in blocks[1:]]))
    parts = [
        block.keys.take(number_array(share - block.numbers.start))
        for block, share in zip(blocks, shares, strict=True)
        if len(share)
    ]
    return pa.concat_arrays(parts).take(number_array(places))
