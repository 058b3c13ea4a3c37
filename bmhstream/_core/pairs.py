"""Candidate pairs, verified in C. csrc/bmh_pairs.h describes the arrays."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import FLOATS, IDS, INTEGERS, Floats, Integers, c_bags, view
from bmhstream._core.scores import BagColumns
from bmhstream._core.search import COUNTS, SPARE_WORDS, Counts, Words, row_words
from bmhstream._native import ffi, lib

GROUP_END: int = lib.BMH_GROUP_END
_PAIR = np.dtype([("a", np.uint32), ("b", np.uint32), ("score", np.float64)])
_PAIRS_PER_CALL = 2**14


class CandidateGroups(NamedTuple):
    """Which keys each key is tried against, and how many tries that makes in all."""

    offsets: Integers
    probes: Integers
    members: Counts
    tries: float


class Verifier(NamedTuple):
    """What decides a pair. `signatures` may be empty if every bag is held."""

    rows: Words
    fewest_parts: int
    held: NDArray[np.bool_]
    bags: BagColumns
    totals: Floats
    signatures: Floats
    threshold: float


def find_pairs(groups: CandidateGroups, judge: Verifier) -> Iterator[tuple[NDArray[np.void], int]]:
    """Batches of records (a, b, score), ascending, each with the number of keys that are done."""
    candidates, first, count = _candidates(groups, judge), ffi.new("uint32_t *"), len(judge.held)
    seen, found = np.zeros(count, np.uint32), np.empty(count + _PAIRS_PER_CALL, _PAIR)
    while first[0] < count:
        buffers = view(COUNTS, seen), view("bmh_pair[]", found), len(found)
        yield found[: lib.bmh_find_pairs(candidates, first, *buffers)].copy(), first[0]


def cluster_roots(
    groups: CandidateGroups, judge: Verifier, skips: Counts, report: Callable[[int], None]
) -> Counts:
    """For each key, the first of its cluster. `skips` has a zero for each of the members."""
    candidates, first, count = _candidates(groups, judge), ffi.new("uint32_t *"), len(judge.held)
    parent, seen = np.arange(count, dtype=np.uint32), np.zeros(count, np.uint32)
    clusters = ffi.new("bmh_clusters *", [view(COUNTS, each) for each in (parent, skips, seen)])
    while first[0] < count:
        lib.bmh_join_clusters(candidates, first, clusters)
        report(first[0])
    while not np.array_equal(higher := parent[parent], parent):
        parent = higher
    return parent


def _candidates(groups: CandidateGroups, judge: Verifier) -> Any:
    """The arrays must outlive the result."""
    count, size = len(judge.held), judge.signatures.shape[1]
    if not (
        len(groups.offsets) == count + 1
        and len(judge.rows) == count * row_words(size) + SPARE_WORDS
        and (len(judge.totals) == count or not judge.held.any())
        and (len(judge.signatures) == count or judge.held.all())
    ):
        raise ValueError("the arrays do not fit each other")
    tried = view(INTEGERS, groups.offsets), view(INTEGERS, groups.probes)
    screen = view(COUNTS, groups.members), view(IDS, judge.rows), judge.fewest_parts
    bags = view("bool[]", judge.held), c_bags(*judge.bags)[0], view(FLOATS, judge.totals)
    rest = view(FLOATS, judge.signatures), judge.threshold
    return ffi.new("bmh_candidates *", (count, size, *tried, *screen, *bags, *rest))
