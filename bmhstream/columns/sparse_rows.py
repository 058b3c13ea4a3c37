"""SciPy's sparse input: row numbers are keys, column numbers elements, and values weights."""

import sys
from typing import Any

import numpy as np

from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import plain_columns


def is_sparse(values: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(values))


def sparse_entries(matrix: Any) -> tuple[Integers, Ids, Floats]:
    """How many entries each row has, and their ids and weights."""
    if matrix.ndim > 2:
        raise TypeError(f"a sparse array must have one or two dimensions, not {matrix.ndim}")
    rows = (matrix if matrix.ndim == 2 else matrix.reshape((1, matrix.shape[0]))).tocsr()
    if not rows.has_canonical_format:  # a cell that is listed twice holds the sum
        rows = rows.copy()
        rows.sum_duplicates()
    sizes, count = np.diff(rows.indptr).astype(np.int64), rows.indptr[-1]
    return sizes, rows.indices[:count].astype(np.uint64), plain_columns.weights(rows.data[:count])


def sparse_bag(row: Any) -> tuple[Ids, Floats]:
    sizes, ids, weights = sparse_entries(row)
    if len(sizes) != 1:
        raise TypeError(
            f"a bag is one row of a sparse matrix, and this one has {len(sizes):,}; "
            "signatures_by_key(matrix) sketches every row"
        )
    return ids, weights
