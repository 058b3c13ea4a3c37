"""What executors do in the LSH join: put keys into buckets, and verify the pairs that met there."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bmhstream import arrow
from bmhstream._core import Floats, Integers
from bmhstream._core.search import Counts, find_pairs
from bmhstream.connectors.spark.frames import WITNESS
from bmhstream.connectors.spark.partials import Partials, common_params
from bmhstream.errors import InputError
from bmhstream.params import Params
from bmhstream.search.banding import choose_banding, needed_matches
from bmhstream.search.groups import link_all

BANDED_SCHEMA = "key string not null, block_keys int, buckets array<long>"
PAIR_SCHEMA = "a string, b string, jaccard double"
# The columns that name a tile: the keys of one bucket that are in its blocks `low` and `high`.
TILE = ("band", "bucket", "low", "high")

# A block's signatures take 4 MiB at most, and a tile's pairs about a second.
_BLOCK_COMPONENTS = 2**19
_BLOCK_KEYS = 2048


def banded(batches: Iterable[Any], threshold: float) -> Iterator[Any]:
    """From rows in key order, each non-empty sketch's bucket in every band."""
    seen: set[Params] = set()
    previous = pa.array([WITNESS])
    for part in map(Partials.of_batch, filter(len, batches)):
        seen.add(part.params)
        step = _block_keys(common_params(seen))
        _refuse_repeated(pa.concat_arrays([previous, part.keys]))
        previous = part.keys[-1:]
        for start in range(0, len(part), step):
            some = part.rows(start, min(start + step, len(part)))
            signatures = some.signatures()
            filled = np.isfinite(signatures[:, 0])
            buckets = _buckets(signatures[filled], threshold)
            offsets = np.arange(len(buckets) + 1, dtype=np.int32) * buckets.shape[1]
            yield pa.record_batch(
                {
                    "key": some.keys.filter(filled),
                    "block_keys": np.full(len(buckets), step, np.int32),
                    "buckets": pa.ListArray.from_arrays(offsets, buckets.ravel()),
                }
            )


def verified_pairs(batches: Iterable[Any], threshold: float) -> Iterator[Any]:
    """From rows in the order of tile and key, the pairs that reach the threshold."""
    for tiles in _whole_tiles(batches):
        part = Partials.of_batch(tiles)
        signatures, size = part.signatures(), part.params.size
        rivals = _rivals(tiles, _buckets(signatures, threshold))
        for found in find_pairs(signatures, _links(tiles), needed_matches(size, threshold)):
            a, b, matches = _without_rivals(found.T, rivals)
            if len(a):
                keys = {"a": part.keys.take(a), "b": part.keys.take(b)}
                yield pa.record_batch({**keys, "jaccard": matches / size})


def _block_keys(params: Params) -> int:
    return min(_BLOCK_COMPONENTS // params.size, _BLOCK_KEYS)


def _refuse_repeated(keys: Any) -> None:
    repeated = pc.and_(pc.equal(keys[1:], keys[:-1]), pc.not_equal(keys[1:], WITNESS))
    if repeated.true_count:
        key = keys[1:].filter(repeated)[0].as_py()
        raise InputError(
            f"the frame has more than one sketch under the key {key!r}; "
            "pass it through merge_by_key first"
        )


def _buckets(signatures: Floats, threshold: float) -> Integers:
    """Components are random already, so the sum of a band's bits is its hash."""
    # At threshold 0 every pair counts, so all keys meet in one band of no components.
    bands, width = choose_banding(signatures.shape[1], threshold) if threshold else (1, 0)
    bits = signatures[:, : bands * width].view(np.int64)
    buckets: Integers = bits.reshape(len(signatures), bands, width).sum(axis=2)
    return buckets


def _rivals(tiles: Any, buckets: Integers) -> Integers:
    """Labels of the rows, such that another tile answers for a pair that agrees in any of them.

    A pair belongs to the first band in which it meets, and a pair within one block to the tile
    that has only that block. Where a label does not apply, each row has its own.
    """
    band, block, low, high = (arrow.numbers(tiles[name]) for name in ("band", "block", *TILE[2:]))
    own = -1 - np.arange(len(tiles))
    earlier = np.arange(band.max())[:, np.newaxis]
    return np.vstack(
        [
            np.where(low != high, block, own),
            np.where(earlier < band, buckets.T[: len(earlier)], own),
        ]
    )


def _without_rivals(found: Counts, rivals: Integers) -> Counts:
    """`found` has a column for each pair, starting with its two rows."""
    for labels in rivals:
        found = found[:, labels[found[0]] != labels[found[1]]]
        if not found.size:
            break
    return found


def _whole_tiles(batches: Iterable[Any]) -> Iterator[Any]:
    """Cut the rows anew, between tiles only, into pieces of about a block."""
    held: list[Any] = []
    for batch in filter(len, batches):
        rows = pa.concat_batches([*held, batch])
        bounds = _tile_bounds(rows)[:-1]  # the last tile may go on in the next batch
        limit = _block_keys(Partials.of_batch(rows[:1]).params)
        cuts = bounds[np.flatnonzero(np.diff(bounds[:-1] // limit, prepend=-1))]
        for start, stop in pairwise([*cuts, bounds[-1]]):
            yield rows[start:stop]
        held = [rows[bounds[-1] :]]
    yield from held


def _tile_bounds(rows: Any) -> Integers:
    columns = np.array([arrow.numbers(rows[name]) for name in TILE])
    changes = np.flatnonzero((columns[:, 1:] != columns[:, :-1]).any(axis=0)) + 1
    return np.concatenate([[0], changes, [len(rows)]])


def _links(tiles: Any) -> Counts:
    """For each row the next of its tile, in the form that `find_pairs` follows."""
    links = link_all(len(tiles))
    links[_tile_bounds(tiles)[1:] - 1] = len(tiles)
    return links
