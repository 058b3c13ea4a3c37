import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import DBSCAN
from sklearn.manifold import TSNE
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from bmhstream.connectors.sklearn import NeighborsTransformer

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning"),
]


@pytest.fixture
def groups():
    """Three groups of 30 rows, which share nothing with each other."""
    random = np.random.default_rng(0)
    rows = sparse.block_diag([1 + random.random((30, 8)) for _ in range(3)], format="csr")
    return rows, np.repeat(np.arange(3), 30)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_it_passes_the_checks_of_an_estimator(mode):
    check_estimator(NeighborsTransformer(mode=mode))


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph_is_that_of_scikit_learn(mode):
    def distance(a, b):
        return 1 - np.minimum(a, b).sum() / np.maximum(a, b).sum()

    fitted, new = np.split(np.random.default_rng(1).random((60, 7)), [40])
    ours = NeighborsTransformer(n_neighbors=4, mode=mode).fit(sparse.csc_array(fitted))
    theirs = KNeighborsTransformer(n_neighbors=4, mode=mode, metric=distance).fit(fitted)
    for rows in (fitted, new):
        graph, expected = ours.transform(rows), theirs.transform(rows)
        assert (type(graph), graph.shape) == (type(expected), expected.shape)
        assert graph.indices.tolist() == expected.indices.tolist()
        assert graph.data == pytest.approx(expected.data)


def test_rows_that_share_nothing_fill_the_graph_at_distance_1():
    rows = [[0, 0], [0, 4], [3, 0], [0, 2], [0, 0]]
    graph = NeighborsTransformer(n_neighbors=2).fit_transform(rows)
    assert graph.indices.reshape(5, 3).tolist() == [
        [0, 4, 1],
        [1, 3, 0],
        [2, 0, 1],
        [3, 1, 0],
        [0, 4, 1],
    ]
    assert graph.data.tolist() == [0, 0, 1, 0, 0.5, 1, 0, 1, 1, 0, 0.5, 1, 0, 0, 1]


def test_dbscan_finds_the_groups(groups):
    rows, labels = groups
    steps = NeighborsTransformer(n_neighbors=40), DBSCAN(eps=0.5, metric="precomputed")
    assert make_pipeline(*steps).fit_predict(rows).tolist() == labels.tolist()


def test_tsne_keeps_the_groups_apart(groups):
    rows, labels = groups
    tsne = TSNE(metric="precomputed", init="random", perplexity=10, max_iter=400, random_state=0)
    points = make_pipeline(NeighborsTransformer(n_neighbors=31), tsne).fit_transform(rows)
    assert KNeighborsClassifier(3).fit(points[::2], labels[::2]).score(points, labels) > 0.9


@pytest.mark.parametrize(
    ("settings", "rows", "words"),
    [
        ({"n_neighbors": 2}, [[1], [2]], "needs 3 fitted rows"),
        ({"n_neighbors": 0}, [[1], [2]], "n_neighbors must be"),
        ({"mode": "near"}, [[1], [2]], "mode must be"),
        ({"n_jobs": 0}, [[1], [2]], "n_jobs must not be 0"),
        ({}, [[1], [-2]], "Negative values"),
        ({}, [[1], [1e300]], "a weight must be"),
    ],
)
def test_bad_input_is_named(settings, rows, words):
    with pytest.raises(ValueError, match=words):
        NeighborsTransformer(**settings).fit_transform(rows)


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import bmhstream.connectors.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install '.[sklearn]'" in done.stderr
