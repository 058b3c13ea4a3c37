"""Reads the bags of a search: the query's own, and the exact scores of the others against it.

Records and buckets go to C as they are stored. It sorts only the few bags that may reach the
cutoff (see csrc/bmh_query.h), and only their keys are decoded.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bmhstream._core import Integers
from bmhstream._core.query import QueryBag, ScoredBags
from bmhstream.bags import Bags
from bmhstream.search.exact_scores import ExactBags
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.tables.stored_sketches import keys_per_group, snapshot_of
from bmhstream.store.tables.transaction import Transaction


def bag_of(transaction: Transaction, key: str) -> ExactBags | None:
    """Return a key's bag, or None if it is not held."""
    params, signature, ids, weights = snapshot_of(transaction, key)
    if signature is not None and params.repeats != "sum":
        return None
    return ExactBags.of(Bags(np.array([0, len(ids)]), ids, weights), params)


def scored_bags(
    transaction: Transaction, query: QueryBag, slots: Integers, cutoff: float
) -> Iterator[ScoredBags]:
    """Score the slots' bags in bounded groups. Of each, yield those that reach the cutoff."""
    read_buckets = partial(transaction.table("totals").get_numbered, width=8)
    stored_buckets = transaction.entry_count("totals")
    for start in range(0, len(slots), step := keys_per_group(transaction)):
        group = slots[start : start + step]
        scored = query.score(
            group, transaction.packed_records(group), read_buckets, stored_buckets, cutoff
        )
        if isinstance(scored, str):
            raise DamageError(scored)
        yield scored
