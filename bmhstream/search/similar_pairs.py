"""All pairs of keys above a threshold, and the clusters that they form."""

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
from bmhstream.search import banding
from bmhstream.search.exact_scores import ExactBags, jaccards
from bmhstream.search.key_source import Flags, KeySource, ReportProgress
from bmhstream.search.results import Pair

# Up to this many keys, missing no pair costs little more.
EXACT_UP_TO_KEYS = 10_000
# Sorting the elements or components costs about this many tries for each.
TRIES_PER_ENTRY = 30
_MOST_ENTRIES_SORTED = 2**25  # they take some 80 bytes each


class ThresholdJoin:
    """The keys that may have a partner, in key order. It reads the source only to be built."""

    def __init__(
        self, source: KeySource, threshold: float, exact: bool, refine: bool, report: ReportProgress
    ) -> None:
        self._report = report
        size = source.params.size
        exact = exact or source.key_count <= EXACT_UP_TO_KEYS
        bands = banding.banding_for_pairs(size, threshold, exact, refine)
        fewest = _fewest_parts(size, threshold, exact, refine)

        # Where no bands will do, a single one serves to tell the empty keys.
        hashes = source.band_hashes(bands or banding.Banding(1, size), report)
        chosen = np.zeros(hashes.shape[1], bool) if bands else hashes[0] != 0
        for band, partnered in enumerate(colliding_slots(hashes) if bands else ()):
            chosen[partnered] = True
            report("finding candidates", band / len(hashes))
        slots = np.flatnonzero(chosen)
        keys, entries, held = source.describe(slots)
        order = sorted(range(len(keys)), key=keys.__getitem__)
        self._keys, slots, held = [keys[i] for i in order], slots[order], held[order] & refine
        self.has_estimates = not held.all()

        bags = self._read_bags(source, slots if held.any() else slots[:0], refine * entries.sum())
        signatures, rows = self._read_sketches(source, slots)
        columns = bags.offsets, bags.ids, bags.weights
        self._judge = Verifier(
            rows, fewest, held, columns, bags.totals, signatures, float(threshold)
        )

        report("sorting", 0)
        groups = all_pairs_among(np.ones(len(slots), bool))
        if bands:
            groups = min(groups, lsh_candidates(hashes, slots), key=_tries)
        self._groups = self._narrowed(groups, bags, refine) if threshold else groups

    def pairs(self) -> Iterator[Pair]:
        keys = self._keys
        for found, done in find_pairs(self._groups, self._judge):
            for a, b, score in found.tolist():
                yield Pair(keys[a], keys[b], score)
            self._report_keys(done)

    def clusters(self) -> list[list[str]]:
        skips = large_array(self._groups.members.shape, np.uint32)
        roots = cluster_roots(self._groups, self._judge, skips, self._report_keys)
        members: dict[int, list[str]] = {}
        for root, key in zip(roots.tolist(), self._keys, strict=True):
            members.setdefault(root, []).append(key)
        return [cluster for cluster in members.values() if len(cluster) > 1]

    def _narrowed(self, groups: CandidateGroups, bags: ExactBags, refine: bool) -> CandidateGroups:
        """Popular elements, or a mass of nearly equal bags, let most pairs meet in some band."""
        judge, worth_sorting = self._judge, groups.tries / TRIES_PER_ENTRY
        if not self.has_estimates and 0 < len(bags.ids) <= min(worth_sorting, _MOST_ENTRIES_SORTED):
            rare = prefix_filter_candidates(bags, judge.threshold)
            screened_below = (16 * judge.fewest_parts / judge.signatures.shape[1] - 1) / 15
            limits = bags, judge.threshold, screened_below
            return min(rare, groups, key=lambda way: wasted_work(way, *limits))
        if not refine and 0 < judge.signatures.size <= worth_sorting:
            others = count_filter_candidates(judge.signatures, judge.fewest_parts)
            return min(groups, others, key=_tries)
        return groups

    def _report_keys(self, done: int) -> None:
        """A key is tried only against later ones, so the first take longest."""
        self._report("comparing", 1 - (1 - done / len(self._keys)) ** 2)

    def _read_bags(self, source: KeySource, slots: Integers, most_entries: int) -> ExactBags:
        offsets, totals = np.zeros(len(slots) + 1, np.int64), np.empty(len(slots))
        ids, weights = (large_array((most_entries,), kind) for kind in (np.uint64, np.float64))
        done = used = 0
        for _, _, bags, _ in source.held_bags(slots):
            offsets[done : done + len(bags) + 1] = used + bags.offsets
            totals[done : (done := done + len(bags))] = bags.totals
            entries = slice(used, used := used + len(bags.ids))
            ids[entries], weights[entries] = bags.ids, bags.weights
            self._report("reading bags", done / len(slots))
        return ExactBags(offsets, ids[:used], weights[:used], totals)

    def _read_sketches(self, source: KeySource, slots: Integers) -> tuple[Floats, Words]:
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
    """Batches of records (a, b, score) for the similar rows from one bound up to the next.

    Two rows whose `bags` are `held` are scored by those.
    """
    rows = np.append(make_rows(signatures)[0], np.zeros(SPARE_WORDS, np.uint64))
    fewest = _fewest_parts(signatures.shape[1], threshold, False, bags is not None)
    if bags is None:
        bags = ExactBags(np.zeros(1, np.int64), np.empty(0, np.uint64), np.empty(0), np.empty(0))
    columns = bags.offsets, bags.ids, bags.weights
    judge = Verifier(rows, fewest, held, columns, bags.totals, signatures, float(threshold))
    return (found for found, _ in find_pairs(all_pairs_in_runs(bounds), judge))


def _fewest_parts(size: int, threshold: float, exact: bool, refine: bool) -> int:
    """How many of the first plane's fingerprints must be equal for a pair to be scored."""
    fewest = banding.needed_matches(size, threshold)
    if not (refine and threshold):
        return fewest
    chance = threshold + (1 - threshold) / 16
    return min(fewest, fewest_matches(size, chance, banding.allowed_miss(exact)))


def _tries(groups: CandidateGroups) -> float:
    return groups.tries


# Ways to choose the pairs of keys that are worth a try, all found by sorting.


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
