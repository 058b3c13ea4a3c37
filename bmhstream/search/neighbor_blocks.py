"""Keys in order, cut into blocks that are indexed one by one, from bags or from a key source.

A pair with a bag that is not held is scored by its signatures. A signature is then a bag too, with
an element of weight 1 for each component, so that the same join counts the equal components.
"""

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.neighbors import InvertedIndex
from bmhstream.bag_algebra import offsets_of, sizes_of, slice_bags
from bmhstream.bags import Bags
from bmhstream.columns.arrow_buffers import text_array
from bmhstream.params import Params
from bmhstream.search.element_index import build_inverted_index
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import Flags, KeySource, ReportProgress
from bmhstream.search.working_arrays import sorted_unique
from bmhstream.tasks import map_ahead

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
