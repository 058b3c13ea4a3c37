"""The wrapper of csrc/bmh_query.h, which scores stored bags against one query."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from bmhstream._core.library import (
    BYTES,
    COUNTS,
    FLOATS,
    IDS,
    INTEGERS,
    Floats,
    Ids,
    Integers,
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
_SCORED_KEY = np.dtype("i8, i8, i8, f8")


class ScoredBags(NamedTuple):
    """The result of scoring the bags of some slots."""

    found: list[tuple[int, str, float]]  # the slot, key and score of each that reaches the cutoff
    unheld: Integers  # the slots whose bags are not held


class Values(Protocol):
    """Stored values end to end. The offsets ascend from 0 to the length of the data."""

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

    def score(
        self,
        slots: Integers,
        records: Values,
        read_buckets: Callable[[Integers], Values],
        stored_buckets: int,
        cutoff: float,
    ) -> ScoredBags | str:
        """Find the bags that score above 0 and at least the cutoff, or return what is malformed.

        `read_buckets` is given keys of the table `totals`, which has at most `stored_buckets`.
        """
        count, data = len(slots), records.data
        scored, unheld = np.empty(count, _SCORED_KEY), np.empty(count, np.int64)
        inputs = view(INTEGERS, slots), _c_offsets(records, count), view(BYTES, data)
        outputs = view("bmh_scored_key[]", scored), view(INTEGERS, unheld)
        bags = ffi.new("bmh_stored_bags *", (count, *inputs, *outputs))
        if fault := lib.bmh_check_stored_bags(bags):
            return str(ffi.string(fault).decode())
        if bags.most_buckets > stored_buckets:
            return "a record counts more totals than there are"
        numbers = np.empty(max(bags.most_buckets, _BUCKETS_AT_ONCE), np.int64)
        starts = np.empty(count + 1, np.int64)
        bags.numbers, bags.starts = view(INTEGERS, numbers), view(INTEGERS, starts)
        while bags.stop < count:
            wanted = lib.bmh_plan_run(self._query, bags, _BUCKETS_AT_ONCE)
            buckets = read_buckets(numbers[:wanted])
            status = lib.bmh_score_run(
                self._query, bags, buckets.data, _c_offsets(buckets, wanted), cutoff
            )
            if status == lib.BMH_SCORING_NO_MEMORY:
                raise MemoryError("not enough memory to score a bag")
            if status != lib.BMH_SCORED:
                return _FAULTS[status]
            del buckets  # so that the next run gets the same memory, which is in the cache
        try:
            rows = scored[: bags.scored_count].tolist()
            found = [(slot, data[start:stop].decode(), score) for slot, start, stop, score in rows]
        except UnicodeDecodeError:
            return "a record's key is not text"
        return ScoredBags(found, unheld[: bags.unheld_count])


def _c_offsets(values: Values, count: int) -> Any:
    offsets = view(INTEGERS, values.offsets)
    if len(offsets) != count + 1 or offsets[count] != len(values.data):
        raise ValueError("the values do not fit their keys")
    return offsets
