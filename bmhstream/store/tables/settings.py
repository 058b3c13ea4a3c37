"""Settings record how a store's events were made, such as how text was tokenized.

A setting has a name, and a list of all the values that were used for it.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any

from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import checked_list
from bmhstream.store.tables.transaction import Transaction

_META_NAME = "settings"


def get_all(transaction: Transaction) -> dict[str, list[str]]:
    """Return each setting's distinct values, oldest first."""
    return validated(transaction.get_meta(_META_NAME) or {})


def add(
    transaction: Transaction, settings: Mapping[str, Sequence[str]], replaced: Container[str] = ()
) -> None:
    """Add values to the settings. The settings named in `replaced` first lose their old values."""
    stored = get_all(transaction) if settings else {}
    updated = dict(stored)
    for name, values in settings.items():
        old = () if name in replaced else stored.get(name, ())
        updated[name] = list(dict.fromkeys([*old, *values]))
    if updated != stored:
        transaction.put_meta(_META_NAME, updated)


def clear(transaction: Transaction) -> None:
    transaction.put_meta(_META_NAME, None)


def validated(settings: Any) -> dict[str, list[str]]:
    if type(settings) is not dict or not {str}.issuperset(map(type, settings)):
        raise DamageError("its settings are not a map of names")
    return {name: checked_list(str, values) for name, values in settings.items()}
