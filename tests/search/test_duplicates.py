import numpy as np
import pytest

from bmhstream import ParameterError
from bmhstream.search import groups
from bmhstream.store import duplicates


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


@pytest.mark.parametrize("size", [1, 45, 256])
def test_pairs_and_clusters_equal_brute_force(each_backend, make_store, families, scores, size):
    store = make_store(families, size=size)
    store.delete(list(families)[::9])
    for threshold in (0, 0.01, 0.3, 0.8, 1):
        expected = pairs_of(scores(store), threshold)
        assert list(store.pairs(threshold)) == expected
        assert store.clusters(threshold) == clusters_of(expected)


def test_a_large_store_misses_under_one_percent(make_store, scores, monkeypatch):
    monkeypatch.setattr(duplicates, "EXACT_UP_TO_KEYS", 0)
    monkeypatch.setattr(groups, "HEAP_BYTES", 0)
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
