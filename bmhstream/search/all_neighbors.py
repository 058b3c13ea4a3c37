"""Bags turned round: for each element, who has how much of it. See csrc/bmh_neighbors.h."""

import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from enum import Enum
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
from bmhstream.search.banding import needed_matches
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import Flags, KeySource, ReportProgress, ignore_progress
from bmhstream.tasks import map_ahead, thread_count

# An entry of a list costs about as much as this many cells of a column.
_CELLS_PER_ENTRY = 32
# Rounding up can cost each column one of the steps that 16 bits have.
_MOST_COLUMNS = 4096


def build_inverted_index(bags: ExactBags, first: int) -> InvertedIndex:
    """The bags are numbered from `first`. Empty ones get no place."""
    filled = np.flatnonzero(bags.totals)
    room = -(-len(filled) // SLAB) * SLAB
    elements, codes, counts = np.unique(bags.ids, return_inverse=True, return_counts=True)
    popular = np.flatnonzero(counts * _CELLS_PER_ENTRY > room)
    popular = np.sort(popular[np.argsort(counts[popular])[-_MOST_COLUMNS:]])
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
    return InvertedIndex(
        (bags.offsets, bags.ids, bags.weights),
        first,
        elements,
        columns,
        lists.offsets,
        lists.ids.astype(np.uint32),
        lists.weights,
        *_slabs(places[dense], len(rows), column_of[dense], len(popular), bags.weights[dense]),
        bags.totals[rows],
        first + rows,
        bags.totals[padded[::STRIP]],
        first + padded.reshape(-1, STRIP).min(axis=1),
    )


def queries_of(bags: ExactBags, rows: slice, numbers: Integers) -> Queries:
    some = slice_bags(bags, rows.start, rows.stop)
    elements, codes = np.unique(some.ids, return_inverse=True)
    columns = some.offsets, some.ids, some.weights
    return Queries(columns, elements, codes, bags.totals[rows], numbers)


def _slabs(
    places: Integers, place_count: int, columns: NDArray[np.int32], width: int, weights: Floats
) -> tuple[Floats, Floats, NDArray[np.uint16], Floats]:
    """The `lowest`, `highest`, `cells` and `units` of the entries that go in columns."""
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


# Keys in order, cut into blocks that are indexed one by one, from bags or from a key source.
#
# A pair with a bag that is not held is scored by its signatures. A signature is then a
# bag too, with
# an element of weight 1 for each component, so that the same join counts the equal components.


# A block ends on reaching either, so that its index stays in the processor's caches.
BLOCK_KEYS = 2**12
BLOCK_ENTRIES = 2**20
_RUNS_PER_BLOCK = 4
_MARK_BITS = 26
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

Representation = Enum("Representation", ["BAG", "HELD_SIGNATURE", "ONLY_SIGNATURE"])


class KeyRun(NamedTuple):
    """Each form has a row for each key, which is empty if the key does not have that form."""

    keys: Sequence[str]
    forms: dict[Representation, ExactBags]


class IndexedBlock(NamedTuple):
    """The keys with these numbers. A form that none of them has is left out."""

    numbers: range
    keys: pa.Array
    forms: dict[Representation, tuple[ExactBags, InvertedIndex]]


def index_blocks(runs: Iterable[KeyRun], threads: int) -> Iterator[IndexedBlock]:
    return map_ahead(_block, _gathered(runs), threads)


def runs_of_bags(keys: Sequence[str], bags: Bags, params: Params, threads: int) -> Iterator[KeyRun]:
    """From the keys' events, which need not be reduced."""
    every_few_keys = np.arange(0, len(bags), BLOCK_KEYS // _RUNS_PER_BLOCK)
    every_few_entries = np.arange(0, len(bags.ids), BLOCK_ENTRIES // _RUNS_PER_BLOCK)
    cuts = sorted_unique(
        every_few_keys, bags.offsets.searchsorted(every_few_entries), np.r_[len(bags)]
    )

    def run(ends: tuple[int, int]) -> KeyRun:
        reduced = slice_bags(bags, *ends).reduced(params.repeats)
        return KeyRun(keys[slice(*ends)], {Representation.BAG: ExactBags.of(reduced, params)})

    return map_ahead(run, pairwise(cuts.tolist()), threads)


def marks_of_unheld(sources: Iterable[KeySource], report: ReportProgress) -> Flags | None:
    """By hash, the components that a bag which is not held may have. None if all are held."""
    marks = None
    for source in sources:
        done = 0
        for _, slots in source.in_key_order() if source.params.repeats == "max" else ():
            report("finding large keys", done / max(source.key_count, 1))
            done += len(slots)
            if len(unheld := slots[~source.describe(slots)[2]]):
                marks = np.zeros(2**_MARK_BITS, bool) if marks is None else marks
                marks[_component_ids(source.sketched(unheld)[1]) >> 64 - _MARK_BITS] = True
    return marks


def runs_of_source(
    source: KeySource, marks: Flags | None, report: ReportProgress
) -> Iterator[KeyRun]:
    done = 0
    for _, some_slots in source.in_key_order(BLOCK_KEYS // _RUNS_PER_BLOCK):
        for slots, keys, bags, held in source.held_bags(some_slots):
            forms = {Representation.BAG: bags}
            if marks is not None:
                signatures = source.sketched(slots)[1]
                ids = _component_ids(signatures)
                useful = marks[ids >> 64 - _MARK_BITS] & (signatures < np.inf)
                forms[Representation.HELD_SIGNATURE] = _component_bags(ids, useful & held[:, None])
                forms[Representation.ONLY_SIGNATURE] = _component_bags(ids, useful & ~held[:, None])
            yield KeyRun(keys, forms)
            done += len(keys)
            report("reading keys", done / source.key_count)


def _component_ids(signatures: Floats) -> Ids:
    return signatures.view(np.uint64) * _GOLDEN + np.arange(signatures.shape[1], dtype=np.uint64)


def _component_bags(ids: Ids, kept: Flags) -> ExactBags:
    """The components that are left out still count in a bag's total."""
    sizes: Integers = kept.sum(axis=1)
    bags = Bags(offsets_of(sizes), ids[kept], np.ones(sizes.sum())).reduced("max")
    return ExactBags(bags.offsets, bags.ids, bags.weights, np.where(sizes, ids.shape[1], 0.0))


def _gathered(runs: Iterable[KeyRun]) -> Iterator[tuple[range, list[KeyRun]]]:
    first = stop = entries = 0
    some: list[KeyRun] = []
    for run in runs:
        some.append(run)
        stop += len(run.forms[Representation.BAG])
        entries += sum(len(bags.ids) for bags in run.forms.values())
        if stop - first >= BLOCK_KEYS or entries >= BLOCK_ENTRIES:
            yield range(first, stop), some
            first, entries, some = stop, 0, []
    if some:
        yield range(first, stop), some


def _block(gathered: tuple[range, list[KeyRun]]) -> IndexedBlock:
    numbers, runs = gathered
    forms = {}
    for form in runs[0].forms:
        parts = [run.forms[form] for run in runs]
        columns = zip(*((sizes_of(p), p.ids, p.weights, p.totals) for p in parts), strict=True)
        sizes, ids, weights, totals = map(np.concatenate, columns)
        if len(ids):
            bags = ExactBags(offsets_of(sizes), ids, weights, totals)
            forms[form] = bags, build_inverted_index(bags, numbers.start)
    return IndexedBlock(numbers, text_array([key for run in runs for key in run.keys]), forms)


# Joins blocks of keys with blocks of keys, a batch of queries at a time, on several threads.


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


# Every key's nearest other keys: of events in memory, or of a key source of any size.


MAX_THREADS = 1024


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
    """Each key's `top` (None: all) nearest others, from columns of events or a sparse matrix.

    The rows are `key`, `neighbor` and `jaccard`: by key, best first, ties in key order. Scores are
    exact, above 0 and at least `threshold`, so `size` and `seed` do not change them. `threads`
    defaults to all cores.
    """
    params = checked_params(size, seed, repeats, grid)
    wanted = JoinOptions.checked(top, threshold, params.size)
    if threads is None:
        threads = thread_count(MAX_THREADS)
    threads = checked_integer("threads", threads, 1, MAX_THREADS)
    names, codes, ids, values = keyed_events(keys, elements, weights)
    order = sorted(range(len(names)), key=names.__getitem__)
    bags = Bags.group(np.argsort(order)[codes], len(names), ids, values, threads)
    runs = runs_of_bags([names[code] for code in order], bags, params, threads)
    return neighbor_table(top_k_batches(list(index_blocks(runs, threads)), None, wanted, threads))


def stream_neighbors(
    sources: Sequence[KeySource], top: int | None, threshold: float, report: ReportProgress
) -> tuple[Generator[pa.RecordBatch, None, None], bool]:
    """The first source's rows, against the second if there is one; and whether all are exact.

    The sources are read by this call, and the search goes on as the batches are taken.
    """
    sources[0].params.require_comparable(sources[-1].params)
    wanted = JoinOptions.checked(top, threshold, sources[0].params.size)
    marks = marks_of_unheld(sources, report)
    asking, *others = (
        spill_to_disk(index_blocks(runs_of_source(each, marks, report), thread_count()))
        for each in sources
    )
    against = others[0] if others else None
    return top_k_batches(asking, against, wanted, thread_count(MAX_THREADS), report), marks is None
