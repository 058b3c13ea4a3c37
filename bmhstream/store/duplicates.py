"""All pairs of keys above a threshold, and the clusters that they form."""

from collections.abc import Iterator

import numpy as np

from bmhstream._core import search
from bmhstream.search import groups
from bmhstream.search.banding import choose_banding, exact_banding, needed_matches
from bmhstream.search.results import Pair
from bmhstream.store.index import band_hashes
from bmhstream.store.transaction import Transaction

# Up to this many keys, missing no pair costs little more.
EXACT_UP_TO_KEYS = 10_000


class Candidates:
    """The keys that share a band with another, in key order. Needs the store only to be built."""

    def __init__(self, transaction: Transaction, threshold: float, exact: bool) -> None:
        size = transaction.params.size
        self._needed = needed_matches(size, threshold)
        exact = exact or transaction.head.keys <= EXACT_UP_TO_KEYS
        choose = exact_banding if exact else choose_banding
        # At threshold 0 every pair counts, and one band serves to tell the empty keys.
        hashes = band_hashes(transaction, choose(size, threshold if self._needed else 1))
        slots = groups.with_partners(hashes) if self._needed else np.flatnonzero(hashes[0])

        keys: list[str] = []
        step = search.COMPONENTS_AT_ONCE // size
        for start in range(0, len(slots), step):
            keys += transaction.keys_of(slots[start : start + step])
        order = sorted(range(len(keys)), key=keys.__getitem__)
        self._keys, slots = [keys[i] for i in order], slots[order]
        self._signatures = groups.large_array((len(slots), size), np.float64)
        for start in range(0, len(slots), step):
            part = slice(start, start + step)
            self._signatures[part] = transaction.signatures(slots[part])
        self._links = (
            groups.link_groups(hashes, slots) if self._needed else groups.link_all(len(slots))
        )

    def pairs(self) -> Iterator[Pair]:
        keys, size = self._keys, self._signatures.shape[1]
        for found in search.find_pairs(self._signatures, self._links, self._needed):
            for a, b, matches in found.tolist():
                yield Pair(keys[a], keys[b], matches / size)

    def clusters(self) -> list[list[str]]:
        scratch = groups.large_array((len(self._links), self._links.shape[1]), np.uint32)
        roots = search.cluster_roots(self._signatures, self._links, scratch, self._needed)
        members: dict[int, list[str]] = {}
        for root, key in zip(roots.tolist(), self._keys, strict=True):
            members.setdefault(root, []).append(key)
        return [cluster for cluster in members.values() if len(cluster) > 1]
