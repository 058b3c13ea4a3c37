"""A scikit-learn transformer that turns rows of weights into a graph of nearest neighbours."""

from importlib.util import find_spec
from typing import Any, Literal, Self

import numpy as np

from bmhstream._core import Floats, Integers, check_weights
from bmhstream.bags import Bags, combine_bags, offsets_of
from bmhstream.columns.containers import sparse_entries
from bmhstream.errors import MissingExtraError, ParameterError
from bmhstream.params import MIN_WEIGHT, Params, checked_integer
from bmhstream.search.all_neighbors import (
    MAX_THREADS,
    IndexedBlock,
    JoinOptions,
    index_blocks,
    runs_of_bags,
    top_k_join,
)
from bmhstream.tasks import thread_count

if find_spec("sklearn") is None:
    raise MissingExtraError.naming("scikit-learn", "sklearn")

from scipy.sparse import csr_array, csr_matrix
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

__all__ = ["NeighborsTransformer"]


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """`KNeighborsTransformer` for the exact distance 1 - J, with J the weighted Jaccard similarity.

    Rows are sparse or dense, and not negative. A row of the graph has its nearest fitted rows, the
    nearest first: `n_neighbors` of them for `mode="connectivity"`, and one more for "distance", as
    a fitted row is its own neighbour. Rows of zeros are at distance 0 from each other, and 1 from
    the rest. `n_jobs` counts threads as scikit-learn does.
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        mode: Literal["distance", "connectivity"] = "distance",
        n_jobs: int | None = -1,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        self._checked_settings()
        self._fitted_rows = self._checked_rows(X, reset=True)
        self.n_samples_fit_ = self._n_features_out = self._fitted_rows.shape[0]
        return self

    def transform(self, X: Any) -> Any:
        """Return a CSR graph with a row for each row of `X`, and a column for each fitted row."""
        check_is_fitted(self)
        top, threads = self._checked_settings()
        rows = self._checked_rows(X, reset=False)
        if top > self.n_samples_fit_:
            raise ParameterError(
                f"n_neighbors={self.n_neighbors} needs {top} fitted rows in mode {self.mode!r}, "
                f"but n_samples_fit = {self.n_samples_fit_}"
            )
        numbers, jaccards = _nearest(rows, self._fitted_rows, top, threads)
        values = 1 - jaccards if self.mode == "distance" else np.ones_like(jaccards)
        kind = csr_array if get_config().get("sparse_interface") == "sparray" else csr_matrix
        starts = np.arange(0, numbers.size + 1, top)
        # Unlike `csr_array`, `csr_matrix` narrows its indices to int32, which estimators need.
        graph = csr_matrix(
            (values.ravel(), numbers.ravel(), starts), shape=(len(numbers), self.n_samples_fit_)
        )
        return kind(graph)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags

    def _checked_settings(self) -> tuple[int, int]:
        """Return the number of entries in a row of the graph, and the number of threads."""
        if self.mode not in ("distance", "connectivity"):
            raise ParameterError(f"mode must be 'distance' or 'connectivity', not {self.mode!r}")
        count = checked_integer("n_neighbors", self.n_neighbors, 1, 2**31)
        jobs = 1 if self.n_jobs is None else self.n_jobs
        if not (jobs := checked_integer("n_jobs", jobs, -MAX_THREADS, MAX_THREADS)):
            raise ParameterError("n_jobs must not be 0; -1 stands for all cores")
        threads = jobs if jobs > 0 else max(1, thread_count(MAX_THREADS) + 1 + jobs)
        return count + (self.mode == "distance"), threads

    def _checked_rows(self, X: Any, reset: bool) -> Any:
        rows = csr_array(validate_data(self, X, reset=reset, accept_sparse="csr", dtype=np.float64))
        check_non_negative(rows, type(self).__name__)
        check_weights(np.ascontiguousarray(rows.data))
        return rows


def _nearest(rows: Any, fitted: Any, top: int, threads: int) -> tuple[Integers, Floats]:
    """Return the row numbers and the similarities of each row's `top` nearest fitted rows."""
    shape = rows.shape[0], top
    numbers, jaccards, unused = np.empty(shape, np.int64), np.zeros(shape), np.ones(shape, bool)
    blocks = _index_rows(rows, threads), _index_rows(fitted, threads)
    for queries, others, scores in top_k_join(*blocks, JoinOptions(top, 0.0, 1), threads):
        ranks = np.arange(len(queries)) - queries.searchsorted(queries)
        numbers[queries, ranks], jaccards[queries, ranks] = others, scores
        unused[queries[others < top], others[others < top]] = False
    # A row may share elements with fewer than `top` fitted rows. The first fitted rows that it has
    # not used yet then fill its remaining places, with similarity 0.
    missing = jaccards == 0
    fillers = unused & (unused.cumsum(axis=1) <= missing.sum(axis=1, keepdims=True))
    numbers[missing] = np.nonzero(fillers)[1]
    return numbers, jaccards


def _index_rows(rows: Any, threads: int) -> list[IndexedBlock]:
    """Index the rows for the join.

    Each empty row gets one element beyond the last column, so that empty rows match each other.
    """
    sizes, ids, weights = sparse_entries(rows)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    empty = np.bincount(owners[weights >= MIN_WEIGHT], minlength=len(sizes)) == 0
    count = np.count_nonzero(empty)
    beyond = np.full(count, rows.shape[1], np.uint64)
    placeholders = Bags(offsets_of(empty.astype(np.int64)), beyond, np.ones(count))
    bags = combine_bags([Bags(offsets_of(sizes), ids, weights), placeholders])
    return list(index_blocks(runs_of_bags((), bags, Params(), threads), threads))
