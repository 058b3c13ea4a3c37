"""Find a field in a decoded record. A dot in its name reaches into an object, or a list's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from bmhstream.events.column_names import matching_columns

FieldPath = tuple[Any, ...]


class _OfEachItem(NamedTuple):
    """The last step of a path that leads into a list."""

    name: str


def field_path(record: Any, name: str) -> FieldPath | None:
    """The steps to a field. A member whose own name has the dots comes before a nested one."""
    if not isinstance(record, dict):
        return None
    if name in record:
        return (name,)
    members = list(record)
    member_names = list(map(member_name, members))
    dots = [index for index, char in enumerate(name) if char == "."]
    for end in (len(name), *dots):
        found = matching_columns(name[:end], member_names)
        if len(found) == 1:
            member = members[found[0]]
            rest = () if end == len(name) else _path_inside(record[member], name[end + 1 :])
            if rest is not None:
                return (member, *rest)
    return None


def _path_inside(value: Any, name: str) -> FieldPath | None:
    if isinstance(value, list) and (not value or any(field_path(item, name) for item in value)):
        return (_OfEachItem(name),)
    return field_path(value, name)


def field_value(record: Any, path: FieldPath) -> Any:
    for member in path:
        if isinstance(member, _OfEachItem):
            paths = ((item, field_path(item, member.name)) for item in record)
            return [None if inner is None else field_value(item, inner) for item, inner in paths]
        record = record[member]
    return record


def field_names(record: dict[Any, Any], depth: int = 8) -> Iterator[str]:
    for member, value in record.items():
        name = member_name(member)
        if isinstance(value, dict) and value and depth:
            yield from (f"{name}.{inner}" for inner in field_names(value, depth - 1))
        elif isinstance(value, list) and value and isinstance(value[0], dict) and depth:
            yield from (f"{name}.{inner}" for inner in field_names(value[0], depth - 1))
        else:
            yield name


def member_name(member: Any) -> str:
    return member.decode(errors="replace") if isinstance(member, bytes) else str(member)
