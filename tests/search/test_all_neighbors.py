import threading

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import bmhstream
from bmhstream import ParameterError, WeightError, neighbors
from bmhstream._core.neighbors import (
    SLAB,
    ElementTable,
    InvertedIndex,
    NeighborHeaps,
    Queries,
    StopFlag,
)
from bmhstream.bags import Bags
from bmhstream.params import Params
from bmhstream.search import all_neighbors
from bmhstream.search.all_neighbors import JoinOptions, top_k_join
from bmhstream.search.exact_scores import ExactBags, jaccards
from bmhstream.tasks import _wait_for_tasks
from tools import datasets


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def by_every_pair(matrix, top, threshold=0.0):
    matrix = sparse.csr_array(matrix)
    events = Bags(matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint64), matrix.data)
    bags = ExactBags.of(events.reduced("max"), Params())
    order = np.array(sorted(range(len(bags)), key=str))
    rows = []
    for key in order:
        scores = jaccards(bags, key, bags, order) * (order != key)
        best = [at for at in np.argsort(-scores, kind="stable")[:top] if scores[at] >= threshold]
        rows += [(str(key), str(order[at]), scores[at]) for at in best if scores[at]]
    return rows


def check_some_keys(matrix, top, threshold=0.0):
    """Compare some keys' rows with plain numpy, which also adds in the order of the elements."""
    matrix = sparse.csr_array(matrix).sorted_indices()
    found = neighbors(matrix, top=top, threshold=threshold, threads=2)
    keys, others, scores = (column.cast(pa.float64()).to_numpy() for column in found.columns)
    count, by_element = matrix.shape[0], matrix.tocsc()
    totals = np.bincount(by_element.indices, by_element.data, count)
    order = np.array(sorted(range(count), key=str))
    for key in np.argsort(totals)[np.linspace(0, count - 1, 40).astype(int)]:
        bag = matrix[[key]]
        met = by_element[:, bag.indices]
        least = np.minimum(met.data, bag.data.repeat(np.diff(met.indptr)))
        shared = np.bincount(met.indices, least, count).astype(float)
        true = np.divide(shared, totals[key] + totals - shared, out=shared, where=shared > 0)
        true[key] = 0
        best = order[np.argsort(-true[order], kind="stable")[:top]]
        best = best[(true[best] > 0) & (true[best] >= threshold)]
        assert others[keys == key].tolist() == best.tolist()
        assert scores[keys == key].tolist() == true[best].tolist()


def skewed(random, count):
    keys, elements = random.integers(count, size=8 * count), random.zipf(1.3, 8 * count) % 3000
    return sparse.coo_array((random.exponential(size=len(keys)), (keys, elements))).tocsr()


def counts(random, count):
    return skewed(random, count).ceil()


def large_counts(random, count):
    """Whole weights, of which the larger bags' do not fit 16 bits."""
    return (skewed(random, count) * 4000).ceil()


def counts_among_others(random, count):
    matrix = counts(random, count)
    matrix.data[matrix.data > 6] += 0.1
    return matrix


def prices(random, count):
    """Sums such as 0.1 + 0.2 and 0.3 nearly tie."""
    return random.integers(4, size=(count, 6)) / 10


def extreme_weights(random, count):
    matrix = skewed(random, count)
    matrix.data = 10 ** random.uniform(-37, 38.5, matrix.nnz)
    return matrix


def copies_among_others(random, count):
    return skewed(random, count)[np.where(random.random(count) < 0.6, 7, np.arange(count))]


def nearly_equal(random, count):
    return random.random(8) * (1 + 1e-7 * random.random((count, 8)))


def one_shared_element(random, count):
    return sparse.hstack([np.full((count, 1), 0.3), sparse.eye_array(count)])


def nothing_popular(random, count):
    return sparse.random_array((count, 20 * count), density=0.5 / count, rng=random)


SHAPES = [
    skewed,
    counts,
    large_counts,
    counts_among_others,
    prices,
    extreme_weights,
    copies_among_others,
    nearly_equal,
    one_shared_element,
    nothing_popular,
]


def test_rows_come_by_key_best_first_without_zeros():
    keys = ["di", "bob", "ann", "cy", "ann", "eve", "fay"]
    elements = ["tea", "tea", "tea", "tea", "jam", "egg", "tea"]
    table = neighbors(keys, elements, [2, 2, 2, 1, 2, 5, 0], top=2)
    assert table.schema == pa.schema({"key": "string", "neighbor": "string", "jaccard": "double"})
    assert rows_of(table) == [
        *[("ann", "bob", 0.5), ("ann", "di", 0.5), ("bob", "di", 1.0), ("bob", "ann", 0.5)],
        *[("cy", "bob", 0.5), ("cy", "di", 0.5), ("di", "bob", 1.0), ("di", "ann", 0.5)],
    ]


@pytest.mark.parametrize(
    ("options", "score"),
    [
        ({}, 3 / 4),
        ({"repeats": "sum"}, 4 / 5),
        ({"grid": "binary"}, 1.0),
        ({"grid": bmhstream.geometric_grid(1, 1)}, 2 / 4),
        ({"size": 1, "seed": 9}, 3 / 4),
    ],
)
def test_repeats_and_the_grid_decide_the_weights(options, score):
    table = neighbors(["a", "a", "b"], [1, 1, 1], [2, 3, 4], **options)
    assert rows_of(table) == [("a", "b", score), ("b", "a", score)]


@pytest.mark.parametrize("shape", SHAPES)
def test_small_inputs_match_scoring_every_pair(shape, monkeypatch):
    monkeypatch.setattr(all_neighbors, "BLOCK_KEYS", 64)
    monkeypatch.setattr("bmhstream._core.neighbors._CELLS_PER_ENTRY", SLAB // 4)
    matrix = sparse.csr_array(shape(np.random.default_rng(1), 150))
    for top, threshold in [(4, 0.0), (None, 0.5)]:
        found = neighbors(matrix, top=top, threshold=threshold, threads=2)
        assert rows_of(found) == by_every_pair(matrix, top, threshold)


@pytest.mark.long
@pytest.mark.parametrize("shape", SHAPES)
def test_several_blocks_match_scoring_every_pair(shape, monkeypatch):
    monkeypatch.setattr(all_neighbors, "BLOCK_KEYS", 1040)
    matrix = sparse.csr_array(shape(np.random.default_rng(2), 1900))
    assert rows_of(neighbors(matrix, top=5)) == by_every_pair(matrix, 5)


@pytest.mark.long
@pytest.mark.parametrize("shape", SHAPES)
def test_several_slabs_and_blocks_match_numpy(shape, monkeypatch):
    monkeypatch.setattr(all_neighbors, "BLOCK_KEYS", 2 * SLAB + 200)
    check_some_keys(shape(np.random.default_rng(6), 3 * SLAB), 3)


@pytest.mark.parametrize("count", [SLAB, SLAB + 1])
def test_a_threshold_holds_in_every_slab(count):
    check_some_keys(skewed(np.random.default_rng(7), count), None, 0.7)


@pytest.mark.parametrize("weights", [np.ceil, np.sqrt])
def test_all_pairs_of_related_bags(weights):
    random = np.random.default_rng(8)
    check_some_keys(weights(random.normal(1, size=(200, 300)).clip(0)), None)


@pytest.mark.parametrize("weights", [np.ceil, np.sqrt])
def test_every_back_end_bounds_a_slab_alike(each_backend, weights):
    check_some_keys(weights(np.random.default_rng(9).normal(size=(1500, 30)).clip(0)), 1)


def test_every_back_end_adds_many_columns_alike(each_backend, monkeypatch):
    monkeypatch.setattr("bmhstream._core.neighbors._CELLS_PER_ENTRY", SLAB)
    random = np.random.default_rng(5)
    matrix = sparse.csr_array(random.normal(size=(200, 30)).clip(0))
    assert rows_of(neighbors(matrix, top=3)) == by_every_pair(matrix, 3)


def test_popular_elements_beyond_the_columns_go_in_lists(monkeypatch):
    monkeypatch.setattr("bmhstream._core.neighbors._MAX_COLUMNS", 3)
    monkeypatch.setattr("bmhstream._core.neighbors._CELLS_PER_ENTRY", SLAB)
    matrix = sparse.csr_array(np.random.default_rng(3).random((100, 20)))
    assert rows_of(neighbors(matrix)) == by_every_pair(matrix, 10)


@pytest.mark.long
def test_flights_match_a_dense_computation():
    flights = datasets.flights().to_pandas()
    totals = flights.pivot_table("distance", "tailnum", "dest", "sum", fill_value=0)
    table = neighbors(flights.tailnum, flights.dest, flights.distance, top=3, repeats="sum")
    found, dense = table.to_pandas().set_index("key"), totals.to_numpy()
    for row in range(0, len(dense), 20):
        scores = np.minimum(dense, dense[row]).sum(1) / np.maximum(dense, dense[row]).sum(1)
        scores[row] = 0
        best = np.argsort(-scores, kind="stable")[:3]
        own = found.loc[totals.index[row]]
        assert (list(own.neighbor), list(own.jaccard)) == (
            list(totals.index[best]),
            list(scores[best]),
        )


@pytest.mark.long
@pytest.mark.parametrize("private", [0, 2])
def test_a_mass_of_tied_bags_lists_its_first_keys(private):
    count = 50_000
    common = np.tile(np.random.default_rng(4).integers(1, 99, 8) / 8, (count, 1))
    matrix = sparse.hstack(
        [sparse.csr_array(common), *[sparse.eye_array(count)] * private], format="csr"
    )
    table = neighbors(matrix, top=3)
    assert table["neighbor"].to_pylist()[9:] == ["0", "1", "10"] * (count - 3)
    assert table["jaccard"].unique().to_pylist() == [
        common[0].sum() / (common[0].sum() + 2 * private)
    ]


def test_a_score_at_the_threshold_counts():
    events = ["a", "b"], [1, 1], [1, 10]
    assert len(neighbors(*events, threshold=0.1)) == 2
    assert len(neighbors(*events, threshold=np.nextafter(0.1, 1))) == 0


@pytest.mark.parametrize(
    ("events", "top"),
    [(([], []), 10), ((["a"], [1]), 10), ((["a", "b"], [1, 1], [0, 0]), 10), (([1, 2], [1, 1]), 0)],
)
def test_no_neighbors_give_an_empty_table(events, top):
    table = neighbors(*events, top=top)
    assert (len(table), table.column_names) == (0, ["key", "neighbor", "jaccard"])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"top": -1}, ParameterError, "top must be"),
        ({"top": 1.5}, TypeError, "top must be"),
        ({"threshold": float("nan")}, ParameterError, "threshold must be"),
        ({"threads": 0}, ParameterError, "threads must be"),
        ({"weights": [1, -1]}, WeightError, "position 1"),
        ({"weights": [3e38, 3e38], "repeats": "sum"}, WeightError, "total"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        neighbors(["a", "a"], [1, 1], **options)


@pytest.mark.parametrize("count", [1, 2, 3, 500])
def test_the_table_of_elements_grows_to_count_every_id(count, monkeypatch):
    monkeypatch.setattr("bmhstream._core.neighbors._FIRST_TABLE_SIZE", 4)
    ids = np.r_[np.zeros(count, np.uint64), np.arange(count, dtype=np.uint64) << 55]
    table, slots = ElementTable.counting(ids)
    assert table.lists["id"][slots].tolist() == ids.tolist()
    assert table.lists["length"][slots].tolist() == [count + 1] * (count + 1) + [1] * (count - 1)


def test_events_in_key_order_must_still_fit_their_keys():
    with pytest.raises(ParameterError, match="2 keys but 3 elements"):
        neighbors(["a", "b"], [1, 1, 1])


@pytest.mark.parametrize(("stop", "counts"), [(False, [1, 1]), (True, [0, 0])])
def test_the_stop_flag_ends_a_search_within_a_block(stop, counts):
    index = InvertedIndex.of((np.arange(3), np.zeros(2, np.uint64), np.ones(2)), np.ones(2), 0)
    stopped = StopFlag()
    heaps = NeighborHeaps(2, 1, 0.0, stopped)
    if stop:
        stopped.set()
    heaps.improve(index, Queries(index, slice(2), np.arange(2)))
    assert heaps.finish()[0].tolist() == counts


def test_closing_a_join_stops_its_threads_between_blocks(monkeypatch):
    monkeypatch.setattr(all_neighbors, "BLOCK_KEYS", 8)
    bags = Bags(np.arange(81), np.zeros(80, np.uint64), np.ones(80))
    blocks = list(all_neighbors.index_blocks(all_neighbors.runs_of_bags((), bags, Params(), 1), 1))
    closed, late_calls = threading.Event(), []

    def improve(self, index, queries):
        if queries.numbers[0]:
            late_calls.append(index.first)
            closed.wait(60)

    monkeypatch.setattr("bmhstream._core.neighbors.NeighborHeaps.improve", improve)
    batches = top_k_join(blocks, None, JoinOptions(1, 0.0, 1), threads=1)
    next(batches)
    batches.close()
    closed.set()
    _wait_for_tasks()
    assert len(blocks) == 10
    assert len(late_calls) <= 1
