"""Match the column names that a user gave with those that a file has."""

import unicodedata
from collections.abc import Container, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from bmhstream.errors import InputError
from bmhstream.events.event_blocks import quote_value
from bmhstream.events.input_options import Fields, Notify

WIDE_TABLE = (
    "if each column is an element, save the table with a row for each key and element "
    "(pandas: melt; R: pivot_longer; SQL: UNPIVOT); "
    "if there is no header, give the columns by number"
)

_MOST_LISTED = 40


def normalized_name(name: str) -> str:
    """A name without what people do not mean by it: letter case and the spaces round it."""
    return unicodedata.normalize("NFC", name.lstrip("\ufeff").strip()).casefold()


def matching_columns(name: str, found: Sequence[str]) -> list[int]:
    """Where `name` stands in `found`: exactly, or else apart from case and spaces."""
    exact = [index for index, candidate in enumerate(found) if candidate == name]
    plain = normalized_name(name)
    return exact or [i for i, candidate in enumerate(found) if normalized_name(candidate) == plain]


def column_number(name: str) -> int | None:
    """The index that a name such as "2" stands for."""
    is_number = name.isascii() and name.isdigit() and len(name) < 10 and int(name) > 0
    return int(name) - 1 if is_number else None


def find_columns(fields: Fields, found: Sequence[str], place: str) -> dict[str, int]:
    """The index of each role's column. A name wins over a column number."""
    columns = {}
    for role, name in fields.columns().items():
        indexes = matching_columns(name, found)
        number = column_number(name)
        if len(indexes) > 1:
            choices = " or ".join(f"{fields.option(role)} {index + 1}" for index in indexes)
            raise InputError(f"{place}: several columns are named {name!r}; choose with {choices}")
        if indexes:
            columns[role] = indexes[0]
        elif number is not None and number < len(found):
            columns[role] = number
        elif not fields.is_optional(role):
            raise InputError(f"{place}: {missing_column_message(fields, role, found)}")
    return columns


def column_at(batch: pa.RecordBatch, path: Sequence[str]) -> pa.Array:
    column = batch.column(path[0])
    for name in path[1:]:
        column = pc.struct_field(column, column.type.get_field_index(name))
    return column


def missing_column_message(
    fields: Fields, role: str, found: Sequence[str], noun: str = "column"
) -> str:
    is_table = fields.text_column is None
    other_way = ", or put all under one key with --as" if role == "key" and is_table else ""
    if other_way and noun == "column":
        other_way += ", or each file under its own with --key-from-name"
    return (
        f"no {noun} {fields.columns()[role]!r}; the {noun}s are {quote_names(found)}. "
        f"Name the {role if is_table or role != 'element' else 'text'} {noun} with "
        f"{fields.option(role)}{other_way}"
    )


def notice_spare_columns(
    fields: Fields, roles_found: Container[str], spare: Sequence[str], notify: Notify
) -> None:
    if spare and "weight" in fields.columns() and "weight" not in roles_found:
        notify(
            "no column is named weight, so each event weighs 1; "
            f"--weight names another, of {quote_names(spare)}"
        )


def quote_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return (", ".join(map(quote_value, names[:_MOST_LISTED])) or "none") + more
