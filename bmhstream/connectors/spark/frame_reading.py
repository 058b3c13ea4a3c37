"""A frame's events or sketches as partials, on an executor. A refusal names its column and key."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bmhstream import codec
from bmhstream._core import Integers
from bmhstream.bag_algebra import combine_bags, mask_bags, offsets_of
from bmhstream.bags import Bags
from bmhstream.codec import Snapshot
from bmhstream.columns import (
    MAX_KEY_BYTES,
    element_ids,
    key_codes,
    weight_values,
    whole_numbers,
)
from bmhstream.columns.arrow_buffers import to_numpy
from bmhstream.columns.times import time_column
from bmhstream.connectors.spark.partials import PartialSketches, common_params
from bmhstream.errors import BmhstreamError, FormatError
from bmhstream.params import Params
from bmhstream.store.windows.spans import Window
from bmhstream.store.windows.timed_changes import step_of

T = TypeVar("T")

_REFUSALS = (BmhstreamError, TypeError)
_IN_STEP = " in step "


def read_events(
    batch: Any, params: Params, names: Mapping[str, str], window: Window | None = None
) -> PartialSketches:
    """`names` has the user's name for each column of the batch.

    With a window, each step of a key is a key of its own, until `keys_and_steps` parts them.
    """
    keys = _read(_text_keys, batch["key"], names["key"])
    ids = _read(element_ids, batch["element"], names["element"], keys)
    if "weight" in names:
        weights = _read(_weights, batch["weight"], names["weight"], keys)
    else:
        weights = np.ones(len(ids))
    if window is not None:
        steps = _read(lambda c: step_of(window, time_column(c)), batch["time"], names["time"], keys)
        keys = pc.binary_join_element_wise(keys, pa.array(steps).cast(pa.string()), _IN_STEP)
    return PartialSketches(params, keys, Bags(np.arange(len(ids) + 1), ids, weights))


def keys_and_steps(part: PartialSketches) -> tuple[Any, Integers]:
    halves = pc.split_pattern(part.keys, _IN_STEP, max_splits=1, reverse=True)
    return pc.list_element(halves, 0), to_numpy(pc.list_element(halves, 1).cast(pa.int64()))


def read_sketches(batch: Any, only_to_compare: bool) -> PartialSketches:
    """With `only_to_compare`, a sum sketch becomes the max sketch that has its signature."""
    keys = _read(_text_keys, batch["key"], "key")
    snapshots = _read(_snapshots, batch["sketch"], "sketch", keys)
    bags = Bags(
        offsets_of(np.array([len(snapshot.ids) for snapshot in snapshots])),
        np.concatenate([snapshot.ids for snapshot in snapshots]),
        np.concatenate([snapshot.weights for snapshot in snapshots]),
    )
    every_params = {snapshot.params for snapshot in snapshots}
    if only_to_compare:
        sums = np.array([snapshot.params.repeats == "sum" for snapshot in snapshots])
        bags = combine_bags(
            [mask_bags(bags, sums).reduced("sum"), mask_bags(bags, ~sums).reduced("max")]
        )
        every_params = {params._replace(repeats="max") for params in every_params}
    signatures = {
        row: snapshot.signature
        for row, snapshot in enumerate(snapshots)
        if snapshot.signature is not None
    }
    return PartialSketches(
        common_params(every_params),
        keys,
        bags,
        np.array(list(signatures), np.int64),
        np.concatenate([np.empty(0), *signatures.values()]),
    )


def _text_keys(column: Any) -> Any:
    if pa.types.is_floating(column.type) and not column.null_count:
        column = pa.array(whole_numbers(to_numpy(column), "a key"))
    # Spark lets a string hold any bytes, which the way through binary brings to light.
    raw = column.cast(pa.binary()) if _is_text(column.type) else column
    with suppress(pa.ArrowInvalid):
        keys = raw.cast(pa.string())
        lengths = pc.min_max(pc.binary_length(keys)).as_py()
        if not keys.null_count and 0 < lengths["min"] <= lengths["max"] <= MAX_KEY_BYTES:
            return keys
    distinct, codes = key_codes(raw)  # slower, and says what is wrong
    return pa.array(distinct).take(codes)


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _weights(column: Any) -> Any:
    return weight_values(column, len(column))


def _snapshots(column: Any) -> list[Snapshot]:
    if column.null_count:
        raise FormatError("the sketch is null")
    return list(map(codec.decode, column.to_pylist()))


def _read(convert: Callable[[Any], T], column: Any, name: str, keys: Any = None) -> T:
    """A position in an Arrow batch would tell the user nothing, so an error gets the key."""
    with suppress(*_REFUSALS):
        return convert(column)
    start, stop = 0, len(column)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            convert(column[start:middle])
            start = middle
        except _REFUSALS:
            stop = middle
    try:
        convert(column[start:stop])
    except _REFUSALS as error:
        under = "" if keys is None else f", under the key {keys[start].as_py()!r}"
        cause = str(error).replace(" at position 0", "")
        raise type(error)(f"in the column {name!r}{under}: {cause}") from None
    return convert(column)
