"""msgpack for the store's own small values."""

from typing import Any

import msgpack

from bmhstream.store.failures import DamageError


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(value)
    return packed


def unpack(packed: bytes) -> Any:
    try:
        return msgpack.unpackb(packed, strict_map_key=False)
    except (ValueError, TypeError):
        raise DamageError("a value is not valid msgpack") from None


def shaped(value: Any, *kinds: type) -> list[Any]:
    """Return `value` if it is a list of exactly these types."""
    if type(value) is not list or tuple(map(type, value)) != kinds:
        raise DamageError("a value has fields of the wrong number or type")
    return value


def list_of(kind: type, value: Any) -> list[Any]:
    """Return `value` if it is a list that holds only this type."""
    if type(value) is not list or not {kind}.issuperset(map(type, value)):
        raise DamageError("a list has items of the wrong type")
    return value
