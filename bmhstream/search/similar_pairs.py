"""The threshold join: all pairs of keys that reach a similarity, and the clusters that they form.

The join first generates candidate pairs and then verifies each in C. Candidates normally come from
LSH bands. Popular elements, or many nearly equal bags, make most pairs collide in some band. Then
prefix filtering on the bags, or count filtering on the signatures, is used if that is cheaper.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers
from bmhstream._core.search import (
    COMPONENTS_AT_ONCE,
    GROUP_END,
    SPARE_WORDS,
    CandidateGroups,
    Counts,
    Verifier,
    Words,
    cluster_roots,
    find_pairs,
    make_rows,
    row_words,
)
from bmhstream.bags import offsets_of, sizes_of, sorted_unique
from bmhstream.estimates import fewest_matches
from bmhstream.scratch import large_array
from bmhstream.search.banding import Banding, allowed_miss, banding_for_pairs, needed_matches
from bmhstream.search.exact_scores import ExactBags, jaccards
from bmhstream.search.key_source import Flags, KeySource, ReportProgress
from bmhstream.search.results import Pair

# Up to this many keys, bands that miss no pair cost little more than the usual ones.
EXACT_UP_TO_KEYS = 10_000
# Sorting one element or component for a filter costs about as much as verifying this many pairs.
PAIRS_PER_SORTED_ENTRY = 30
_MAX_SORTED_ENTRIES = 2**25  # they take some 80 bytes each
# A margin for prefix filtering, far above the rounding error in a running sum of shares.
_SLACK = 1e-6
_SAMPLED_PROBES = 2000


class ThresholdJoin:
    """The join of a source's keys with themselves.

    The constructor reads all that is needed from the source and generates the candidates. `pairs`
    and `clusters` verify them, and may be called after the source's transaction has ended. Keys are
    numbered in key order, counting only those that may have a partner.
    """

    def __init__(
        self, source: KeySource, threshold: float, exact: bool, refine: bool, report: ReportProgress
    ) -> None:
        self._report = report
        size = source.params.size
        exact = exact or source.key_count <= EXACT_UP_TO_KEYS
        banding = banding_for_pairs(size, threshold, exact, refine)
        min_equal = _min_equal_fingerprints(size, threshold, exact, refine)

        # If every pair is a candidate, a single band still tells which keys are empty.
        hashes = source.band_hashes(banding or Banding(1, size), report)
        slots = np.flatnonzero(_has_collision(hashes, report) if banding else hashes[0])
        keys, entries, held = source.describe(slots)
        order = sorted(range(len(keys)), key=keys.__getitem__)
        self._keys, slots, held = [keys[i] for i in order], slots[order], held[order] & refine
        self.has_estimates = not held.all()

        bags = self._read_bags(source, slots if held.any() else slots[:0], refine * entries.sum())
        signatures, rows = self._read_sketches(source, slots)
        self._verifier = Verifier(
            rows, min_equal, held, bags.columns, bags.totals, signatures, float(threshold)
        )

        report("sorting", 0)
        groups = _all_pairs_among(np.ones(len(slots), bool))
        if banding:
            groups = min(groups, _lsh_candidates(hashes, slots), key=_pair_count)
        self._groups = self._filtered(groups, bags, refine) if threshold else groups

    def pairs(self) -> Iterator[Pair]:
        keys = self._keys
        for found, done in find_pairs(self._groups, self._verifier):
            for a, b, score in found.tolist():
                yield Pair(keys[a], keys[b], score)
            self._report_verified(done)

    def clusters(self) -> list[list[str]]:
        skips = large_array(self._groups.members.shape, np.uint32)
        roots = cluster_roots(self._groups, self._verifier, skips, self._report_verified)
        members: dict[int, list[str]] = {}
        for root, key in zip(roots.tolist(), self._keys, strict=True):
            members.setdefault(root, []).append(key)
        return [cluster for cluster in members.values() if len(cluster) > 1]

    def _filtered(self, groups: CandidateGroups, bags: ExactBags, refine: bool) -> CandidateGroups:
        """Return the candidates of a prefix or count filter if they cost less, or else `groups`."""
        verifier, worth_sorting = self._verifier, groups.pair_count / PAIRS_PER_SORTED_ENTRY
        if not self.has_estimates and 0 < len(bags.ids) <= min(worth_sorting, _MAX_SORTED_ENTRIES):
            by_prefix = _prefix_filter_candidates(bags, verifier.threshold)
            return min(by_prefix, groups, key=lambda each: _wasted_work(each, bags, verifier))
        if not refine and 0 < verifier.signatures.size <= worth_sorting:
            by_count = _count_filter_candidates(verifier.signatures, verifier.min_equal)
            return min(groups, by_count, key=_pair_count)
        return groups

    def _report_verified(self, done: int) -> None:
        # A key is compared only with later keys, so the first ones take longest.
        self._report("comparing", 1 - (1 - done / len(self._keys)) ** 2)

    def _read_bags(self, source: KeySource, slots: Integers, max_entries: int) -> ExactBags:
        offsets, totals = np.zeros(len(slots) + 1, np.int64), np.empty(len(slots))
        ids, weights = (large_array((max_entries,), kind) for kind in (np.uint64, np.float64))
        done = used = 0
        for _, _, bags, _ in source.held_bags(slots):
            offsets[done : done + len(bags) + 1] = used + bags.offsets
            totals[done : (done := done + len(bags))] = bags.totals
            entries = slice(used, used := used + len(bags.ids))
            ids[entries], weights[entries] = bags.ids, bags.weights
            self._report("reading bags", done / len(slots))
        return ExactBags(offsets, ids[:used], weights[:used], totals)

    def _read_sketches(self, source: KeySource, slots: Integers) -> tuple[Floats, Words]:
        """Return the signatures, if any are needed, and the first plane of the fingerprints."""
        size = source.params.size
        signatures = large_array((len(slots) * self.has_estimates, size), np.float64)
        words = large_array((len(slots) * row_words(size) + SPARE_WORDS,), np.uint64)
        rows = words[:-SPARE_WORDS].reshape(len(slots), row_words(size))
        for start in range(0, len(slots), step := COMPONENTS_AT_ONCE // size):
            part = slice(start, start + step)
            rows[part] = source.rows(slots[part], 1)[0]
            if self.has_estimates:
                signatures[part] = source.sketched(slots[part])[1]
            self._report("reading signatures", start / len(slots))
        return signatures, words


def pairs_in_runs(
    signatures: Floats, bounds: Integers, threshold: float, bags: ExactBags | None, held: Flags
) -> Iterator[NDArray[np.void]]:
    """Verify every pair within each run of signatures, and yield batches of (a, b, score) records.

    Run `i` is the rows from `bounds[i]` up to `bounds[i + 1]`. Two rows that are both `held` are
    scored by their `bags`.
    """
    rows = np.append(make_rows(signatures)[0], np.zeros(SPARE_WORDS, np.uint64))
    min_equal = _min_equal_fingerprints(signatures.shape[1], threshold, False, bags is not None)
    if bags is None:
        bags = ExactBags(np.zeros(1, np.int64), np.empty(0, np.uint64), np.empty(0), np.empty(0))
    verifier = Verifier(
        rows, min_equal, held, bags.columns, bags.totals, signatures, float(threshold)
    )
    return (found for found, _ in find_pairs(_all_pairs_in_runs(bounds), verifier))


def _min_equal_fingerprints(size: int, threshold: float, exact: bool, refine: bool) -> int:
    """Return how many of the first plane's fingerprints must be equal for a pair to be scored."""
    needed = needed_matches(size, threshold)
    if not (refine and threshold):
        return needed
    chance = threshold + (1 - threshold) / 16  # unequal components agree in 4 bits one time in 16
    return min(needed, fewest_matches(size, chance, allowed_miss(exact)))


# Candidate generation


def _all_pairs_in_runs(bounds: Integers) -> CandidateGroups:
    """Return every pair of keys within each run from `bounds[i]` up to `bounds[i + 1]`."""
    sizes, keys = np.diff(bounds), np.arange(bounds[-1])
    members = np.insert(keys, bounds[1:], GROUP_END).astype(np.uint32)
    probes = keys + np.repeat(np.arange(len(sizes)), sizes) + 1
    pair_count = float((sizes * (sizes - 1.0)).sum() / 2)
    return CandidateGroups(np.arange(len(keys) + 1), probes, members, pair_count)


def _all_pairs_among(chosen: Flags) -> CandidateGroups:
    _, probes, _, pair_count = _all_pairs_in_runs(np.array([0, np.count_nonzero(chosen)]))
    members = np.append(np.flatnonzero(chosen), GROUP_END).astype(np.uint32)
    return CandidateGroups(offsets_of(chosen.astype(np.int64)), probes, members, pair_count)


def _has_collision(hashes: Counts, report: ReportProgress) -> Flags:
    """Return for each slot whether it has the same hash as another slot in some band."""
    collides = np.zeros(hashes.shape[1], bool)
    for band, row in enumerate(hashes):
        slots, same_as_next = _sorted_band(row)
        collides[slots[same_as_next]] = collides[slots[same_as_next + 1]] = True
        report("finding candidates", band / len(hashes))
    return collides


def _lsh_candidates(hashes: Counts, slots: Integers) -> CandidateGroups:
    """Return the pairs of these slots that have the same hash in some band."""
    count, bands = len(slots), len(hashes)
    # A key has one probe for each band. It stays 0, an empty group, if no later key collides.
    probes = large_array((count, bands), np.int64)
    # No probe reaches the first key of a bucket. Leaving it out makes room for `GROUP_END`.
    members = large_array((count * bands + 1,), np.uint32)
    members[0], used, pair_count = GROUP_END, 1, 0.0
    for band, row in enumerate(hashes):
        keys, same_as_next = _sorted_band(row[slots])
        starts_group = np.diff(same_as_next, prepend=-2) > 1
        positions = np.arange(len(same_as_next)) + np.cumsum(starts_group) - 1 + used
        sizes = np.diff(np.flatnonzero(starts_group), append=len(same_as_next))
        members[used : (used := used + len(same_as_next) + len(sizes))] = GROUP_END
        members[positions], probes[keys[same_as_next], band] = keys[same_as_next + 1], positions
        pair_count += float((sizes * (sizes + 1.0)).sum() / 2)
    return CandidateGroups(np.arange(count + 1) * bands, probes.ravel(), members[:used], pair_count)


def _sorted_band(hashes: Counts) -> tuple[Counts, Integers]:
    """Return the keys sorted by hash, and the positions at which the next key has the same hash.

    The hash 0 marks an empty key, and equals no other.
    """
    ordered = np.sort(hashes.astype(np.uint64) << 32 | np.arange(len(hashes), dtype=np.uint64))
    values = ordered >> 32
    same_as_next = np.flatnonzero((values[1:] == values[:-1]) & (values[1:] != 0))
    return ordered.astype(np.uint32), same_as_next


def _count_filter_candidates(signatures: Floats, needed: int) -> CandidateGroups:
    """Return all pairs of the keys that share at least `needed` components with other keys."""
    shared = np.zeros(len(signatures), np.int64)
    for column in signatures.T:
        order = np.argsort(column)
        repeats = np.diff(column[order]) == 0
        shared[order] += np.append(repeats, False) | np.append(False, repeats)
    return _all_pairs_among(shared >= needed)


def _prefix_filter_candidates(bags: ExactBags, threshold: float) -> CandidateGroups:
    """Return the pairs that share one of their rarest elements. No pair at the threshold is lost.

    Order all elements, the rare ones first. A pair with a similarity of at least t shares at least
    t of the heavier bag's weight and 2t / (1 + t) of the lighter's. So its first common element is
    in the *prefix* of both bags, the first 1 - t of their weight. It is also in the *short prefix*
    of one of them, the first (1 - t) / (1 + t). Popular elements come after the prefixes.
    """
    _, elements, uses = np.unique(bags.ids, return_inverse=True, return_counts=True)
    ranks = np.empty(len(uses), np.int64)
    ranks[np.argsort(uses)] = np.arange(len(uses))
    keys = np.repeat(np.arange(len(bags)), sizes_of(bags))
    order = np.argsort(keys << 32 | ranks[elements])
    elements = elements[order]
    running = np.append(0, np.cumsum(bags.weights[order] / bags.totals[keys]))
    share_before = running[:-1] - running[bags.offsets[keys]] - _SLACK

    in_prefix = (share_before <= 1 - threshold) & (uses[elements] > 1)
    keys, elements = keys[in_prefix], elements[in_prefix]
    is_short = share_before[in_prefix] <= (1 - threshold) / (1 + threshold)
    # Each element has two groups: the keys with it in their prefix, and those with it in their
    # short prefix. A key of the short group probes the long one, and any other key the short one.
    # A member is packed as (element, group, key), so that one sort lays out all groups.
    long = elements << 33 | keys
    short = long | 1 << 32
    wanted = np.where(is_short, long, short)
    members = np.sort(np.concatenate([long, short[is_short], sorted_unique(wanted | GROUP_END)]))
    order, probes = np.argsort(wanted), np.empty_like(wanted)  # sorted searches suit the cache
    probes[order] = members.searchsorted(wanted[order], "right")
    pair_count = float(members.searchsorted(wanted[order] | GROUP_END).sum() - probes.sum())
    offsets = keys.searchsorted(np.arange(len(bags) + 1))
    return CandidateGroups(offsets, probes, members.astype(np.uint32), pair_count)


def _wasted_work(groups: CandidateGroups, bags: ExactBags, verifier: Verifier) -> float:
    """Estimate from a sample the cost of verifying the candidates that miss the threshold.

    A pair that its fingerprints rule out costs 1, and one that must be scored costs 1 more for
    every few entries. True pairs are not counted: clustering skips most of them, and returning a
    pair takes longer than finding it.
    """
    if not groups.pair_count:
        return 0
    random = np.random.default_rng(0)
    sample = random.integers(len(groups.probes), size=_SAMPLED_PROBES)
    starts, ends = groups.probes[sample], np.flatnonzero(groups.members == GROUP_END)
    lengths = ends[ends.searchsorted(starts)] - starts
    sample, starts, lengths = sample[lengths > 0], starts[lengths > 0], lengths[lengths > 0]
    a = groups.offsets.searchsorted(sample, "right") - 1
    b = groups.members[starts + random.integers(lengths)].astype(np.int64)
    scores, sizes = jaccards(bags, a, bags, b), sizes_of(bags)
    # From this similarity on, a pair is expected to have `min_equal` equal fingerprints.
    is_scored = scores >= (16 * verifier.min_equal / verifier.signatures.shape[1] - 1) / 15
    costs = (scores < verifier.threshold) * (1 + is_scored * (sizes[a] + sizes[b]) / 4)
    return groups.pair_count * (float(np.average(costs, weights=lengths)) if len(costs) else 1)


def _pair_count(groups: CandidateGroups) -> float:
    return groups.pair_count
