import pytest

from bmhstream import (
    IncompatibleError,
    ParameterError,
    SketchStore,
    StreamingSketch,
    UnknownKeyError,
)
from bmhstream.store.transaction import Transaction


def best(scores, key, top, threshold):
    ranked = sorted((-score, other) for other, score in scores[key].items() if other != key)
    return [(other, -score) for score, other in ranked if -score >= threshold][:top]


@pytest.mark.parametrize("size", [1, 7, 100, 256, 4100])
def test_the_scan_equals_brute_force(each_backend, make_store, families, scores, size):
    store = make_store(families, size=size)
    store.delete(list(families)[::9])
    expected = scores(store)
    for key in list(expected)[::47]:
        for top, threshold in [(1, 0), (10, 0), (70, 0), (None, 0), (5, 0.5), (None, 0.03), (3, 1)]:
            found = [match[:2] for match in store.similar(key, top, threshold)]
            assert found == best(expected, key, top, threshold)


def test_closer_bags_rank_higher(make_store):
    store = make_store({str(w): {"a": w} for w in (10, 1, 9, 5)}, size=4096)
    found = store.similar("10")
    assert [match.key for match in found] == ["9", "5", "1"]
    assert [match.jaccard for match in found] == pytest.approx([0.9, 0.5, 0.1], abs=0.035)
    assert all(match.low < match.jaccard < match.high for match in found)


def test_a_sketch_finds_its_own_stored_copy_whatever_its_repeat_rule(make_store):
    store = make_store({"ann": {"a": 2}, "bob": {"b": 1}})
    query = StreamingSketch(repeats="sum")
    query.update(["a", "a"])
    assert [match[:2] for match in store.similar(query)] == [("ann", 1.0), ("bob", 0.0)]


def test_empty_sketches_match_nothing(make_store):
    store = make_store({"none": {"a": 0}, "nil": {"a": 0}, "one": {"a": 1}})
    assert store.similar("none") == store.similar("one") == store.similar(StreamingSketch()) == []
    assert make_store().similar(store["one"]) == []


def test_a_threshold_that_a_score_equals_includes_it(make_store, families, scores):
    store = make_store(families, size=100)
    key = max(families, key=lambda key: len(families[key]))
    for other, score in scores(store)[key].items():
        if score and other != key:
            assert other in [match.key for match in store.similar(key, None, score)]


@pytest.mark.parametrize("bag", [lambda i: {i: 1}, lambda i: {"same": 1}], ids=["unlike", "copies"])
def test_few_signatures_are_read(make_store, monkeypatch, bag):
    store = make_store({f"k{i}": bag(i) for i in range(3000)})
    read, sketched = [], Transaction.sketched
    monkeypatch.setattr(
        Transaction, "sketched", lambda self, slots: read.extend(slots) or sketched(self, slots)
    )
    assert [match.key for match in store.similar("k7", 3)] == ["k0", "k1", "k10"]
    assert len(read) < 100


def test_bad_queries_are_explained(make_store):
    store = make_store({"ann": {"a": 1}})
    with pytest.raises(UnknownKeyError, match="anne"):
        store.similar("anne")
    with pytest.raises(IncompatibleError, match=r"seed differs \(0 and 1\)"):
        store.similar(StreamingSketch(seed=1))
    for threshold in (1.1, -0.1, float("nan")):
        with pytest.raises(ParameterError, match="threshold must be from 0 to 1"):
            store.similar("ann", threshold=threshold)
    with pytest.raises(ParameterError, match="top must be"):
        store.similar("ann", top=-1)


def test_rows_kept_from_earlier_scans_do_not_hide_a_write(make_store):
    store = make_store({"a": {"x": 1}, "b": {"y": 1}, "c": {"x": 1}})
    for _ in range(3):
        assert [match.key for match in store.similar("a", threshold=0.5)] == ["c"]
    with SketchStore(store.path) as other:
        other["b"] = other["a"]
    for _ in range(3):
        assert [match.key for match in store.similar("a", threshold=0.5)] == ["b", "c"]
