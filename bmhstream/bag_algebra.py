"""Cutting and joining bags that are held in columns."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.bags import Bags


def offsets_of(sizes: Integers) -> Integers:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=offsets[1:])
    return offsets


def ranges(starts: Integers, sizes: Integers) -> Integers:
    """`range(start, start + size)` for each start and size, end to end."""
    offsets = offsets_of(sizes)
    numbers: Integers = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)
    return numbers


def sizes_of(bags: Bags) -> Integers:
    return bags.offsets[1:] - bags.offsets[:-1]


def slice_bags(bags: Bags, first: int, stop: int) -> Bags:
    offsets = bags.offsets[first : stop + 1]
    entries = slice(offsets[0], offsets[-1])
    return Bags(offsets - offsets[0], bags.ids[entries], bags.weights[entries])


def mask_bags(bags: Bags, kept: NDArray[np.bool_]) -> Bags:
    """The same number of bags, with the entries of only those that are `kept`."""
    if kept.all():
        return bags
    sizes = sizes_of(bags) * kept
    entries = ranges(bags.offsets[:-1], sizes)
    return Bags(offsets_of(sizes), bags.ids[entries], bags.weights[entries])


def select_bags(bags: Bags, kept: NDArray[np.bool_]) -> Bags:
    """Only the bags that are `kept`."""
    bags = mask_bags(bags, kept)
    return Bags(offsets_of(sizes_of(bags)[kept]), bags.ids, bags.weights)


def bags_differ(these: Bags, those: Bags) -> NDArray[np.bool_]:
    """Bag by bag, whether the entries or their order differ."""
    differ: NDArray[np.bool_] = sizes_of(these) != sizes_of(those)
    these, those = mask_bags(these, ~differ), mask_bags(those, ~differ)
    entries = np.flatnonzero((these.ids != those.ids) | (these.weights != those.weights))
    differ[these.offsets.searchsorted(entries, "right") - 1] = True
    return differ


def combine_bags(parts: Iterable[Bags]) -> Bags:
    """Bag by bag, the entries of all the parts, which have equally many bags."""
    parts = list(parts)
    filled = [part for part in parts if len(part.ids)] or parts[:1]
    if len(filled) == 1:
        return filled[0]
    count = len(filled[0])
    codes = np.concatenate([np.repeat(np.arange(count), sizes_of(part)) for part in filled])
    ids = np.concatenate([part.ids for part in filled])
    return Bags.group(codes, count, ids, np.concatenate([part.weights for part in filled]))


def count_elements(bags: Bags) -> int:
    """How many (bag, element) pairs there are, if each element's entries are adjacent."""
    firsts = np.ones(len(bags.ids) + 1, bool)
    np.not_equal(bags.ids[1:], bags.ids[:-1], out=firsts[1:-1])
    firsts[bags.offsets] = True
    return int(np.count_nonzero(firsts)) - 1
