"""Many bags (weighted sets) in three shared arrays, and operations on all of them at once.

Keyed streams use these because a sketch object for each key would cost too much.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers, as_c_array
from bmhstream._core.library import BagColumns
from bmhstream.columns import keyed_events
from bmhstream.errors import ParameterError
from bmhstream.params import Params, Repeats, checked_integer, checked_params
from bmhstream.tasks import even_slices, run_in_threads

# Less work than this takes less time than starting a thread.
_BAGS_PER_TASK = 32
_EVENTS_PER_TASK = 100_000


def signatures_by_key(
    keys: Any,
    elements: Any = None,
    weights: Any = None,
    *,
    size: int = 256,
    seed: int = 0,
    repeats: Repeats = "max",
    grid: str = "float32",
    threads: int = 1,
) -> tuple[list[str], Floats]:
    """Sketch columns of events in memory. Return the distinct keys, and a signature row for each.

    The rows have the same bits as `StreamingSketch.signature()`, whatever `threads` is. A SciPy
    sparse matrix may stand for the three columns: row `i` is then the key `str(i)`.
    """
    params = checked_params(size, seed, repeats, grid)
    threads = checked_integer("threads", threads, 1, 1024)
    distinct, codes, ids, values = keyed_events(keys, elements, weights)
    bags = Bags.group(codes, len(distinct), ids, values, threads)
    signatures = np.empty((len(bags), params.size))

    def sketch_part(part: slice) -> None:
        some = Bags(bags.offsets[part.start : part.stop + 1], bags.ids, bags.weights)
        signatures[part] = np.inf
        (some.reduced("sum") if repeats == "sum" else some).lower(params, signatures[part])

    run_in_threads(sketch_part, _task_slices(len(bags), threads), threads)
    return distinct, signatures


@dataclass(frozen=True, eq=False)
class Bags:
    """Bags in columns: bag `i` has the ids and weights from `offsets[i]` up to `offsets[i + 1]`."""

    offsets: Integers
    ids: Ids
    weights: Floats

    @classmethod
    def group(
        cls, codes: Integers, count: int, ids: Ids, weights: Floats, threads: int = 1
    ) -> "Bags":
        """Make `count` bags by a stable counting sort: event `i` goes to bag `codes[i]`."""
        if not len(codes) == len(ids) == len(weights):
            raise ParameterError(f"there are {len(codes)} keys but {len(ids)} elements")
        codes, (ids, weights) = as_c_array(codes, np.int64), _c_entries(ids, weights)
        parts = even_slices(len(codes), min(threads, len(codes) // _EVENTS_PER_TASK))
        counts = [np.bincount(codes[part], minlength=count) for part in parts]
        bags = cls(offsets_of(reduce(np.add, counts)), np.empty_like(ids), np.empty_like(weights))
        # In each bag, a part's events go after those of the parts before it.
        cursors = list(accumulate(counts[:-1], initial=bags.offsets[:-1].copy()))

        def scatter(task: int) -> None:
            events = codes[parts[task]], ids[parts[task]], weights[parts[task]]
            _core.scatter_events(cursors[task], bags.ids, bags.weights, *events)

        run_in_threads(scatter, range(len(parts)), threads)
        return bags

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def columns(self) -> BagColumns:
        return self.offsets, self.ids, self.weights

    def copy_columns(self) -> BagColumns:
        """Return copies that C may change in place, with offsets that start at 0."""
        start, end = self.offsets[0], self.offsets[-1]
        return (
            np.subtract(self.offsets, start, dtype=np.int64),
            np.array(self.ids[start:end], np.uint64),
            np.array(self.weights[start:end], np.float64),
        )

    def reduced(self, repeats: Repeats) -> "Bags":
        """Return the canonical form: sorted by id, without zeros, and with repeated ids folded.

        Under "sum", an id's exact total is held as one to six entries, largest first.
        """
        offsets, ids, weights = self.copy_columns()
        _core.reduce_bags(offsets, ids, weights, repeats == "sum")
        return Bags(offsets, ids[: offsets[-1]], weights[: offsets[-1]])

    def lower(self, params: Params, signatures: Floats, threads: int = 1) -> None:
        """Sketch bag `i` into `signatures[i]`, which becomes the minimum of the two signatures.

        An id that repeats within a bag counts with its largest weight.
        """
        offsets, entries = as_c_array(self.offsets, np.int64), _c_entries(self.ids, self.weights)
        if len(signatures) != len(self):
            raise ValueError(f"{len(signatures)} signatures do not fit {len(self)} bags")

        def lower_part(part: slice) -> None:
            bounds = offsets[part.start : part.stop + 1]
            _core.lower_bags(bounds, *entries, params, signatures[part])

        run_in_threads(lower_part, _task_slices(len(self), threads), threads)


def _task_slices(count: int, threads: int) -> list[slice]:
    """Split the bags into several tasks for each thread, because bags differ in cost."""
    return even_slices(count, min(16 * threads, count // _BAGS_PER_TASK) if threads > 1 else 1)


def _c_entries(ids: Ids, weights: Floats) -> tuple[Ids, Floats]:
    return as_c_array(ids, np.uint64), as_c_array(weights, np.float64)


def sizes_of(bags: Bags) -> Integers:
    """Return the number of entries in each bag."""
    return bags.offsets[1:] - bags.offsets[:-1]


def slice_bags(bags: Bags, first: int, stop: int) -> Bags:
    offsets = bags.offsets[first : stop + 1]
    entries = slice(offsets[0], offsets[-1])
    return Bags(offsets - offsets[0], bags.ids[entries], bags.weights[entries])


def mask_bags(bags: Bags, kept: NDArray[np.bool_]) -> Bags:
    """Return the same number of bags, with every bag that is not `kept` made empty."""
    if kept.all():
        return bags
    sizes = sizes_of(bags) * kept
    entries = ranges(bags.offsets[:-1], sizes)
    return Bags(offsets_of(sizes), bags.ids[entries], bags.weights[entries])


def select_bags(bags: Bags, kept: NDArray[np.bool_]) -> Bags:
    """Return only the bags that are `kept`."""
    bags = mask_bags(bags, kept)
    return Bags(offsets_of(sizes_of(bags)[kept]), bags.ids, bags.weights)


def bags_differ(a: Bags, b: Bags) -> NDArray[np.bool_]:
    """Return for each `i` whether bag `i` of `a` and of `b` differ in their entries or order."""
    differ: NDArray[np.bool_] = sizes_of(a) != sizes_of(b)
    a, b = mask_bags(a, ~differ), mask_bags(b, ~differ)
    entries = np.flatnonzero((a.ids != b.ids) | (a.weights != b.weights))
    differ[a.offsets.searchsorted(entries, "right") - 1] = True
    return differ


def combine_bags(parts: Iterable[Bags]) -> Bags:
    """Concatenate bag `i` of every part into bag `i`. The parts must have equally many bags."""
    parts = list(parts)
    filled = [part for part in parts if len(part.ids)] or parts[:1]
    if len(filled) == 1:
        return filled[0]
    count = len(filled[0])
    codes = np.concatenate([np.repeat(np.arange(count), sizes_of(part)) for part in filled])
    ids = np.concatenate([part.ids for part in filled])
    return Bags.group(codes, count, ids, np.concatenate([part.weights for part in filled]))


def offsets_of(sizes: Integers) -> Integers:
    """Return 0 and the running sums of the sizes."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=offsets[1:])
    return offsets


def ranges(starts: Integers, sizes: Integers) -> Integers:
    """Concatenate `range(start, start + size)` for each start and size."""
    offsets = offsets_of(sizes)
    numbers: Integers = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)
    return numbers


def sorted_unique(*parts: Integers) -> Integers:
    """Return the distinct values of the arrays, in order. `np.unique` hashes, and is slower."""
    ordered = np.sort(np.concatenate(parts))
    is_first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
    return ordered[is_first]
