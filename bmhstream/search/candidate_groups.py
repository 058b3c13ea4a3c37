"""Ways to choose the pairs of keys that are worth a try, all found by sorting."""

from collections.abc import Iterator

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.pairs import GROUP_END, CandidateGroups
from bmhstream._core.search import Counts
from bmhstream.bag_algebra import offsets_of, sizes_of
from bmhstream.search.exact_scores import ExactBags, jaccards
from bmhstream.search.key_source import Flags
from bmhstream.search.working_arrays import large_array, sorted_unique

# Far more than rounding adds to a running sum of shares.
_SLACK = 1e-6
_SAMPLED_PROBES = 2000


def all_pairs_in_runs(bounds: Integers) -> CandidateGroups:
    """Every pair within each run of keys, from one bound up to the next."""
    sizes, keys = np.diff(bounds), np.arange(bounds[-1])
    members = np.insert(keys, bounds[1:], GROUP_END).astype(np.uint32)
    probes = keys + np.repeat(np.arange(len(sizes)), sizes) + 1
    return CandidateGroups(
        np.arange(len(keys) + 1), probes, members, float((sizes * (sizes - 1.0)).sum() / 2)
    )


def all_pairs_among(chosen: Flags) -> CandidateGroups:
    """Every pair of the chosen keys."""
    _, probes, _, tries = all_pairs_in_runs(np.array([0, np.count_nonzero(chosen)]))
    members = np.append(np.flatnonzero(chosen), GROUP_END).astype(np.uint32)
    return CandidateGroups(offsets_of(chosen.astype(np.int64)), probes, members, tries)


def count_filter_candidates(signatures: Floats, needed: int) -> CandidateGroups:
    """Every pair, but for keys with too few components that any other key has too."""
    shared = np.zeros(len(signatures), np.int64)
    for column in signatures.T:
        order = np.argsort(column)
        repeats = np.diff(column[order]) == 0
        shared[order] += np.append(repeats, False) | np.append(False, repeats)
    return all_pairs_among(shared >= needed)


def colliding_slots(hashes: Counts) -> Iterator[Counts]:
    """For each band, the columns that share a hash, other than 0, with another."""
    for band in hashes:
        keys, joined = _sorted_band(band)
        yield np.concatenate([keys[joined], keys[joined + 1]])


def lsh_candidates(hashes: Counts, chosen: Integers) -> CandidateGroups:
    """The pairs of the chosen columns that have one hash in some band."""
    count, bands = len(chosen), len(hashes)
    probes = large_array((count, bands), np.int64)
    # The first key of a group is never looked up, which leaves room for the group's end.
    members = large_array((count * bands + 1,), np.uint32)
    members[0], used, tries = GROUP_END, 1, 0.0
    for band, row in enumerate(hashes):
        keys, joined = _sorted_band(row[chosen])
        starts_group = np.diff(joined, prepend=-2) > 1
        places = np.arange(len(joined)) + np.cumsum(starts_group) - 1 + used
        later = np.diff(np.flatnonzero(starts_group), append=len(joined))
        members[used : (used := used + len(joined) + len(later))] = GROUP_END
        members[places], probes[keys[joined], band] = keys[joined + 1], places
        tries += float((later * (later + 1.0)).sum() / 2)
    return CandidateGroups(np.arange(count + 1) * bands, probes.ravel(), members[:used], tries)


def prefix_filter_candidates(bags: ExactBags, threshold: float) -> CandidateGroups:
    """Pairs that share one of their rarest elements. No pair that reaches the threshold is lost.

    Put all elements in one order, the rare ones first. Such a pair shares at least t of the heavier
    bag and 2t / (1 + t) of the lighter. So its first common element comes within 1 - t of the
    weight of both, and within (1 - t) / (1 + t) of one. Popular elements come later than that.
    """
    _, elements, uses = np.unique(bags.ids, return_inverse=True, return_counts=True)
    ranks = np.empty(len(uses), np.int64)
    ranks[np.argsort(uses)] = np.arange(len(uses))
    sizes = sizes_of(bags)
    keys = np.repeat(np.arange(len(bags)), sizes)
    order = np.argsort(keys << 32 | ranks[elements])
    elements = elements[order]
    running = np.append(0, np.cumsum(bags.weights[order] / bags.totals[keys]))
    before = running[:-1] - running[bags.offsets[keys]] - _SLACK

    early = (before <= 1 - threshold) & (uses[elements] > 1)
    keys, elements = keys[early], elements[early]
    earliest = before[early] <= (1 - threshold) / (1 + threshold)
    # An element has two groups: the keys that have it early, and those that have it earliest.
    # A key of the second looks in the first, and any other in the second.
    first = elements << 33 | keys
    second = first | 1 << 32
    wanted = np.where(earliest, first, second)
    listed = np.sort(np.concatenate([first, second[earliest], sorted_unique(wanted | GROUP_END)]))
    order, probes = np.argsort(wanted), np.empty_like(wanted)  # searched in order, for the cache
    probes[order] = listed.searchsorted(wanted[order], "right")
    tries = float(listed.searchsorted(wanted[order] | GROUP_END).sum() - probes.sum())
    offsets = keys.searchsorted(np.arange(len(bags) + 1))
    return CandidateGroups(offsets, probes, listed.astype(np.uint32), tries)


def wasted_work(
    groups: CandidateGroups, bags: ExactBags, threshold: float, screened_below: float
) -> float:
    """About what the tries that fail will cost, by a sample. Those that succeed hardly count: a
    cluster skips most of them, and a pair takes longer to hand over than to find.

    A pair that is too close for its fingerprints to rule it out costs a try for every few entries.
    """
    if not groups.tries:
        return 0
    random = np.random.default_rng(0)
    chosen = random.integers(len(groups.probes), size=_SAMPLED_PROBES)
    starts, ends = groups.probes[chosen], np.flatnonzero(groups.members == GROUP_END)
    lengths = ends[ends.searchsorted(starts)] - starts
    chosen, starts, lengths = chosen[lengths > 0], starts[lengths > 0], lengths[lengths > 0]
    a = groups.offsets.searchsorted(chosen, "right") - 1
    b = groups.members[starts + random.integers(lengths)].astype(np.int64)
    scores, sizes = jaccards(bags, a, bags, b), sizes_of(bags)
    costs = (scores < threshold) * (1 + (scores >= screened_below) * (sizes[a] + sizes[b]) / 4)
    return groups.tries * (float(np.average(costs, weights=lengths)) if len(costs) else 1)


def _sorted_band(hashes: Counts) -> tuple[Counts, Integers]:
    """The keys by hash, and the places at which the next key has the same one."""
    ordered = np.sort(hashes.astype(np.uint64) << 32 | np.arange(len(hashes), dtype=np.uint64))
    values = ordered >> 32
    joined = np.flatnonzero((values[1:] == values[:-1]) & (values[1:] != 0))
    return ordered.astype(np.uint32), joined
