"""The methods of `SketchStore` that search it.

They turn a query into a signature and a bag, and present the store's tables to `bmhstream.search`
as a `KeySource`.
"""

import sys
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np

from bmhstream._core import Floats, Integers, as_c_array
from bmhstream.columns import checked_key, is_sparse
from bmhstream.columns.plain_columns import is_integer
from bmhstream.errors import EstimateWarning, IncompatibleError, ParameterError
from bmhstream.estimates import count_matches, is_empty, jaccard_interval
from bmhstream.params import checked_integer
from bmhstream.search.banding import allowed_miss, checked_threshold, needed_matches
from bmhstream.search.exact_scores import ExactBags, jaccards
from bmhstream.search.key_source import Flags, ReportProgress, ignore_progress
from bmhstream.search.results import Containing, Match, Pair
from bmhstream.search.similar_keys import (
    WHICH_ARE_HELD,
    EstimatedSearch,
    Ranking,
    RefinedSearch,
    containing_keys,
)
from bmhstream.search.similar_pairs import ThresholdJoin
from bmhstream.sketch import StreamingSketch
from bmhstream.store.store_handle import StoreHandle
from bmhstream.store.tables import band_index, stored_sketches
from bmhstream.store.tables.bag_scores import bag_of, scored_bags
from bmhstream.store.tables.fingerprints import FingerprintRows
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.tables.write_log import compact

if TYPE_CHECKING:
    import pyarrow as pa


QueryLike = str | int | StreamingSketch | Mapping[Any, float] | Floats | Sequence[float]

_SOME_ESTIMATES = "some keys' bags are not held, so their scores are estimates"
_RECORDS_AT_ONCE = 4096


class StoreQueries(StoreHandle):
    """The searching half of `SketchStore`."""

    @overload
    def similar(
        self,
        query: QueryLike,
        top: int | None = ...,
        threshold: float = ...,
        *,
        exact: bool = ...,
        refine: bool = ...,
        by: Literal["jaccard"] = ...,
    ) -> list[Match]: ...

    @overload
    def similar(
        self,
        query: QueryLike,
        top: int | None = ...,
        threshold: float = ...,
        *,
        exact: bool = ...,
        refine: bool = ...,
        by: Literal["containment"],
    ) -> list[Containing]: ...

    def similar(
        self,
        query: QueryLike,
        top: int | None = 10,
        threshold: float = 0.0,
        *,
        exact: bool = False,
        refine: bool = False,
        by: str = "jaccard",
    ) -> list[Match] | list[Containing]:
        """Return the `top` (None: all) other keys that are most similar to the query.

        The query is a key, a sketch, a mapping of elements to weights, or a signature. Scores are
        at least `threshold`, and ties are in key order.

        Scores are estimates, and the best of many estimates tends to be too high. `refine` scores
        the bags themselves, and finds 99% of the true results. The index may miss under 1% of the
        keys. `exact` avoids both kinds of miss.

        `by="containment"` ranks by the exact share of the query's weight that a key has too.
        """
        top = None if top is None else checked_integer("top", top, 0, sys.maxsize)
        checked_threshold(threshold)
        if by not in ("jaccard", "containment"):
            raise ParameterError(f"by must be 'jaccard' or 'containment', not {by!r}")
        with self._read() as transaction:
            signature, bag, slot = _read_query(transaction, query, refine or by == "containment")
            if is_empty(signature) or top == 0:
                return []
            source = StoredKeys(transaction)
            ranking = Ranking(source, top, float(threshold), slot)
            if by == "containment":
                return containing_keys(source, bag, ranking)
            slots = None
            if not exact:
                slots = band_index.candidates(transaction, signature, threshold, bag is not None)
            if bag is None:
                found = EstimatedSearch(source, signature, ranking).matches(slots)
                estimated = "the query's bag is not held, so the scores are estimates"
            else:
                search = RefinedSearch(source, signature, ranking, bag, allowed_miss(exact))
                found = search.matches(slots)
                estimated = _SOME_ESTIMATES if search.relied_on_estimates else ""
        if refine and estimated:
            _warn_of_estimates(estimated, stacklevel=2)
        return found

    def pairs(
        self, threshold: float, *, exact: bool = False, refine: bool = False
    ) -> Iterator[Pair]:
        """Yield each pair of keys with a similarity of at least `threshold`, once, in key order.

        Scores are estimates, so among many pairs some pass by luck; `refine` scores the bags.
        Among more than 10,000 keys under 1% of the pairs may be missed, unless `exact` is set.
        The store is read by this call; the pairs are verified as they are taken.
        """
        return self._candidates(threshold, exact, refine).pairs()

    def clusters(
        self, threshold: float, *, exact: bool = False, refine: bool = False
    ) -> list[list[str]]:
        """Return the groups of keys that `pairs` connects, each in key order.

        To deduplicate, keep the first key of each group.
        """
        return self._candidates(threshold, exact, refine).clusters()

    def neighbors(
        self, top: int | None = 10, threshold: float = 0.0, against: "StoreQueries | None" = None
    ) -> "pa.Table":
        """Find every key's `top` (None: all) nearest other keys, here or in the store `against`.

        The table has the columns `key`, `neighbor` and `jaccard`. It is sorted by key, then best
        first, with ties in key order. Scores are above 0 and at least `threshold`, and exact where
        both bags are held.
        """
        from bmhstream.search.all_neighbors import neighbor_table

        return neighbor_table(self._neighbor_batches(top, threshold, against))

    def build_index(self, threshold: float) -> None:
        """Index the store for `similar` at this threshold or above. Writes keep it up to date."""
        if not needed_matches(self.size, threshold):
            raise ParameterError("an index needs a threshold above 0")
        self._write(partial(_build_index, threshold=float(threshold)))

    def drop_index(self) -> None:
        self._write(band_index.drop)

    @property
    def index_threshold(self) -> float | None:
        """The threshold that `build_index` was given, or None if there is no index."""
        with self._read() as transaction:
            return band_index.threshold_of(transaction)

    def _candidates(
        self, threshold: float, exact: bool, refine: bool, report: ReportProgress = ignore_progress
    ) -> ThresholdJoin:
        """Read the store for `pairs` or `clusters`."""
        with self._read() as transaction:
            candidates = ThresholdJoin(StoredKeys(transaction), threshold, exact, refine, report)
        if refine and candidates.has_estimates:
            _warn_of_estimates(_SOME_ESTIMATES, stacklevel=3)
        return candidates

    def _neighbor_batches(
        self,
        top: int | None,
        threshold: float,
        against: "StoreQueries | None",
        report: ReportProgress = ignore_progress,
    ) -> "Generator[pa.RecordBatch, None, None]":
        """Read the stores, and return the rows of `neighbors` as a stream of batches."""
        from bmhstream.search.all_neighbors import stream_neighbors  # Arrow is slow to import

        if not isinstance(against, StoreQueries | None):
            raise TypeError(f"against must be a SketchStore, not {type(against).__name__}")
        with self._read() as ours, nullcontext() if against is None else against._read() as theirs:
            sources = [StoredKeys(each) for each in (ours, theirs) if each is not None]
            batches, all_held = stream_neighbors(sources, top, threshold, report)
        if not all_held:
            _warn_of_estimates(_SOME_ESTIMATES, stacklevel=3)
        return batches

    def _compared(self, keys: Iterable[str], refine: bool) -> list["Query"]:
        """Read these keys in one transaction, to be compared with each other."""
        with self._read() as transaction:
            queries = [_read_query(transaction, key, refine) for key in keys]
        if refine and any(query.bag is None for query in queries):
            _warn_of_estimates(_SOME_ESTIMATES, stacklevel=2)
        return queries


def _warn_of_estimates(what: str, stacklevel: int) -> None:
    warnings.warn(f"{what}; {WHICH_ARE_HELD}", EstimateWarning, stacklevel + 1)


def _build_index(transaction: Transaction, threshold: float) -> None:
    band_index.drop(transaction)
    compact(transaction)
    band_index.build(transaction, threshold)


class Query(NamedTuple):
    """A query in the form that searches take."""

    signature: Floats
    bag: ExactBags | None  # if it is wanted and held
    slot: int | None  # if the query is a key of the store

    def compared_with(self, other: "Query") -> tuple[float, float, float]:
        """Return the similarity and the ends of its 95% interval."""
        if self.bag is None or other.bag is None:
            matches, size = count_matches(self.signature, other.signature), len(self.signature)
            return matches / size, *jaccard_interval(matches, size)
        score = float(jaccards(self.bag, 0, other.bag, 0)[0])
        return score, score, score


def _read_query(transaction: Transaction, query: QueryLike, wants_bag: bool) -> Query:
    """Convert any kind of query, looking it up in the store if it is a key."""
    if isinstance(query, Mapping) or is_sparse(query):
        bag, params = query, transaction.params
        # A sum sketch holds a bag of any size.
        query = StreamingSketch(params.size, params.seed, "sum", params.grid)
        query.update(bag)
    if isinstance(query, StreamingSketch):
        transaction.params.require_comparable(query._params)
        return Query(query.signature(), query._exact_bag() if wants_bag else None, None)
    if isinstance(query, str | bytes) or is_integer(query):
        key = checked_key(query)
        slot, signature = stored_sketches.slot_and_signature(transaction, key)
        return Query(signature, bag_of(transaction, key) if wants_bag else None, slot)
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
    # A float32 leaves the low 29 bits of a double's mantissa zero.
    if not (row.view(np.uint64) % 2**29).any():
        raise ParameterError("this row has been rounded to float32; a signature needs float64")
    return row


class StoredKeys:
    """A store's tables as a `KeySource`, for the duration of one transaction."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self.params = transaction.params
        self.key_count, self.slot_count = transaction.head.keys, transaction.slot_count
        rows = FingerprintRows(transaction)
        self.rows, self.unequal = rows.read, rows.unequal
        self.sketched = transaction.sketched
        self.held_bags = partial(stored_sketches.held_bags, transaction)
        self.scored_bags = partial(scored_bags, transaction)
        self.band_hashes = partial(band_index.band_hashes, transaction)

    def in_key_order(self, at_once: int = 64) -> Iterator[tuple[list[str], Integers]]:
        start: bytes | None = b""
        while start is not None:
            keys, slots, start = self._transaction.keys_from(start, at_once)
            yield keys, np.array(slots, np.int64)

    def describe(self, slots: Integers) -> tuple[list[str], Integers, Flags]:
        keys: list[str] = []
        entries, held = np.empty(len(slots), np.int64), np.empty(len(slots), bool)
        for start in range(0, len(slots), _RECORDS_AT_ONCE):
            part = slice(start, start + _RECORDS_AT_ONCE)
            records = self._transaction.records(slots[part])
            keys += records.keys
            entries[part] = records.entry_counts
            held[part] = stored_sketches.which_held(self._transaction, records)
        return keys, entries, held
