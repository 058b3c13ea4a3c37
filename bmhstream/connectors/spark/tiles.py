"""The second half of the LSH join, on executors: verifying the pairs that met in a tile."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream._core import Integers
from bmhstream.columns.arrow_buffers import to_numpy
from bmhstream.connectors.spark.buckets import BAND_SHIFT, LshJoin, block_keys
from bmhstream.connectors.spark.partials import PartialSketches
from bmhstream.connectors.spark.row_batches import regrouped, run_bounds
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.similar_pairs import pairs_in_runs

PAIR_SCHEMA = "a string, b string, jaccard double, exact boolean"
# The columns that name a tile: the keys of one bucket that are in its blocks `low` and `high`.
TILE = ["bucket", "low", "high"]


def verified_pairs(batches: Iterable[Any], join: LshJoin) -> Iterator[Any]:
    """From rows in the order of tile and key, the pairs that reach the threshold."""
    for tiles in regrouped(
        batches, TILE, lambda rows: block_keys(PartialSketches.of_batch(rows).params)
    ):
        part = PartialSketches.of_batch(tiles)
        signatures, held = part.signatures(), np.full(len(part), join.refine)
        held[part.signed] = False
        bags = ExactBags.of(part.bags, part.params) if join.refine else None
        rivals = _rivals(tiles, join.buckets(signatures))
        for found in pairs_in_runs(signatures, run_bounds(tiles, TILE), join.threshold, bags, held):
            if len(ours := _without_rivals(found, rivals)):
                keys = {side: part.keys.take(ours[side]) for side in "ab"}
                exact = held[ours["a"]] & held[ours["b"]]
                yield pa.record_batch({**keys, "jaccard": ours["score"], "exact": exact})


def _rivals(tiles: Any, buckets: Integers) -> Integers:
    """Labels of the rows, such that another tile answers for a pair that agrees in any of them.

    A pair belongs to the first band in which it meets, and a pair within one block to the tile
    that has only that block. Where a label does not apply, each row has its own.
    """
    block, bucket, low, high = (to_numpy(tiles[name]) for name in ("block", *TILE))
    band, own = bucket >> BAND_SHIFT, -1 - np.arange(len(tiles))
    earlier = np.arange(band.max())[:, np.newaxis]
    return np.vstack(
        [
            np.where(low != high, block, own),
            np.where(earlier < band, buckets.T[: len(earlier)], own),
        ]
    )


def _without_rivals(found: Any, rivals: Integers) -> Any:
    for labels in rivals:
        found = found[labels[found["a"]] != labels[found["b"]]]
        if not found.size:
            break
    return found
