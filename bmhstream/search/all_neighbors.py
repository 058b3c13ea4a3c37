"""The top-k join: every key's nearest other keys, from events in memory or from a `KeySource`.

The keys are numbered in key order and split into blocks, and each block gets an inverted index.
Threads then search every index with a batch of queries each. csrc/bmh_neighbors.h has the search.

A pair with a bag that is not held must be scored by its signatures. For that, a signature is
treated as a bag with one element of weight 1 for each component, so that the same join counts the
equal components.
"""

import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from enum import Enum, auto
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from bmhstream._core import Floats, Ids, Integers, as_c_array
from bmhstream._core.neighbors import InvertedIndex, NeighborHeaps, Queries, StopFlag, take_bags
from bmhstream.bags import Bags, offsets_of, sizes_of, sorted_unique
from bmhstream.columns import keyed_events
from bmhstream.columns.arrow_buffers import number_array, text_array
from bmhstream.params import Params, Repeats, checked_integer, checked_params
from bmhstream.scratch import spill_to_disk
from bmhstream.search.banding import checked_threshold, needed_matches
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import Flags, KeySource, ReportProgress, ignore_progress
from bmhstream.tasks import even_slices, map_ahead, thread_count

NEIGHBOR_SCHEMA = pa.schema({"key": pa.string(), "neighbor": pa.string(), "jaccard": pa.float64()})
MAX_THREADS = 1024

# A block ends when it reaches either size, which bounds the memory for indexing it. Larger blocks
# are quicker to search, because a query looks its elements up once in each.
BLOCK_KEYS = 2**18
BLOCK_ENTRIES = 2**21
_RUNS_PER_BLOCK = 8

# The size of a batch of queries, which is one task for a thread. Its queries share each slab of
# an index while that is in the cache.
_MIN_QUERIES = 64
_MAX_QUERIES = 2**14
_MAX_QUERY_ENTRIES = 2**18
_MAX_PAIRS = 2**21

_FILTER_BITS = 26
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class Representation(Enum):
    """The ways in which a key takes part in the join."""

    BAG = auto()
    HELD_SIGNATURE = auto()  # the signature of a key whose bag is held too
    ONLY_SIGNATURE = auto()  # the signature of a key whose bag is not held


# What each representation is joined with, so that every pair of keys is scored in just one way.
_PARTNERS = {
    Representation.BAG: [Representation.BAG],
    Representation.HELD_SIGNATURE: [Representation.ONLY_SIGNATURE],
    Representation.ONLY_SIGNATURE: [Representation.HELD_SIGNATURE, Representation.ONLY_SIGNATURE],
}


class KeyRun(NamedTuple):
    """Consecutive keys. Each representation has a bag for every key, empty if it does not apply."""

    keys: Sequence[str]
    bags: dict[Representation, ExactBags]


class IndexedBlock(NamedTuple):
    """A few runs of keys, with an index of each representation that occurs."""

    numbers: range
    keys: pa.Array
    indexes: dict[Representation, InvertedIndex]


class JoinOptions(NamedTuple):
    top: int
    threshold: float
    size: int  # of the signatures

    @classmethod
    def checked(cls, top: Any, threshold: Any, size: int) -> Self:
        threshold = checked_threshold(threshold)
        top = sys.maxsize if top is None else checked_integer("top", top, 0, sys.maxsize)
        return cls(top, threshold, size)


class NeighborPairs(NamedTuple):
    """The numbers of queries and their neighbors, sorted by query, falling score and neighbor."""

    queries: Integers
    neighbors: Integers
    jaccards: Floats


def neighbors(
    keys: Any,
    elements: Any = None,
    weights: Any = None,
    *,
    top: int | None = 10,
    threshold: float = 0.0,
    size: int = 256,
    seed: int = 0,
    repeats: Repeats = "max",
    grid: str = "float32",
    threads: int | None = None,
) -> pa.Table:
    """Find each key's `top` (None: all) nearest others, from columns of events or a sparse matrix.

    The table has the columns `key`, `neighbor` and `jaccard`. It is sorted by key, then best first,
    with ties in key order. Scores are exact, above 0 and at least `threshold`, so `size` and `seed`
    do not change them. `threads` defaults to all cores.
    """
    params = checked_params(size, seed, repeats, grid)
    options = JoinOptions.checked(top, threshold, params.size)
    if threads is None:
        threads = thread_count(MAX_THREADS)
    threads = checked_integer("threads", threads, 1, MAX_THREADS)
    runs = _runs_of_events(*keyed_events(keys, elements, weights), params, threads)
    return neighbor_table(top_k_batches(list(index_blocks(runs, threads)), None, options, threads))


def stream_neighbors(
    sources: Sequence[KeySource], top: int | None, threshold: float, report: ReportProgress
) -> tuple[Generator[pa.RecordBatch, None, None], bool]:
    """Join the first source with the second, or with itself if there is only one.

    Return the batches of rows, and whether all scores are exact. This call reads the sources, and
    the search runs as the batches are taken.
    """
    sources[0].params.require_comparable(sources[-1].params)
    options = JoinOptions.checked(top, threshold, sources[0].params.size)
    unheld = _unheld_component_filter(sources, report)
    query_blocks, *others = (
        spill_to_disk(index_blocks(_runs_of_source(source, unheld, report), thread_count()))
        for source in sources
    )
    against = others[0] if others else None
    batches = top_k_batches(query_blocks, against, options, thread_count(MAX_THREADS), report)
    return batches, unheld is None


def neighbor_table(batches: Iterable[pa.RecordBatch]) -> pa.Table:
    return pa.Table.from_batches(batches, NEIGHBOR_SCHEMA)


# Reading the keys


def _runs_of_events(
    names: list[str], codes: Integers, ids: Ids, weights: Floats, params: Params, threads: int
) -> Iterator[KeyRun]:
    """Gather the result of `keyed_events` into bags, and return them as runs in key order."""
    if len(codes) == len(ids) and (codes[:-1] <= codes[1:]).all():  # as from a sparse matrix
        offsets = codes.searchsorted(np.arange(len(names) + 1))
        bags = Bags(offsets, as_c_array(ids, np.uint64), as_c_array(weights, np.float64))
    else:
        bags = Bags.group(codes, len(names), ids, weights, threads)
    order = sorted(range(len(names)), key=names.__getitem__)
    keys = [names[code] for code in order]
    return runs_of_bags(keys, bags, params, threads, np.array(order, np.int64))


def runs_of_bags(
    keys: Sequence[str], bags: Bags, params: Params, threads: int, order: Integers | None = None
) -> Iterator[KeyRun]:
    """Split the keys' bags of events into runs, and reduce them. `order` has each key's bag."""
    rows = np.arange(len(bags)) if order is None else order
    offsets = offsets_of(sizes_of(bags)[rows])
    every_few_keys = np.arange(0, len(bags), BLOCK_KEYS // _RUNS_PER_BLOCK)
    every_few_entries = np.arange(0, len(bags.ids), BLOCK_ENTRIES // _RUNS_PER_BLOCK)
    bounds = sorted_unique(
        every_few_keys, offsets.searchsorted(every_few_entries), np.r_[len(bags)]
    )

    def run(ends: tuple[int, int]) -> KeyRun:
        reduced = Bags(*take_bags(bags.columns, rows[slice(*ends)])).reduced(params.repeats)
        return KeyRun(keys[slice(*ends)], {Representation.BAG: ExactBags.of(reduced, params)})

    return map_ahead(run, pairwise(bounds.tolist()), threads)


def _unheld_component_filter(sources: Iterable[KeySource], report: ReportProgress) -> Flags | None:
    """Return a Bloom filter, with one hash, of the components of keys whose bags are not held.

    No other component can add to a score, so no other is indexed. Return None if all bags are held.
    """
    flags = None
    for source in sources:
        done = 0
        for _, slots in source.in_key_order() if source.params.repeats == "max" else ():
            report("finding large keys", done / max(source.key_count, 1))
            done += len(slots)
            if len(unheld := slots[~source.describe(slots)[2]]):
                flags = np.zeros(2**_FILTER_BITS, bool) if flags is None else flags
                flags[_component_ids(source.sketched(unheld)[1]) >> 64 - _FILTER_BITS] = True
    return flags


def _runs_of_source(
    source: KeySource, unheld: Flags | None, report: ReportProgress
) -> Iterator[KeyRun]:
    """Read a source's keys in order. `unheld` comes from `_unheld_component_filter`."""
    done = 0
    for _, some_slots in source.in_key_order(BLOCK_KEYS // _RUNS_PER_BLOCK):
        for slots, keys, held_bags, held in source.held_bags(some_slots):
            bags = {Representation.BAG: held_bags}
            if unheld is not None:
                signatures = source.sketched(slots)[1]
                ids = _component_ids(signatures)
                useful = unheld[ids >> 64 - _FILTER_BITS] & (signatures < np.inf)
                bags[Representation.HELD_SIGNATURE] = _component_bags(ids, useful & held[:, None])
                bags[Representation.ONLY_SIGNATURE] = _component_bags(ids, useful & ~held[:, None])
            yield KeyRun(keys, bags)
            done += len(keys)
            report("reading keys", done / source.key_count)


def _component_ids(signatures: Floats) -> Ids:
    """Hash each component's value and position into an element id."""
    positions = np.arange(signatures.shape[1], dtype=np.uint64)
    return signatures.view(np.uint64) * _GOLDEN_RATIO + positions


def _component_bags(ids: Ids, kept: Flags) -> ExactBags:
    """Make a bag of each signature's `kept` components. Its total counts the others too."""
    sizes: Integers = kept.sum(axis=1)
    bags = Bags(offsets_of(sizes), ids[kept], np.ones(sizes.sum())).reduced("max")
    return ExactBags(*bags.columns, np.where(sizes, ids.shape[1], 0.0))


# Building the inverted indexes


def index_blocks(runs: Iterable[KeyRun], threads: int) -> Iterator[IndexedBlock]:
    """Gather the runs into blocks, and index each block."""
    return map_ahead(_index_block, _gather_runs(runs), threads)


def _gather_runs(runs: Iterable[KeyRun]) -> Iterator[tuple[range, list[KeyRun]]]:
    """Yield the key numbers and the runs of each block."""
    first = stop = entries = 0
    gathered: list[KeyRun] = []
    for run in runs:
        gathered.append(run)
        stop += len(run.bags[Representation.BAG])
        entries += sum(len(bags.ids) for bags in run.bags.values())
        if stop - first >= BLOCK_KEYS or entries >= BLOCK_ENTRIES:
            yield range(first, stop), gathered
            first, entries, gathered = stop, 0, []
    if gathered:
        yield range(first, stop), gathered


def _index_block(gathered: tuple[range, list[KeyRun]]) -> IndexedBlock:
    """Index a block's runs. This takes their bags out of them, to free that memory early."""
    numbers, runs = gathered
    indexes = {}
    for kind in list(runs[0].bags):
        bags = _joined([run.bags.pop(kind) for run in runs])
        if len(bags.ids):
            indexes[kind] = InvertedIndex.of(bags.columns, bags.totals, numbers.start)
    return IndexedBlock(numbers, text_array([key for run in runs for key in run.keys]), indexes)


def _joined(parts: list[ExactBags]) -> ExactBags:
    columns = zip(*((sizes_of(p), p.ids, p.weights, p.totals) for p in parts), strict=True)
    sizes, ids, weights, totals = map(np.concatenate, columns)
    return ExactBags(offsets_of(sizes), ids, weights, totals)


# Searching the indexes


def top_k_batches(
    query_blocks: Sequence[IndexedBlock],
    against: Sequence[IndexedBlock] | None,
    options: JoinOptions,
    threads: int,
    report: ReportProgress = ignore_progress,
) -> Generator[pa.RecordBatch, None, None]:
    """Yield the results of `top_k_join` as Arrow rows, with keys in place of their numbers."""
    with closing(top_k_join(query_blocks, against, options, threads, report)) as batches:
        for queries, others, jaccards in batches:
            if len(queries):
                keys = _keys_of(query_blocks, queries), _keys_of(against or query_blocks, others)
                yield pa.record_batch([*keys, number_array(jaccards)], schema=NEIGHBOR_SCHEMA)


def top_k_join(
    query_blocks: Sequence[IndexedBlock],
    against: Sequence[IndexedBlock] | None,
    options: JoinOptions,
    threads: int,
    report: ReportProgress = ignore_progress,
) -> Generator[NeighborPairs, None, None]:
    """Yield each query's nearest keys in `against`, or among the other queries if that is None."""
    indexed = query_blocks if against is None else against
    count, top = _key_count(query_blocks), min(options.top, _key_count(indexed))
    if not top:
        return
    step = max(_MIN_QUERIES, count // (8 * threads))
    step = max(1, min(step, _MAX_QUERIES, _MAX_PAIRS // top))
    stopped = StopFlag()

    def search(batch: tuple[IndexedBlock, slice]) -> tuple[int, NeighborPairs]:
        block, rows = batch
        numbers = np.array(block.numbers[rows], np.int64)
        excluded = numbers if against is None else np.full_like(numbers, -1)
        parts = []
        for kind, index in block.indexes.items():
            queries = Queries(index, rows, excluded)
            heaps = NeighborHeaps(len(numbers), top, _join_threshold(kind, options), stopped)
            for other in indexed:
                for partner in _PARTNERS[kind]:
                    if partner in other.indexes and not stopped.is_set():
                        heaps.improve(other.indexes[partner], queries)
            counts, others, scores = heaps.finish()
            if kind is not Representation.BAG:
                scores = _equal_share(scores, options.size)
            parts.append(NeighborPairs(numbers.repeat(counts), others, scores))
        return int(numbers[-1]) + 1, _best_pairs(parts, top)

    batches = ((block, rows) for block in query_blocks for rows in _query_batches(block, step))
    try:
        report("finding neighbors", 0)
        for done, found in map_ahead(search, batches, threads):
            yield found
            report("finding neighbors", done / count)
    finally:
        stopped.set()


def _query_batches(block: IndexedBlock, step: int) -> list[slice]:
    """Split a block into batches of up to `step` queries, and of fewer where the bags are large."""
    count = len(block.numbers)
    entries = sum(len(index.places) for index in block.indexes.values())
    return even_slices(count, min(count, max(-(-count // step), entries // _MAX_QUERY_ENTRIES)))


def _key_count(blocks: Sequence[IndexedBlock]) -> int:
    return blocks[-1].numbers.stop if blocks else 0


def _join_threshold(kind: Representation, options: JoinOptions) -> float:
    """Return the similarity that the bags of this representation must reach."""
    if kind is Representation.BAG:
        return options.threshold
    # As bags, two signatures with m equal components have the similarity m / (2 * size - m).
    matches = needed_matches(options.size, options.threshold)
    return matches / (2 * options.size - matches)


def _equal_share(jaccards: Floats, size: int) -> Floats:
    """Convert the similarity of signatures as bags back to their share of equal components."""
    return np.rint(2 * size * jaccards / (1 + jaccards)) / size


def _best_pairs(parts: list[NeighborPairs], top: int) -> NeighborPairs:
    """Merge the sorted parts, keeping each query's `top` best."""
    if not parts:
        return NeighborPairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    if len(parts) == 1:
        return parts[0]
    queries, others, jaccards = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((others, -jaccards, queries))
    ranks = np.arange(len(order)) - queries[order].searchsorted(queries[order])
    kept = order[ranks < top]
    return NeighborPairs(queries[kept], others[kept], jaccards[kept])


def _keys_of(blocks: Sequence[IndexedBlock], numbers: Integers) -> pa.Array:
    """Look up the keys block by block, because Arrow would first copy all blocks into one array."""
    if len(blocks) == 1:
        return blocks[0].keys.take(number_array(numbers))
    ordered, inverse = np.unique(numbers, return_inverse=True)
    starts = ordered.searchsorted([block.numbers.start for block in blocks[1:]])
    parts = [
        block.keys.take(number_array(in_block - block.numbers.start))
        for block, in_block in zip(blocks, np.split(ordered, starts), strict=True)
        if len(in_block)
    ]
    return pa.concat_arrays(parts).take(number_array(inverse))
