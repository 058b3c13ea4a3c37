from itertools import takewhile

import numpy as np
import pytest

from bmhstream import EstimateWarning, ParameterError, scratch
from bmhstream.search import similar_pairs


def pairs_of(scores, threshold):
    return sorted(
        (a, b, score)
        for a, row in scores.items()
        for b, score in row.items()
        if a < b and score >= threshold
    )


def clusters_of(pairs):
    cluster = {}
    for a, b, _ in pairs:
        joined = cluster.get(a, {a}) | cluster.get(b, {b})
        cluster.update(dict.fromkeys(joined, joined))
    return sorted(map(sorted, {frozenset(members) for members in cluster.values()}))


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 45, 256])
def test_pairs_and_clusters_equal_brute_force(each_backend, make_store, families, scores, size):
    store = make_store(families, size=size)
    store.delete(list(families)[::9])
    for threshold in (0, 0.01, 0.3, 0.8, 1):
        expected = pairs_of(scores(store), threshold)
        assert list(store.pairs(threshold)) == expected
        assert store.clusters(threshold) == clusters_of(expected)


@pytest.mark.long
def test_a_large_store_misses_under_one_percent(make_store, scores, monkeypatch):
    monkeypatch.setattr(similar_pairs, "EXACT_UP_TO_KEYS", 0)
    monkeypatch.setattr(scratch, "HEAP_BYTES", 0)
    # Neighbours share 89 of 111 elements, so about half of them reach the threshold.
    store = make_store({i: dict.fromkeys(range(11 * i, 11 * i + 100), 1) for i in range(1500)})
    expected, found = pairs_of(scores(store), 0.8), list(store.pairs(0.8))
    assert set(found) <= set(expected)
    assert len(found) >= 0.99 * len(expected) > 500
    assert store.clusters(0.8) == clusters_of(found)
    assert list(store.pairs(0.8, exact=True)) == expected


def test_three_copies_are_one_cluster(make_store):
    store = make_store({key: {"x": 2, "y": 1} for key in "cab"} | {"d": {"z": 1}})
    assert store.clusters(1) == [["a", "b", "c"]]


def test_empty_keys_are_no_pair(make_store):
    store = make_store({"a": {"x": 0}, "b": {"x": 0}})
    assert list(store.pairs(0)) == list(store.pairs(1)) == store.clusters(0.5) == []
    assert list(make_store().pairs(0.5)) == make_store().clusters(0.5) == []


@pytest.mark.long
def test_many_copies_cluster_and_their_pairs_stream(make_store):
    store, count = make_store(size=64), 12_000
    with store.batch() as batch:
        batch.update(np.arange(count), np.zeros(count, int))
    assert store.clusters(0.8) == [sorted(map(str, range(count)))]
    pairs = store.pairs(0.8)
    assert next(pairs) == ("0", "1", 1.0)
    store.clear()  # the iterator holds no transaction
    assert next(pairs) == ("0", "10", 1.0)


def test_a_bad_threshold_is_refused_by_the_call(make_store):
    with pytest.raises(ParameterError, match="threshold"):
        make_store().pairs(1.1)


@pytest.fixture(params=[1e-9, 1e9], ids=["sorted", "unsorted"])
def each_way(request, monkeypatch):
    """With and without the search for rare elements and components."""
    monkeypatch.setattr(similar_pairs, "PAIRS_PER_SORTED_ENTRY", request.param)


def rounded(pairs):
    return [(a, b, round(score, 12)) for a, b, score in pairs]


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 256])
def test_refined_pairs_and_clusters_are_the_true_ones(each_way, make_store, families, truth, size):
    store, true = make_store(families, size=size, repeats="sum"), truth(families)
    for threshold in (0, 0.005, 0.3, 0.8, 1):
        expected = pairs_of(true, threshold)
        assert rounded(store.pairs(threshold, refine=True)) == expected
        assert store.clusters(threshold, refine=True) == clusters_of(expected)


@pytest.mark.parametrize("threshold", [0.25, 0.5, 0.8])
def test_a_dense_store_loses_no_pair(each_way, make_store, scores, truth, threshold):
    random = np.random.default_rng(1)
    bags = {
        f"k{n}": {int(e): int(random.integers(1, 4)) for e in random.zipf(1.5, n % 6 + 1)}
        for n in range(150)
    }
    store = make_store(bags, size=32)
    for refine, expected in ((False, scores(store)), (True, truth(bags))):
        pairs = pairs_of(expected, threshold)
        assert rounded(store.pairs(threshold, refine=refine)) == pairs
        assert store.clusters(threshold, refine=refine) == clusters_of(pairs)


@pytest.mark.long
@pytest.mark.parametrize("threshold", [0.01, 0.5, 0.8, 0.999])
def test_a_large_store_finds_the_true_pairs_at_the_threshold(make_store, monkeypatch, threshold):
    monkeypatch.setattr(similar_pairs, "EXACT_UP_TO_KEYS", 0)
    store, keys = make_store(), np.arange(8000)
    with store.batch() as batch:
        batch.update(keys, keys // 2, np.where(keys % 2, 1000, 1000 * threshold))
    assert 0.99 * 4000 <= len(list(store.pairs(threshold, refine=True))) <= 4000
    assert len(list(store.pairs(threshold, refine=True, exact=True))) == 4000


def test_pairs_without_a_bag_keep_their_estimates(make_store, families, scores, truth):
    store, true = make_store(families), truth(families)
    mixed = {
        a: {
            b: (true[a] if max(map(len, (families[a], families[b]))) <= 64 else row)[b] for b in row
        }
        for a, row in scores(store).items()
    }
    with pytest.warns(EstimateWarning, match="not held") as warnings:
        found = store.pairs(0.6, refine=True), store.clusters(0.6, refine=True)
    assert [warning.filename for warning in warnings] == [__file__] * 2
    assert rounded(found[0]) == pairs_of(mixed, 0.6) != pairs_of(true, 0.6)
    assert found[1] == clusters_of(pairs_of(mixed, 0.6))


@pytest.mark.long
def test_a_mass_of_bags_below_the_threshold_is_not_tried_pair_by_pair(make_store):
    store, count = make_store(repeats="sum"), 44_000
    own = 40 + np.arange(10 * count).reshape(count, 10)
    elements = np.hstack([np.tile(np.arange(40), (count, 1)), own])
    with store.batch() as batch:
        batch.update(np.arange(count).repeat(50), elements.ravel())
    stages = []
    refined = store._candidates(0.8, False, True, lambda *stage: stages.append(stage))
    assert refined._groups.pair_count == 0
    assert refined.clusters() == []
    assert stages[-1] == ("comparing", 1)


@pytest.mark.long
def test_two_masses_that_are_nearly_alike_are_not_tried_against_each_other(make_store):
    store, keys = make_store(repeats="sum"), np.arange(4000)
    elements = np.tile(np.arange(40), (len(keys), 1))
    elements[::2, :6] += 100
    elements[:, -1] = 1000 + keys
    with store.batch() as batch:
        batch.update(keys.repeat(40), elements.ravel())
    candidates = store._candidates(0.8, False, True)
    assert list(map(len, candidates.clusters())) == [2000, 2000]
    offsets, probes, members, _ = candidates._groups
    for probe in probes[: offsets[1]]:
        tried = takewhile(lambda member: member < len(keys), members[probe:])
        assert all(int(candidates._keys[member]) % 2 == 0 for member in tried)
