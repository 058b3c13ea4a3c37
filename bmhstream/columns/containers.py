"""Accept keys, elements and weights in any container that the public API takes.

A container is first reduced to a list, a numpy array or an Arrow array, which `plain_columns` or
`arrow_columns` then converts. Mappings and SciPy's sparse matrices hold several columns at once,
and are taken apart here.
"""

import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import plain_columns
from bmhstream.errors import InputWarning, WeightError

_UINT64, _INT64, _FLOAT64 = np.dtype(np.uint64), np.dtype(np.int64), np.dtype(np.float64)

# The names that pandas' `value_counts` gives to its result.
_COUNT_NAMES = ("count", "proportion")
# The usual names of a total that comes from `groupby`.
_TOTAL_NAMES = {"size", "sum", "total", "counts", "weight", "weights", "n", "freq", "frequency"}
_TOTAL_NAMES |= {"amount", "price", "qty", "quantity"}


def event_columns(elements: Any, weights: Any) -> tuple[Ids, Floats]:
    """Convert the arguments of `update` to ids and weights. The core checks the weights' range."""
    # A shortcut for arrays that C can read as they are. On a small bag, the general code below
    # would cost as much as the sketching.
    if (
        type(elements) is type(weights) is np.ndarray
        and weights.dtype is _FLOAT64
        and ((kind := elements.dtype) is _UINT64 or kind is _INT64)
        and elements.strides == weights.strides == (8,)
        and len(elements) == len(weights)
        and elements.flags.aligned
        and weights.flags.aligned
    ):
        return elements if kind is _UINT64 else elements.view(_UINT64), weights
    if (sparse := is_sparse(elements)) or isinstance(elements, Mapping):
        if weights is not None:
            kind = "sparse row" if sparse else "mapping"
            raise TypeError(f"a {kind} holds its own weights, so pass no others")
        if sparse:
            return _sparse_bag(elements)
        elements, weights = list(elements.keys()), list(elements.values())
    _warn_if_index_matters(elements, weights)
    ids = element_ids(elements)
    return ids, _weight_column(weights, len(ids))


def keyed_events(keys: Any, elements: Any, weights: Any) -> tuple[list[str], Integers, Ids, Floats]:
    """Return the distinct keys, and for each event its key's index, its id and its checked weight.

    A sparse matrix may be passed as `keys` in place of all three columns.
    """
    if is_sparse(keys):
        if elements is not None or weights is not None:
            raise TypeError("a sparse matrix holds its own elements and weights, so pass no others")
        sizes, ids, values = sparse_entries(keys)
        distinct, codes = list(map(str, range(len(sizes)))), np.repeat(np.arange(len(sizes)), sizes)
    elif elements is None:
        raise TypeError("pass a column of keys and one of elements, or one SciPy sparse matrix")
    else:
        distinct, codes = key_codes(keys)
        if weights is not None and isinstance(elements, Mapping):
            elements = list(elements)
        ids, values = event_columns(elements, weights)
    _core.check_weights(values)
    return distinct, codes, ids, values


def element_ids(elements: Any) -> Ids:
    """Return the 64-bit id of each element."""
    column = as_column(elements, "elements")
    ids: Ids = _converter_for(column).element_ids(column)
    return ids


def key_codes(keys: Any) -> tuple[list[str], Integers]:
    """Return the distinct keys, and each row's index among them."""
    column = as_column(keys, "keys")
    distinct, codes = _converter_for(column).key_codes(column)
    return distinct, codes


def weight_values(weights: Any, count: int) -> Floats:
    """Return `count` weights as floats, with their range checked. None gives a weight of 1 each."""
    values = _weight_column(weights, count)
    _core.check_weights(values)
    return values


def _weight_column(weights: Any, count: int) -> Floats:
    if weights is None:
        return np.ones(count)
    if isinstance(weights, Mapping | set | frozenset):
        raise TypeError(
            f"weights must be in the order of the elements, not a {type(weights).__name__}; "
            "pass a mapping of elements to weights alone, or [mapping[e] for e in elements]"
        )
    column = as_column(weights, "weights")
    values: Floats = _converter_for(column).weights(column)
    if len(values) != count:
        raise WeightError(f"there are {count} elements but {len(values)} weights")
    return values


def _converter_for(column: Any) -> Any:
    """Return the module that converts this kind of column."""
    if isinstance(column, list | np.ndarray):
        return plain_columns
    from bmhstream.columns import arrow_columns  # slow to import

    return arrow_columns


def as_column(values: Any, name: str) -> Any:
    """Reduce a container to a list, a one-dimensional numpy array or an Arrow array.

    A numpy array of text or objects becomes a list. `name` is for error messages.
    """
    if type(values) is list:
        return values
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "iuf":
        return values
    if is_sparse(values):
        raise TypeError(f"{name} cannot be sparse: a sparse matrix or row stands alone")
    if (dimensions := len(getattr(values, "shape", (0,)))) > 1:
        raise TypeError(f"{name} must have one dimension, not {dimensions}; pass one column")
    if (
        isinstance(values, str | bytes | bytearray)
        or not hasattr(values, "__iter__")
        or not dimensions
    ):
        raise TypeError(f"{name} must be a collection, not a single {type(values).__name__}")
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow and isinstance(values, pyarrow.Array | pyarrow.ChunkedArray):
        return values
    if type(values) is not np.ndarray and hasattr(values, "mask") and np.ma.is_masked(values):
        return values.tolist()
    if isinstance(getattr(values, "dtype", None), np.dtype):
        array = np.asarray(values)
        return array.tolist() if array.dtype.kind in "OSTU" else array
    exports_arrow = hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")
    if exports_arrow or (hasattr(values, "dtype") and hasattr(values, "__array__")):
        from bmhstream.columns import arrow_columns

        return arrow_columns.from_foreign(values)
    return list(values)


def is_sparse(values: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(values))


def sparse_entries(matrix: Any) -> tuple[Integers, Ids, Floats]:
    """Return the number of entries in each row of a sparse matrix, and their ids and weights.

    Row numbers are the keys, column numbers the elements, and values the weights.
    """
    if matrix.ndim > 2:
        raise TypeError(f"a sparse array must have one or two dimensions, not {matrix.ndim}")
    rows = (matrix if matrix.ndim == 2 else matrix.reshape((1, matrix.shape[0]))).tocsr()
    if not rows.has_canonical_format:  # a cell that is listed twice holds the sum
        rows = rows.copy()
        rows.sum_duplicates()
    sizes, count = np.diff(rows.indptr).astype(np.int64), rows.indptr[-1]
    return sizes, rows.indices[:count].astype(np.uint64), plain_columns.weights(rows.data[:count])


def _sparse_bag(row: Any) -> tuple[Ids, Floats]:
    sizes, ids, weights = sparse_entries(row)
    if len(sizes) != 1:
        raise TypeError(
            f"a bag is one row of a sparse matrix, and this one has {len(sizes):,}; "
            "signatures_by_key(matrix) sketches every row"
        )
    return ids, weights


def _warn_if_index_matters(elements: Any, weights: Any) -> None:
    """Warn if the caller seems to rely on the index of a pandas Series, which is ignored."""
    if weights is None and _is_series(elements) and _holds_totals(elements):
        _warn(
            "this Series seems to hold counts or totals under its labels, but its values are taken "
            "as the elements. To weigh the labels, pass series.index, series or series.to_dict(); "
            "if the values are the elements, pass series.to_numpy()"
        )
    elif _is_series(weights) and _is_in_another_order(weights.index, elements):
        _warn(
            "the weights are taken by position, but their labels are in another order than the "
            "elements. To go by the labels, reindex the weights; otherwise pass weights.to_numpy()"
        )


def _is_series(values: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series)


def _holds_totals(series: Any) -> bool:
    if series.dtype.kind not in "iuf":
        return False
    if series.name in _COUNT_NAMES:
        return True
    # A column of a frame always has a name. `groupby(...).size()` has none, but its index has.
    is_grouped = None not in series.index.names and series.index.is_unique
    return is_grouped and (series.name is None or str(series.name).lower() in _TOTAL_NAMES)


def _is_in_another_order(index: Any, elements: Any) -> bool:
    """Return whether `index` is a reordering of the elements, or of their own index if any."""
    if _is_series(elements):
        elements = elements.index
    elif type(index).__name__ == "RangeIndex" or not hasattr(elements, "__len__"):
        return False
    with suppress(TypeError, ValueError):
        other = sys.modules["pandas"].Index(elements)
        if len(index) == len(other) and not index.equals(other) and index.is_unique:
            return bool(other.is_unique and other.isin(index).all())
    return False


def _warn(message: str) -> None:
    """Issue a warning that points at the nearest caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("bmhstream."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)
