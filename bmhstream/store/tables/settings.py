"""Settings: by name, the ways in which a store's events were made, such as how text was cut."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import checked_list
from bmhstream.store.tables.transaction import Transaction

_META = "settings"


def get_all(transaction: Transaction) -> dict[str, list[str]]:
    """Each setting's distinct values, oldest first."""
    return validated(transaction.get_meta(_META) or {})


def add(
    transaction: Transaction, settings: Mapping[str, Sequence[str]], anew: Container[str] = ()
) -> None:
    """The names in `anew` lose their earlier values."""
    ours = get_all(transaction) if settings else {}
    kept = {name: values for name, values in ours.items() if name not in anew}
    both = {name: list(dict.fromkeys([*kept.get(name, ()), *settings[name]])) for name in settings}
    if ours | both != ours:
        transaction.put_meta(_META, ours | both)


def clear(transaction: Transaction) -> None:
    transaction.put_meta(_META, None)


def validated(settings: Any) -> dict[str, list[str]]:
    if type(settings) is not dict or not {str}.issuperset(map(type, settings)):
        raise DamageError("its settings are not a map of names")
    return {name: checked_list(str, values) for name, values in settings.items()}
