"""msgpack for the store's own small values."""

from typing import Any

import msgpack

from bmhstream.store.database.store_failures import DamageError


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(value)
    return packed


def unpack(packed: bytes) -> Any:
    try:
        return msgpack.unpackb(packed, strict_map_key=False)
    except (ValueError, TypeError):
        raise DamageError("a value is not valid msgpack") from None


def split_map(packed: bytes) -> dict[Any, bytes]:
    """A map whose values stay packed, which is several times as fast as unpacking them."""
    unpacker, entries = msgpack.Unpacker(max_buffer_size=len(packed)), {}
    try:
        unpacker.feed(packed)
        for _ in range(unpacker.read_map_header()):
            key, start = unpacker.unpack(), unpacker.tell()
            unpacker.skip()
            entries[key] = packed[start : unpacker.tell()]
    except (ValueError, TypeError, msgpack.UnpackException):
        raise DamageError("a value is not a valid msgpack map") from None
    return entries


def join_map(entries: dict[Any, bytes]) -> bytes:
    packer = msgpack.Packer()
    parts = (part for key, value in entries.items() for part in (packer.pack(key), value))
    return b"".join([packer.pack_map_header(len(entries)), *parts])


def checked_fields(value: Any, *kinds: type) -> list[Any]:
    """Return `value` if it is a list of exactly these types."""
    if type(value) is not list or tuple(map(type, value)) != kinds:
        raise DamageError("a value has fields of the wrong number or type")
    return value


def checked_list(kind: type, value: Any) -> list[Any]:
    """Return `value` if it is a list that holds only this type."""
    if type(value) is not list or not {kind}.issuperset(map(type, value)):
        raise DamageError("a list has items of the wrong type")
    return value
