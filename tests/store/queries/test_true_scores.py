"""`similar` with `refine`, and by containment."""

import numpy as np
import pytest

from bmhstream import EstimateWarning, ParameterError, StreamingSketch
from bmhstream.store.database.values import Table
from tests.store.helpers import sketch_of
from tools.datasets import skewed

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 256])
def test_refined_results_are_the_true_ones(make_store, families, truth, size):
    store = make_store(families, size=size, repeats="sum")
    store.delete(list(families)[::9])
    true = truth({key: families[key] for key in store})
    for key in list(true)[::23]:
        ranked = sorted((-score, other) for other, score in true[key].items() if other != key)
        for top, threshold in [(1, 0), (10, 0), (None, 0), (5, 0.5), (None, 0.005), (3, 1)]:
            found = store.similar(key, top, threshold, refine=True, exact=True)
            expected = [(other, -score) for score, other in ranked if -score >= threshold][:top]
            assert [(match.key, round(match.jaccard, 12)) for match in found] == expected
            assert all(match.low == match.jaccard == match.high for match in found)


@pytest.mark.long
def test_the_true_top_ten_of_skewed_keys_come_from_a_few_bags(make_store, reads):
    count, queries = 10_000, range(100)
    keys, elements, weights = (column.to_numpy() for column in skewed(count).columns)
    store = make_store(repeats="sum")
    with store.batch() as batch:
        batch.update(keys, elements, weights)
    reads.clear()
    totals, found = np.bincount(keys, weights), 0
    for query in queries:
        shared = np.zeros(count)
        for element in set(elements[keys == query]):
            column = np.bincount(keys[elements == element], weights[elements == element], count)
            shared += np.minimum(column, column[query])
        true = shared / (totals + totals[query] - shared)
        matches = store.similar(query, refine=True)
        assert [m.jaccard for m in matches] == pytest.approx([true[int(m.key)] for m in matches])
        found += len({int(m.key) for m in matches} & set(np.argsort(-true)[1:11]))
    assert found >= 0.99 * 10 * len(queries)
    assert len(reads) < 0.2 * count * len(queries)


@pytest.fixture
def mixed(make_store):
    """A max store, which holds the bags of all but `large`."""
    large = dict.fromkeys(range(100), 1) | {0: 100}
    return make_store({"a": {0: 90}, "b": {0: 81}, "large": large, "c": {"x": 3}, "d": {"x": 2}})


def test_a_key_without_a_bag_keeps_its_estimate_with_one_warning(mixed):
    with pytest.warns(EstimateWarning, match="some keys' bags are not held") as warnings:
        exact, estimated = mixed.similar("a", 2, refine=True)
    assert [warning.filename for warning in warnings] == [__file__]
    assert exact == ("b", 0.9, 0.9, 0.9)
    assert estimated == mixed.similar("a")[1]
    assert mixed.similar("c", 1, refine=True) == [("d", 2 / 3, 2 / 3, 2 / 3)]


def test_a_query_without_a_bag_keeps_all_estimates(mixed):
    for query in ("large", mixed["large"], mixed.signature("a")):
        with pytest.warns(EstimateWarning, match="the query's bag is not held"):
            assert mixed.similar(query, refine=True) == mixed.similar(query)


@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_a_sketch_is_scored_by_its_lightest_elements_too(make_store, repeats):
    sketch = sketch_of({"heavy": 2**30, "light": 1}, repeats=repeats)
    sketch.signature()
    store = make_store({"other": {"heavy": 2**30}}, repeats=repeats)
    store["copy"] = sketch
    found = [match[:2] for match in store.similar(sketch, refine=True)]
    assert found == [("copy", 1), ("other", 2**30 / (2**30 + 1))]


def test_a_small_query_is_found_inside_a_huge_key_by_a_few_buckets(make_store, monkeypatch):
    query = dict.fromkeys(range(0, 5000, 100), 1)
    bags = {"huge": dict.fromkeys(range(100_000), 1), "some": dict.fromkeys(range(1000), 0.5)}
    store = make_store(bags | {"query": query, "none": {-1: 1}, "empty": {1: 0}}, repeats="sum")
    buckets, get = [], Table.get_numbered

    def spy(table, numbers, width=4):
        buckets.extend(numbers if width == 8 else [])
        return get(table, numbers, width)

    monkeypatch.setattr(Table, "get_numbered", spy)
    expected = [("huge", 1), ("some", 0.1), ("none", 0)]
    assert store.similar("query", by="containment") == expected
    assert 0 < len(buckets) <= 100
    (best,) = store.similar(query, 1, by="containment")
    assert (best.key, best.containment) == ("huge", 1)
    assert store.similar("huge", None, 0.001, by="containment") == [("some", 0.005)]
    assert store.similar(StreamingSketch(), by="containment") == []


@pytest.mark.parametrize(("query", "whose"), [("a", "that of 'large'"), ("large", "the query's")])
def test_containment_is_refused_without_the_bags(mixed, query, whose):
    with pytest.raises(ParameterError, match=f"{whose} is not held; repeats 'sum'"):
        mixed.similar(query, by="containment")
