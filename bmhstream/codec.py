"""The msgpack form of sketches and b-bit signatures, specified in docs/formats.md."""

import sys
from functools import cache
from typing import Any, NamedTuple

import msgpack
import numpy as np
import xxhash

from bmhstream import _core
from bmhstream._core import Floats, Ids
from bmhstream._core.tables import signatures_in_range
from bmhstream.errors import FormatError
from bmhstream.params import Params, checked_params

FORMAT = 1
_SKETCH = "bmhstream.sketch"

# The signature, ids and weights of a `Snapshot`, as bytes in the machine's order. A sketch saves
# and loads these as they are, since making arrays of them would take longer than all the rest.
Columns = tuple[bytes | None, bytes, bytes]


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

    @classmethod
    def of_columns(cls, params: Params, columns: Columns) -> "Snapshot":
        """Return a snapshot whose arrays are read-only views of the bytes."""
        signature, ids, weights = columns
        components = None if signature is None else np.frombuffer(signature)
        return cls(params, components, np.frombuffer(ids, np.uint64), np.frombuffer(weights))

    def columns(self) -> Columns:
        return (
            None if self.signature is None else np.asarray(self.signature, np.float64).tobytes(),
            np.asarray(self.ids, np.uint64).tobytes(),
            np.asarray(self.weights, np.float64).tobytes(),
        )


def encode(snapshot: Snapshot) -> bytes:
    return encode_columns(snapshot.params, snapshot.columns())


def decode(data: bytes | bytearray | memoryview) -> Snapshot:
    return Snapshot.of_columns(*decode_columns(data))


def encode_columns(params: Params, columns: Columns) -> bytes:
    return seal(_SKETCH, [*params, *_swap_if_big_endian(columns)])


def decode_columns(data: bytes | bytearray | memoryview) -> tuple[Params, Columns]:
    """Return the validated contents of a sketch's bytes, or raise `FormatError`."""
    fields = unseal(_SKETCH, data)
    try:
        size, seed, repeats, grid, signature, ids, weights = fields
        params = checked_params(size, seed, repeats, grid)
        columns = _swap_if_big_endian((signature, ids, weights))
        if ids != b"" or weights != b"":
            _check_bag(params, np.frombuffer(columns[1], np.uint64), np.frombuffer(columns[2]))
        if signature is not None:
            _check_signature(params, signature)
    except (TypeError, ValueError) as error:
        raise FormatError(f"the sketch is malformed: {error}") from None
    return params, columns


def _swap_if_big_endian(columns: Columns) -> Columns:
    """Convert between the machine's byte order and the format's, which is little-endian."""
    if sys.byteorder == "little":
        return columns

    def swapped(column: bytes) -> bytes:
        return np.frombuffer(column, np.uint64).byteswap().tobytes()

    signature, ids, weights = columns
    return None if signature is None else swapped(signature), swapped(ids), swapped(weights)


def _check_signature(params: Params, stored: bytes) -> None:
    count = len(memoryview(stored).cast("d"))
    if count != params.size:
        raise ValueError(f"its size is {params.size}, but it has {count} components")
    if not signatures_in_range(stored, params.size):
        raise ValueError("its components are neither all positive and finite nor all empty")


def _check_bag(params: Params, ids: Ids, weights: Floats) -> None:
    if len(ids) != len(weights):
        raise ValueError(f"it has {len(ids)} ids but {len(weights)} weights")
    _core.check_weights(weights)
    if params.repeats == "sum" and weights.sum() > 2.0**127:
        # Raises an error if one element's total is too large.
        _core.reduce_bags(np.array([0, len(ids)]), ids.copy(), weights.copy(), sums=True)


def seal(kind: str, fields: list[Any]) -> bytes:
    """Pack the fields into an envelope with their kind, the format number and a checksum."""
    body = msgpack.packb(fields)
    return bytes(msgpack.packb([kind, FORMAT, body, xxhash.xxh3_64_digest(body)]))


def unseal(kind: str, data: bytes | bytearray | memoryview) -> Any:
    """Check an envelope's kind, format and checksum, and return the fields given to `seal`."""
    if not isinstance(data, (bytes, bytearray, memoryview)):
        raise TypeError(f"expected bytes, not {type(data).__name__}")
    data = bytes(data)
    name = _packed_name(kind)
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


@cache
def _packed_name(kind: str) -> bytes:
    return bytes(msgpack.packb(kind))
