from itertools import combinations, product

import pytest

from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.merging.merge_history import KeySet

NAMED = ["a", "a\0", "b"]
KEYS = {*NAMED, "\0", "a\0\0", "aa", "c"}


def members(keys):
    return {key for key in KEYS if key in keys}


def test_ranges_behave_as_sets():
    pairs = [(KeySet.of(some), set(some)) for n in range(4) for some in combinations(NAMED, n)]
    pairs += [(KeySet.up_to(last), {key for key in KEYS if key <= last}) for last in ["", *NAMED]]
    pairs += [(~ranges, KEYS - plain) for ranges, plain in pairs]
    for (a, plain_a), (b, plain_b) in product(pairs, repeat=2):
        assert members(a & b) == plain_a & plain_b
        assert members(a | b) == plain_a | plain_b
        assert members(a - b) == plain_a - plain_b
        assert KeySet.decode((a - b).bounds) | a & b == a
        assert members(a.hull()) >= plain_a and len(a.hull().bounds) <= 2


@pytest.mark.parametrize("stored", [["b", "a"], ["a", "a"], [1], "a"])
def test_forged_bounds_are_damage(stored):
    with pytest.raises(DamageError):
        KeySet.decode(stored)
