"""The msgpack form of sketches and b-bit signatures, specified in docs/formats.md."""

from typing import Any, NamedTuple

import msgpack
import numpy as np
import xxhash

from bmhstream import _core
from bmhstream._core import Floats, Ids
from bmhstream.errors import FormatError
from bmhstream.params import Params, checked_params

FORMAT = 1
_SKETCH = "bmhstream.sketch"


class Snapshot(NamedTuple):
    """The saved state of a sketch.

    The sketch's signature is the minimum of `signature`, if there is one, and the signature of the
    bag (`ids`, `weights`). That bag holds a max sketch's retained processes, or all of a sum
    sketch's totals.
    """

    params: Params
    signature: Floats | None
    ids: Ids
    weights: Floats


def encode(snapshot: Snapshot) -> bytes:
    params, signature, ids, weights = snapshot
    arrays = [
        None if signature is None else np.asarray(signature, "<f8").tobytes(),
        np.asarray(ids, "<u8").tobytes(),
        np.asarray(weights, "<f8").tobytes(),
    ]
    return seal(_SKETCH, [*params, *arrays])


def decode(data: bytes | bytearray | memoryview) -> Snapshot:
    fields = unseal(_SKETCH, data)
    try:
        size, seed, repeats, grid, signature, ids, weights = fields
        snapshot = Snapshot(
            checked_params(size, seed, repeats, grid),
            None if signature is None else np.frombuffer(signature, "<f8").astype(np.float64),
            np.frombuffer(ids, "<u8").astype(np.uint64),
            np.frombuffer(weights, "<f8").astype(np.float64),
        )
        _check(snapshot)
    except (TypeError, ValueError) as error:
        raise FormatError(f"the sketch is malformed: {error}") from None
    return snapshot


def _check(snapshot: Snapshot) -> None:
    params, signature, ids, weights = snapshot
    if len(ids) != len(weights):
        raise ValueError(f"it has {len(ids)} ids but {len(weights)} weights")
    _core.check_weights(weights)
    if params.repeats == "sum" and weights.sum() > 2.0**127:
        # Raises an error if one element's total is too large.
        _core.reduce_bags(np.array([0, len(ids)]), ids.copy(), weights.copy(), sums=True)
    if signature is None:
        return
    if len(signature) != params.size:
        raise ValueError(f"its size is {params.size}, but it has {len(signature)} components")
    if not _core.is_signature(signature):
        raise ValueError("its components are neither all positive and finite nor all empty")


def seal(kind: str, fields: list[Any]) -> bytes:
    """Pack the fields into an envelope with their kind, the format number and a checksum."""
    body = msgpack.packb(fields)
    return bytes(msgpack.packb([kind, FORMAT, body, xxhash.xxh3_64_digest(body)]))


def unseal(kind: str, data: bytes | bytearray | memoryview) -> Any:
    """Check an envelope's kind, format and checksum, and return the fields given to `seal`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"expected bytes, not {type(data).__name__}")
    data = bytes(data)
    name = msgpack.packb(kind)
    if data[1 : 1 + len(name)] != name[: max(len(data) - 1, 0)]:
        raise FormatError(f"these bytes are not a {kind}: they start with {data[:20]!r}")
    # The format number comes before anything that a later format may change.
    version = data[1 + len(name) : 2 + len(name)]
    if version and FORMAT < version[0] < 128:
        raise FormatError(
            f"this {kind} has format {version[0]}, and this bmhstream reads up to format {FORMAT}: "
            "upgrade it"
        )
    try:
        _, number, body, checksum = msgpack.unpackb(data)
        if number == FORMAT and checksum == xxhash.xxh3_64_digest(body):
            return msgpack.unpackb(body)
    except (TypeError, ValueError):
        raise FormatError(f"the {kind} is cut off or damaged ({len(data)} bytes)") from None
    raise FormatError(f"the {kind} is damaged: its checksum does not match")
