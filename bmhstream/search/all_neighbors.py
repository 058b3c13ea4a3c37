"""Every key's nearest other keys: of events in memory, or of a key source of any size."""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream.bags import Bags
from bmhstream.columns import keyed_events
from bmhstream.params import Repeats, checked_integer, checked_params
from bmhstream.search.key_source import KeySource, ReportProgress
from bmhstream.search.neighbor_blocks import (
    index_blocks,
    marks_of_unheld,
    runs_of_bags,
    runs_of_source,
)
from bmhstream.search.neighbor_join import JoinOptions, neighbor_table, top_k_batches
from bmhstream.search.shelf import spill_to_disk
from bmhstream.tasks import thread_count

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
