"""Tells what kind of container a column is, and hands it to the module that reads that kind."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import plain_columns
from bmhstream.columns.series_labels import warn_if_misread
from bmhstream.columns.sparse_rows import is_sparse, sparse_bag, sparse_entries
from bmhstream.errors import WeightError

_UINT64, _INT64, _FLOAT64 = np.dtype(np.uint64), np.dtype(np.int64), np.dtype(np.float64)


def event_columns(elements: Any, weights: Any) -> tuple[Ids, Floats]:
    """What `update` takes, as columns. The weights' range is left for the core to check."""
    # Arrays that C can read as they are. For a small bag the general way costs as much as the core.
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
            return sparse_bag(elements)
        elements, weights = list(elements.keys()), list(elements.values())
    warn_if_misread(elements, weights)
    ids = element_ids(elements)
    return ids, _weight_column(weights, len(ids))


def keyed_events(keys: Any, elements: Any, weights: Any) -> tuple[list[str], Integers, Ids, Floats]:
    """The distinct keys, and for each event its key's number, its id and its checked weight.

    A sparse matrix in place of `keys` stands for all three, and each of its rows is a key.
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
    column = as_column(elements, "elements")
    ids: Ids = _reader_of(column).element_ids(column)
    return ids


def key_codes(keys: Any) -> tuple[list[str], Integers]:
    """The distinct keys, and for each row the number of its key."""
    column = as_column(keys, "keys")
    distinct, codes = _reader_of(column).key_codes(column)
    return distinct, codes


def weight_values(weights: Any, count: int) -> Floats:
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
    values: Floats = _reader_of(column).weights(column)
    if len(values) != count:
        raise WeightError(f"there are {count} elements but {len(values)} weights")
    return values


def _reader_of(column: Any) -> Any:
    if isinstance(column, list | np.ndarray):
        return plain_columns
    from bmhstream.columns import arrow_columns  # slow to import

    return arrow_columns


def as_column(values: Any, name: str) -> Any:
    """A list, a one-dimensional numpy array that holds no text or objects, or an Arrow array."""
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
    speaks_arrow = hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")
    if speaks_arrow or (hasattr(values, "dtype") and hasattr(values, "__array__")):
        from bmhstream.columns import arrow_columns

        return arrow_columns.from_foreign(values)
    return list(values)
