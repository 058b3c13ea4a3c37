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
from threading import Event
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.search import SLAB, STRIP, InvertedIndex, NeighborHeaps, Queries
from bmhstream.bags import Bags, offsets_of, sizes_of, slice_bags, sorted_unique
from bmhstream.columns import keyed_events
from bmhstream.columns.arrow_buffers import number_array, text_array
from bmhstream.params import Params, Repeats, checked_integer, checked_params
from bmhstream.scratch import spill_to_disk
from bmhstream.search.banding import checked_threshold, needed_matches
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import Flags, KeySource, ReportProgress, ignore_progress
from bmhstream.tasks import map_ahead, thread_count

NEIGHBOR_SCHEMA = pa.schema({"key": pa.string(), "neighbor": pa.string(), "jaccard": pa.float64()})
MAX_THREADS = 1024

# A block ends when it reaches either size, so that its index stays in the processor's caches.
BLOCK_KEYS = 2**12
BLOCK_ENTRIES = 2**20
_RUNS_PER_BLOCK = 4

# The size of a batch of queries. It searches a block in one C call, which Ctrl-C has to wait for.
_MIN_QUERIES = 64
_MAX_QUERIES = 2048
_MAX_PAIRS = 2**21

# An entry of a posting list costs about as much as this many cells of a dense column.
_CELLS_PER_ENTRY = 32
# A bag's cells must add up to 16 bits, and rounding up can add 1 for each column.
_MAX_COLUMNS = 4096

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
    """A few runs of keys, with the bags and the index of each representation that occurs."""

    numbers: range
    keys: pa.Array
    indexes: dict[Representation, tuple[ExactBags, InvertedIndex]]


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
    names, codes, ids, values = keyed_events(keys, elements, weights)
    order = sorted(range(len(names)), key=names.__getitem__)
    bags = Bags.group(np.argsort(order)[codes], len(names), ids, values, threads)
    runs = runs_of_bags([names[code] for code in order], bags, params, threads)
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


def runs_of_bags(keys: Sequence[str], bags: Bags, params: Params, threads: int) -> Iterator[KeyRun]:
    """Split the keys' bags of events into runs, and reduce them."""
    every_few_keys = np.arange(0, len(bags), BLOCK_KEYS // _RUNS_PER_BLOCK)
    every_few_entries = np.arange(0, len(bags.ids), BLOCK_ENTRIES // _RUNS_PER_BLOCK)
    bounds = sorted_unique(
        every_few_keys, bags.offsets.searchsorted(every_few_entries), np.r_[len(bags)]
    )

    def run(ends: tuple[int, int]) -> KeyRun:
        reduced = slice_bags(bags, *ends).reduced(params.repeats)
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
    numbers, runs = gathered
    indexes = {}
    for kind in runs[0].bags:
        parts = [run.bags[kind] for run in runs]
        columns = zip(*((sizes_of(p), p.ids, p.weights, p.totals) for p in parts), strict=True)
        sizes, ids, weights, totals = map(np.concatenate, columns)
        if len(ids):
            bags = ExactBags(offsets_of(sizes), ids, weights, totals)
            indexes[kind] = bags, _build_inverted_index(bags, numbers.start)
    return IndexedBlock(numbers, text_array([key for run in runs for key in run.keys]), indexes)


def _build_inverted_index(bags: ExactBags, first: int) -> InvertedIndex:
    """Index the non-empty bags, numbering all bags from `first`.

    A popular element gets a dense column of weights, and a rare one a posting list. A bag's *place*
    is its rank by total weight.
    """
    filled = np.flatnonzero(bags.totals)
    room = -(-len(filled) // SLAB) * SLAB
    elements, codes, counts = np.unique(bags.ids, return_inverse=True, return_counts=True)
    popular = np.flatnonzero(counts * _CELLS_PER_ENTRY > room)
    popular = np.sort(popular[np.argsort(counts[popular])[-_MAX_COLUMNS:]])
    columns = np.full(len(elements), -1, np.int32)
    columns[popular] = np.arange(len(popular))
    column_of = columns[codes]
    dense, rare = np.flatnonzero(column_of >= 0), np.flatnonzero(column_of < 0)

    # Among equal totals, bags with the same columns go together, which makes a slab's bounds tight.
    owners = np.repeat(np.arange(len(bags)), sizes_of(bags))
    patterns = np.bincount(owners[dense], np.sqrt(column_of[dense] + 1), len(bags))
    rows = filled[np.lexsort((patterns[filled], bags.totals[filled]))]
    padded = rows[np.arange(room).clip(max=len(rows) - 1)]
    place_of = np.zeros(len(bags), np.int64)
    place_of[rows] = np.arange(len(rows))
    places = place_of[owners]

    lists = Bags.group(codes[rare], len(elements), places[rare].view(np.uint64), bags.weights[rare])
    lowest, highest, cells, units = _dense_columns(
        places[dense], len(rows), column_of[dense], len(popular), bags.weights[dense]
    )
    return InvertedIndex(
        bags=bags.columns,
        first=first,
        elements=elements,
        columns=columns,
        starts=lists.offsets,
        places=lists.ids.astype(np.uint32),
        weights=lists.weights,
        lowest=lowest,
        highest=highest,
        cells=cells,
        units=units,
        totals=bags.totals[rows],
        numbers=first + rows,
        least_totals=bags.totals[padded[::STRIP]],
        least_numbers=first + padded.reshape(-1, STRIP).min(axis=1),
    )


def _dense_columns(
    places: Integers, place_count: int, columns: NDArray[np.int32], width: int, weights: Floats
) -> tuple[Floats, Floats, NDArray[np.uint16], Floats]:
    """Quantize the popular elements' weights to 16 bits, rounding up, for each slab of places.

    Return the index's `lowest`, `highest`, `cells` and `units`.
    """
    filled = np.diff([*range(0, place_count, SLAB), place_count])
    slabs = places // SLAB
    at = slabs * width + columns
    highest = np.zeros(len(filled) * width)
    np.maximum.at(highest, at, weights)
    lowest = highest * (np.bincount(at, minlength=len(highest)) == np.repeat(filled, width))
    np.minimum.at(lowest, at, weights)

    above = weights - lowest[at]
    largest = np.bincount(places, above, len(filled) * SLAB).reshape(-1, SLAB).max(axis=1)
    units = np.ldexp(1.0, np.frexp(largest / (2**16 - 1 - width))[1])
    cells = np.zeros((len(filled), width, SLAB), np.uint16)
    cells.reshape(-1)[(at - slabs) * SLAB + places] = np.ceil(above / units[slabs])
    return lowest, highest, cells, units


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
    stopped = Event()

    def search(batch: tuple[IndexedBlock, slice]) -> tuple[int, NeighborPairs]:
        block, rows = batch
        numbers = np.array(block.numbers[rows], np.int64)
        excluded = numbers if against is None else np.full_like(numbers, -1)
        parts = [NeighborPairs(numbers[:0], numbers[:0], np.empty(0))]
        for kind, (bags, _) in block.indexes.items():
            queries = _make_queries(bags, rows, excluded)
            heaps = NeighborHeaps(len(numbers), top, _join_threshold(kind, options))
            for other in indexed:
                for partner in _PARTNERS[kind]:
                    if partner in other.indexes and not stopped.is_set():
                        heaps.improve(other.indexes[partner][1], queries)
            at, others, scores = heaps.found()
            if kind is not Representation.BAG:
                scores = _equal_share(scores, options.size)
            parts.append(NeighborPairs(numbers[at], others, scores))
        return int(numbers[-1]) + 1, _best_pairs(parts, top)

    batches = (
        (block, slice(start, start + step))
        for block in query_blocks
        for start in range(0, len(block.numbers), step)
    )
    try:
        report("finding neighbors", 0)
        for done, found in map_ahead(search, batches, threads):
            yield found
            report("finding neighbors", done / count)
    finally:
        stopped.set()


def _key_count(blocks: Sequence[IndexedBlock]) -> int:
    return blocks[-1].numbers.stop if blocks else 0


def _make_queries(bags: ExactBags, rows: slice, excluded: Integers) -> Queries:
    """`excluded` has for each query the number of a key that must not be its neighbor, or -1."""
    some = slice_bags(bags, rows.start, rows.stop)
    elements, codes = np.unique(some.ids, return_inverse=True)
    return Queries(some.columns, elements, codes, bags.totals[rows], excluded)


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
    """Merge and sort the parts, keeping each query's `top` best."""
    queries, others, jaccards = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((others, -jaccards, queries))
    ranks = np.arange(len(order)) - queries[order].searchsorted(queries[order])
    kept = order[ranks < top]
    return NeighborPairs(queries[kept], others[kept], jaccards[kept])


def _keys_of(blocks: Sequence[IndexedBlock], numbers: Integers) -> pa.Array:
    """Look up the keys block by block, because Arrow would first copy all blocks into one array."""
    ordered, inverse = np.unique(numbers, return_inverse=True)
    starts = ordered.searchsorted([block.numbers.start for block in blocks[1:]])
    parts = [
        block.keys.take(number_array(in_block - block.numbers.start))
        for block, in_block in zip(blocks, np.split(ordered, starts), strict=True)
        if len(in_block)
    ]
    return pa.concat_arrays(parts).take(number_array(inverse))
