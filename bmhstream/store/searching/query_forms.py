"""What may stand as the query of `similar`: a key, a sketch, a bag or a signature."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bmhstream._core import Floats, as_c_array
from bmhstream.columns import checked_key, is_sparse
from bmhstream.columns.single_values import is_integer
from bmhstream.errors import IncompatibleError, ParameterError
from bmhstream.estimates import count_matches, jaccard_interval
from bmhstream.search.exact_scores import ExactBags, jaccards
from bmhstream.sketch import StreamingSketch
from bmhstream.store.tables import stored_sketches
from bmhstream.store.tables.transaction import Transaction

QueryLike = str | int | StreamingSketch | Mapping[Any, float] | Floats | Sequence[float]


class Query(NamedTuple):
    signature: Floats
    bag: ExactBags | None  # if it is wanted and held
    slot: int | None

    def compared_with(self, other: "Query") -> tuple[float, float, float]:
        """The similarity and its 95% interval."""
        if self.bag is None or other.bag is None:
            matches, size = count_matches(self.signature, other.signature), len(self.signature)
            return matches / size, *jaccard_interval(matches, size)
        score = float(jaccards(self.bag, 0, other.bag, 0)[0])
        return score, score, score


def read_query(transaction: Transaction, query: QueryLike, wants_bag: bool) -> Query:
    if isinstance(query, Mapping) or is_sparse(query):
        bag, params = query, transaction.params
        query = StreamingSketch(params.size, params.seed, "sum", params.grid)  # which holds any bag
        query.update(bag)
    if isinstance(query, StreamingSketch):
        transaction.params.require_comparable(query._params)
        return Query(query.signature(), query._exact_bag() if wants_bag else None, None)
    if isinstance(query, str | bytes) or is_integer(query):
        slot, signature = stored_sketches.slot_and_signature(transaction, checked_key(query))
        if not wants_bag:
            return Query(signature, None, slot)
        (stored,) = stored_sketches.held_bags(transaction, np.array([slot]))
        return Query(signature, stored.bags if stored.held[0] else None, slot)
    return Query(_checked_signature(query, transaction.params.size), None, None)


def _checked_signature(query: Any, size: int) -> Floats:
    try:
        row = np.asarray(query)
    except ValueError:
        row = np.asarray(None)
    if row.dtype.kind != "f" or not row.ndim:
        raise TypeError(
            "a query is a key, a StreamingSketch, a mapping of elements to weights or a row of "
            f"signatures_by_key, not this {type(query).__name__}"
        )
    if row.shape not in ((size,), (1, size)):
        raise IncompatibleError(
            f"a signature for this store is one row of {size} components, not of shape {row.shape}"
        )
    row = as_c_array(row.reshape(-1), np.float64)
    if np.isposinf(row).all():
        return row
    if not (row.min() > 0 and row.max() < np.inf):
        raise ParameterError("this row is no signature: components are positive and finite")
    if not (row.view(np.uint64) % 2**29).any():
        raise ParameterError("this row has been rounded to float32; a signature needs float64")
    return row
