import numpy as np
import pytest
from scipy.sparse import csr_array

from bmhstream import (
    IncompatibleError,
    ParameterError,
    SketchStore,
    StreamingSketch,
    UnknownKeyError,
    signatures_by_key,
)
from bmhstream.store.tables import fingerprints


def best(scores, key, top, threshold):
    ranked = sorted((-score, other) for other, score in scores[key].items() if other != key)
    return [(other, -score) for score, other in ranked if -score >= threshold][:top]


@pytest.mark.parametrize("size", [1, 7, 100, 256, pytest.param(4100, marks=pytest.mark.long)])
@pytest.mark.long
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


@pytest.mark.parametrize(
    ("element", "refine"),
    [(str, False), (lambda i: "same", False), (lambda i: "same", True)],
    ids=["unlike", "copies", "refined copies"],
)
def test_few_records_are_read(make_store, reads, element, refine):
    store = make_store({f"k{i}": {element(i): 1} for i in range(3000)})
    reads.clear()
    assert [match.key for match in store.similar("k7", 3, refine=refine)] == ["k0", "k1", "k10"]
    assert len(reads) < 100


def test_copies_that_come_late_in_key_order_are_found(make_store):
    bags = {f"a{i}": {i: 1} for i in range(2000)} | {f"z{i}": {"same": 1} for i in range(99, 9, -1)}
    assert [match.key for match in make_store(bags).similar("z11", 3)] == ["z10", "z12", "z13"]


@pytest.mark.parametrize("size", [100, 256])
def test_threads_and_a_file_that_cannot_be_mapped_scan_alike(make_store, monkeypatch, size):
    store, keys = make_store(size=size), np.arange(6000)  # more than one level of pages
    with store.batch() as batch:
        batch.update(keys, keys % 50, keys + 1000)
    expected = store.similar("77", None, 0.01)
    assert len(expected) > 50
    monkeypatch.setattr(fingerprints, "_WORDS_PER_TASK", 1)
    monkeypatch.setattr(fingerprints, "thread_count", lambda: 3)
    assert store.similar("77", None, 0.01) == expected
    monkeypatch.setattr(fingerprints.RowPlanes, "_in_place", lambda *_: None)
    assert store.similar("77", None, 0.01) == expected


def test_a_signature_or_a_bag_stands_for_a_sketch(make_store):
    bags = {"ann": {0: 2, 1: 1}, "bob": {0: 1, 2: 1}}
    store = make_store(bags, seed=3)
    _, (row,) = signatures_by_key(["q", "q"], [0, 1], [2, 1], seed=3)
    expected = store.similar(store["ann"])
    assert expected[0][:2] == ("ann", 1)
    forms = row, row[None], row.tolist(), row.astype(">f8"), bags["ann"], csr_array([[2.0, 1, 0]])
    assert [store.similar(query) for query in forms] == [expected] * len(forms)
    assert store.similar(np.full(256, np.inf)) == []


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        (np.arange(256), TypeError, "a query is a key, .* not this ndarray"),
        (["word"] * 5000, TypeError, "not this list"),
        ([[1.0], [1.0, 2.0]], TypeError, "not this list"),
        (None, TypeError, "not this NoneType"),
        (1.5, TypeError, "not this float"),
        (np.full(128, 0.1), IncompatibleError, r"256 components, not of shape \(128,\)"),
        (np.full((2, 256), 0.1), IncompatibleError, "one row"),
        (np.full(256, np.nan), ParameterError, "no signature"),
        (np.full(256, 0.1, np.float32), ParameterError, "float32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_query_gets_a_short_error(make_store, query, error, message):
    with pytest.raises(error, match=message) as caught:
        make_store().similar(query)
    assert len(str(caught.value)) < 200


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
    with pytest.raises(ParameterError, match="by must be 'jaccard' or 'containment'"):
        store.similar("ann", by="cosine")


def test_earlier_scans_do_not_hide_a_write(make_store):
    store = make_store({"a": {"x": 1}, "b": {"y": 1}, "c": {"x": 1}})
    for _ in range(3):
        assert [match.key for match in store.similar("a", threshold=0.5)] == ["c"]
    with SketchStore(store.path) as other:
        other["b"] = other["a"]
    for _ in range(3):
        assert [match.key for match in store.similar("a", threshold=0.5)] == ["b", "c"]
