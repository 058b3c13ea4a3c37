"""Positions: named values, committed with the sketches, that say how far a source was read."""

import zlib
from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

from bmhstream.errors import ParameterError
from bmhstream.store.failures import DamageError
from bmhstream.store.packing import unpack
from bmhstream.store.transaction import Transaction

# Spread over groups, so that a commit does not rewrite the positions of all sources.
_GROUPS = 64
_PREFIX = "positions/"


def checked_name(name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a position's name must be a string, not {type(name).__name__}")
    if not name:
        raise ParameterError("a position's name must not be empty")
    try:
        return name.encode().decode()
    except UnicodeEncodeError:
        raise ParameterError(f"a position's name must be valid Unicode, not {name!r}") from None


def checked_value(value: Any) -> Any:
    """The value as it will read back, sharing nothing with the caller's."""
    try:
        # Nested as deep as in an export, so that what is accepted here can be read there.
        return unpack(msgpack.packb([[value]], default=_plain))[0][0]
    except (ValueError, OverflowError) as error:
        raise ParameterError(f"a position cannot hold this value: {error}") from None


def get(transaction: Transaction, name: str) -> Any:
    return _group(transaction, _group_of(name)).get(name)


def get_all(transaction: Transaction) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for group in transaction.head.meta:
        if group.startswith(_PREFIX):
            found.update(_group(transaction, group))
    return dict(sorted(found.items()))


def put(transaction: Transaction, positions: Mapping[str, Any]) -> None:
    """A value of None removes its position."""
    groups: dict[str, dict[str, Any]] = {}
    for name, value in positions.items():
        groups.setdefault(_group_of(name), {})[name] = value
    for group, changes in groups.items():
        merged = _group(transaction, group) | changes
        kept = {name: value for name, value in merged.items() if value is not None}
        transaction.put_meta(group, kept or None)


def validated(positions: Any) -> dict[str, Any]:
    if type(positions) is not dict or not {str}.issuperset(map(type, positions)):
        raise DamageError("its positions are not a map of names")
    return positions


def _group(transaction: Transaction, group: str) -> dict[str, Any]:
    return validated(transaction.get_meta(group) or {})


def _group_of(name: str) -> str:
    return f"{_PREFIX}{zlib.crc32(name.encode()) % _GROUPS}"


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
        return value.item()
    if isinstance(value, int):
        raise OverflowError("an integer must fit 64 bits")
    raise TypeError(f"a position holds numbers, text, lists and dicts, not {type(value).__name__}")
