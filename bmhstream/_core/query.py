"""The wrapper of csrc/bmh_query.h, which scores stored bags against one query."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bmhstream._core.library import (
    BYTES,
    COUNTS,
    FLOATS,
    IDS,
    INTEGERS,
    BagColumns,
    Floats,
    Ids,
    Integers,
    c_bags,
    c_params,
    view,
)
from bmhstream._native import ffi, lib
from bmhstream.params import Params

# This many buckets are still in the processor's cache when they are scored.
_BUCKETS_AT_ONCE = 512
_FAULTS = {
    lib.BMH_ENTRY_CUT_OFF: "an entry is cut off",
    lib.BMH_WRONG_ENTRY_COUNT: "a key has not as many totals as its record says",
    lib.BMH_BAD_ENTRIES: "a key's entries are out of range or out of order",
}


class StoredBags(NamedTuple):
    """What the records of some slots say of their bags."""

    slots: Integers
    buckets: Integers  # how many buckets of totals each key has
    bucketed: Integers  # how many entries those have; ignored if there are none
    in_records: BagColumns


class Buckets(Protocol):
    """Stored buckets end to end. The offsets ascend from 0 to the length of the data."""

    @property
    def data(self) -> bytes: ...

    @property
    def offsets(self) -> Integers: ...


class QueryBag:
    """A finalized bag in a hash table, against which stored bags are scored."""

    def __init__(
        self, ids: Ids, weights: Floats, total: float, params: Params, by_containment: bool
    ) -> None:
        if not len(ids) == len(weights) < 2**32:
            raise ValueError("the query's ids do not fit its weights, or are too many")
        bits = (2 * len(ids) + 256).bit_length()
        cells = np.zeros(2**bits, np.uint32)
        bitmap = np.zeros(2 ** (bits + lib.BMH_FILTER_EXTRA_BITS) // 8 + 8, np.uint8)
        self._params = c_params(params)
        # The views keep the arrays alive for as long as the struct points into them.
        self._entries = view(IDS, ids), view(FLOATS, weights)
        self._tables = view(COUNTS, cells), view(BYTES, bitmap)
        fields = self._params, *self._entries, len(ids), total, by_containment, bits, *self._tables
        self._query = ffi.new("bmh_query *", fields)
        lib.bmh_index_query(self._query)

    def scores(
        self, bags: StoredBags, read_buckets: Callable[[Integers], Buckets], cutoff: float
    ) -> Floats | str:
        """Return each bag's exact score. If one is malformed, return the reason instead.

        A score below the cutoff may be given as 0. `read_buckets` is called with the keys of some
        buckets in the table `totals`.
        """
        count = len(bags.slots)
        if not count == len(bags.buckets) == len(bags.bucketed) == len(bags.in_records[0]) - 1:
            raise ValueError("the records do not fit the slots")
        numbers = np.empty(bags.buckets.max(initial=_BUCKETS_AT_ONCE), np.int64)
        starts, scores = np.empty(count + 1, np.int64), np.empty(count)
        columns = [view(INTEGERS, column) for column in bags[:3]]
        work = view(INTEGERS, numbers), view(INTEGERS, starts)
        runs = ffi.new("bmh_stored_bags *", (*columns, c_bags(*bags.in_records)[0], 0, 0, *work))
        query, c_scores = self._query, view(FLOATS, scores)
        while runs.stop < count:
            wanted = lib.bmh_plan_run(query, runs, _BUCKETS_AT_ONCE)
            buckets = read_buckets(numbers[:wanted])
            offsets = view(INTEGERS, buckets.offsets)
            if len(offsets) != wanted + 1 or offsets[wanted] != len(buckets.data):
                raise ValueError("the buckets do not fit their numbers")
            status = lib.bmh_score_run(query, runs, buckets.data, offsets, cutoff, c_scores)
            if status == lib.BMH_SCORING_NO_MEMORY:
                raise MemoryError("not enough memory to score a bag")
            if status != lib.BMH_SCORED:
                return _FAULTS[status]
            del buckets  # so that the next run gets the same memory, which is in the cache
        return scores
