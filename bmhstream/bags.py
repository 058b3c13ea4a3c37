"""Many bags in columns, for keyed streams that cannot afford a sketch object for each key."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import element_ids, weight_values
from bmhstream.keys import key_codes
from bmhstream.params import Params, Repeats, checked_integer, checked_params

# Fewer bags than this are done before a thread has started.
_BAGS_PER_TASK = 64


@dataclass(frozen=True, eq=False)
class Bags:
    """Bag `i` is the entries from `offsets[i]` up to `offsets[i + 1]`."""

    offsets: Integers
    ids: Ids
    weights: Floats

    @classmethod
    def group(cls, codes: Integers, count: int, ids: Ids, weights: Floats) -> "Bags":
        """Put each event into the bag that its code numbers."""
        return cls(*_core.group_bags(_plain(codes, np.int64), count, *_entries(ids, weights)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def reduced(self, repeats: Repeats) -> "Bags":
        """The canonical form: sorted by id, without zeros, and with repeats folded.

        Under "sum" an id's exact total takes one to six entries, largest first, that add up to it.
        """
        start, end = self.offsets[0], self.offsets[-1]
        offsets = np.subtract(self.offsets, start, dtype=np.int64)
        ids = np.array(self.ids[start:end], np.uint64)
        weights = np.array(self.weights[start:end], np.float64)
        _core.reduce_bags(offsets, ids, weights, repeats == "sum")
        return Bags(offsets, ids[: offsets[-1]], weights[: offsets[-1]])

    def lower(self, params: Params, signatures: Floats, threads: int = 1) -> None:
        """Lower row `i` of `signatures` by bag `i`, whose repeats keep their largest weight."""
        offsets, entries = _plain(self.offsets, np.int64), _entries(self.ids, self.weights)
        if len(signatures) != len(self):
            raise ValueError(f"{len(signatures)} signatures do not fit {len(self)} bags")

        def lower_part(start: int, end: int) -> None:
            _core.lower_bags(offsets[start : end + 1], *entries, params, signatures[start:end])

        _share_out(lower_part, len(self), threads)


def signatures_by_key(
    keys: Any,
    elements: Any,
    weights: Any = None,
    *,
    size: int = 256,
    seed: int = 0,
    repeats: Repeats = "max",
    grid: str = "float32",
    threads: int = 1,
) -> tuple[list[str], Floats]:
    """Sketch columns of events in memory: the distinct keys, and a row of signature for each.

    The rows have the same bits as `StreamingSketch.signature()`, whatever `threads` is.
    """
    params = checked_params(size, seed, repeats, grid)
    threads = checked_integer("threads", threads, 1, 1024)
    distinct, codes = key_codes(keys)
    ids = element_ids(elements)
    bags = Bags.group(codes, len(distinct), ids, weight_values(weights, len(ids)))
    signatures = np.empty((len(bags), params.size))

    def sketch_part(start: int, end: int) -> None:
        part = Bags(bags.offsets[start : end + 1], bags.ids, bags.weights)
        signatures[start:end] = np.inf
        (part.reduced("sum") if repeats == "sum" else part).lower(params, signatures[start:end])

    _share_out(sketch_part, len(bags), threads)
    return distinct, signatures


def _share_out(work: Callable[[int, int], None], count: int, threads: int) -> None:
    """Call `work` on ranges that cover `count`; several for a thread, as bags differ in cost."""
    tasks = min(16 * threads, count // _BAGS_PER_TASK)
    if threads == 1 or tasks < 2:
        work(0, count)
        return
    from concurrent.futures import ThreadPoolExecutor

    bounds = pairwise(count * task // tasks for task in range(tasks + 1))
    with ThreadPoolExecutor(threads) as pool:
        for future in [pool.submit(work, start, end) for start, end in bounds]:
            future.result()


def _plain(values: Any, dtype: Any) -> Any:
    return np.require(values, dtype, "CA")


def _entries(ids: Ids, weights: Floats) -> tuple[Ids, Floats]:
    return _plain(ids, np.uint64), _plain(weights, np.float64)
