"""The wrapper of csrc/bmh_query.h, which scores stored bags against one query."""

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
    check_offsets,
    view,
)
from bmhstream._native import ffi, lib
from bmhstream.params import Params

ENTRY_BYTES: int = lib.BMH_ENTRY_BYTES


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
        self.ids, self.by_containment = ids, by_containment
        self._params = c_params(params)
        # The views keep the arrays alive for as long as the struct points into them.
        self._entries = view(IDS, ids), view(FLOATS, weights)
        self._tables = view(COUNTS, cells), view(BYTES, bitmap)
        fields = *self._entries, len(ids), total, by_containment, bits, *self._tables
        self._query = ffi.new("bmh_query *", fields)
        lib.bmh_index_query(self._query)

    def score(
        self,
        in_records: BagColumns,
        in_buckets: bytes,
        offsets: Integers,
        cutoff: float,
        scores: Floats,
    ) -> bool:
        """Fill in each bag's exact score. Return False if the stored entries are not valid.

        A score below the cutoff may be given as 0. Bag `i` has the entries of bag `i` of
        `in_records`, and the stored entries from `offsets[i]` to `offsets[i + 1]` of `in_buckets`.
        """
        if not len(offsets) == len(in_records[0]) == len(scores) + 1:
            raise ValueError("the buckets and the scores do not fit the records")
        check_offsets(offsets, len(in_buckets) // ENTRY_BYTES)
        bags = c_bags(*in_records), view(BYTES, in_buckets), view(INTEGERS, offsets)
        status: int = lib.bmh_score_stored_bags(
            self._query, self._params, *bags, cutoff, view(FLOATS, scores)
        )
        if status == lib.BMH_NO_MEMORY:
            raise MemoryError("not enough memory to score a bag")
        return not status
