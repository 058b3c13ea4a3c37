from fractions import Fraction

import numpy as np
import pytest

from bmhstream import StreamingSketch, geometric_grid
from bmhstream.bags import Bags
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.search.exact_scores import ExactBags, containments, jaccards


def exact(bags, **params):
    """Each bag is a list of events."""
    params = Params(**params)
    offsets = np.cumsum([0, *map(len, bags)])
    ids = np.array([element for bag in bags for element, _ in bag], np.uint64)
    weights = np.array([weight for bag in bags for _, weight in bag], float)
    return ExactBags.of(Bags(offsets, ids, weights).reduced(params.repeats), params)


def in_order(values):
    total = 0.0
    for value in values:  # `sum` would compensate
        total += value
    return total


def test_scores_have_the_specified_bits_for_bags_of_any_lengths(each_backend):
    random = np.random.default_rng(0)
    pool = np.array([0, 2**64 - 1, *random.integers(2**64, size=1500, dtype=np.uint64)], np.uint64)
    bags = [
        {int(e): random.lognormal(0, 4) for e in sorted(random.choice(ids, count, replace=False))}
        for ids in (pool[:20], pool)
        for count in (*range(19), 33, 300, 1400, 1502)
        if count <= len(ids)
    ]
    held, rows = exact([list(bag.items()) for bag in bags]), np.arange(len(bags))
    for row, a in enumerate(bags):
        scores, shares = jaccards(held, row, held, rows), containments(held, row, held, rows)
        assert scores.tolist() == jaccards(held, rows, held, row).tolist()
        assert scores[row] == shares[row] == bool(a)
        for b, score, share in zip(bags, scores, shares, strict=True):
            shared = in_order(min(weight, b[e]) for e, weight in a.items() if e in b)
            ours, theirs = in_order(a.values()), in_order(b.values())
            assert score == (shared and shared / (ours + theirs - shared)) <= 1
            assert share == (shared and shared / ours) <= 1


def test_a_total_of_several_entries_counts_once():
    parts = [1e20, 1.0, 1e-20, 0.1]
    held = exact([[(1, part) for part in parts] + [(2, 0.1), (2, 0.2)]], repeats="sum")
    assert held.ids.tolist() == [1, 2]
    for weight, total in zip(held.weights, (parts, [0.1, 0.2]), strict=True):
        assert Fraction(weight) <= sum(map(Fraction, total)) < Fraction(np.nextafter(weight, 1e99))


def test_huge_and_tiny_weights():
    held = exact([[(e, MAX_WEIGHT) for e in range(n)] for n in (1000, 250)] + [[(1, 1e-40)]])
    assert jaccards(held, 0, held, np.arange(3)).tolist() == [1, 0.25, 0]
    assert jaccards(held, 2, held, 2).tolist() == [0]


@pytest.mark.parametrize(
    ("grid", "expected"),
    [("binary", 2 / 3), (geometric_grid(1, 1), 5 / 11), ("float32", 8.9 / 15.4)],
)
def test_weights_count_as_the_signature_counts_them(each_backend, grid, expected):
    bags = [{1: 7.9, 2: 1.0, 3: 0.5}, {1: 9.5, 2: 1.5, 4: 3.9}]
    held = exact([list(bag.items()) for bag in bags], grid=grid)
    sketches = [StreamingSketch(16384, grid=grid) for _ in bags]
    for sketch, bag in zip(sketches, bags, strict=True):
        sketch.update(bag)
    (score,) = jaccards(held, 0, held, 1)
    assert score == pytest.approx(expected)
    assert sketches[0].jaccard(sketches[1]) == pytest.approx(score, abs=0.016)


def test_bad_rows_and_unreduced_bags_are_refused():
    held = exact([[(1, 1.0)]])
    for row in (-1, 1):
        with pytest.raises(IndexError):
            jaccards(held, 0, held, row)
    with pytest.raises(ValueError, match="reduced"):
        ExactBags.of(Bags(np.array([0, 2]), np.array([2, 1], np.uint64), np.ones(2)), Params())
