"""All pairs of keys above a threshold, and the clusters that they form."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers
from bmhstream._core.pairs import CandidateGroups, Verifier, cluster_roots, find_pairs
from bmhstream._core.search import COMPONENTS_AT_ONCE, SPARE_WORDS, Words, make_rows, row_words
from bmhstream.estimates import fewest_matches
from bmhstream.search import banding, candidate_groups
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import Flags, KeySource, ReportProgress
from bmhstream.search.results import Pair
from bmhstream.search.working_arrays import large_array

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
        for band, partnered in enumerate(candidate_groups.colliding_slots(hashes) if bands else ()):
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
        groups = candidate_groups.all_pairs_among(np.ones(len(slots), bool))
        if bands:
            groups = min(groups, candidate_groups.lsh_candidates(hashes, slots), key=_tries)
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
            rare = candidate_groups.prefix_filter_candidates(bags, judge.threshold)
            screened_below = (16 * judge.fewest_parts / judge.signatures.shape[1] - 1) / 15
            limits = bags, judge.threshold, screened_below
            return min(rare, groups, key=lambda way: candidate_groups.wasted_work(way, *limits))
        if not refine and 0 < judge.signatures.size <= worth_sorting:
            others = candidate_groups.count_filter_candidates(judge.signatures, judge.fewest_parts)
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
    return (found for found, _ in find_pairs(candidate_groups.all_pairs_in_runs(bounds), judge))


def _fewest_parts(size: int, threshold: float, exact: bool, refine: bool) -> int:
    """How many of the first plane's fingerprints must be equal for a pair to be scored."""
    fewest = banding.needed_matches(size, threshold)
    if not (refine and threshold):
        return fewest
    chance = threshold + (1 - threshold) / 16
    return min(fewest, fewest_matches(size, chance, banding.allowed_miss(exact)))


def _tries(groups: CandidateGroups) -> float:
    return groups.tries
