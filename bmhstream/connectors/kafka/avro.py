"""Reads Avro payloads by their writer's schema.

Only the fields that the user names are looked up by their aliases and get their logical types.
The other fields are read as their underlying types, so their values cannot make a message bad.
A value of a logical type is read as a `LogicalValue`, which `convert` then turns into a key, an
element, a weight or a time.
"""

import json
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from io import BytesIO
from typing import Any, NamedTuple

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS
from msgpack import Timestamp

from bmhstream.readers.column_lookup import matching_columns, normalized_name
from bmhstream.readers.decoded_records import Undecodable
from bmhstream.readers.events import RowErrors

# A type or a field in a schema's JSON.
Node = dict[str, Any]
# For each field with aliases: its record's name without the namespace, and all the field's names.
Aliases = list[tuple[str, list[str]]]

# The node attribute that holds a `LogicalType`. It is also the name of a logical type of our own,
# for which fastavro wraps a value in a `LogicalValue`.
_LOGICAL = "bmhstream"
_CHILD_ATTRIBUTES = ("type", "items", "values", "fields")


class AvroReader:
    """Reads payloads by the last of `schemas`, which may refer to the others.

    The constructor raises `ValueError` for an invalid schema.
    """

    def __init__(self, schemas: Sequence[str]) -> None:
        self._named: dict[str, Any] = {}
        try:
            *others, last = trees = [json.loads(schema) for schema in schemas]
            for node in [node for tree in trees for node in _nodes(tree)]:
                if not isinstance(node.get("name", ""), str):
                    raise TypeError("a name is not text")
                # A writer's defaults are never used, and fastavro refuses some that Java accepts.
                node.pop("default", None)
                node[_LOGICAL] = _logical_type(node)
                node.pop("logicalType", None)
            for other in others:
                parse_schema(other, self._named)
            # fastavro caches the parsing only of a record, so any schema is wrapped in one.
            whole = {"type": "record", "name": "_Payload", "fields": [{"name": "it", "type": last}]}
            self._parsed: Any = parse_schema(whole, self._named)
        except Exception as error:  # fastavro raises many types for an invalid schema
            raise ValueError(f"{type(error).__name__}: {error}") from None
        self._root = self._named["_Payload"]["fields"][0]["type"]
        kind = self._root["type"] if isinstance(self._root, dict) else self._root
        self._is_bytes = kind == "bytes"

    def read(self, payload: bytes) -> Any:
        if self._is_bytes:  # Confluent's serializers write top-level bytes with no length
            kind = self._root[_LOGICAL] if isinstance(self._root, dict) else None
            return LogicalValue(payload, kind) if kind and payload else payload
        stream = BytesIO(payload)
        try:
            record: Any = schemaless_reader(
                stream, self._parsed, handle_unicode_errors="surrogateescape"
            )
        except Exception:  # fastavro raises many types for an invalid payload
            return Undecodable("broken Avro (it does not fit its schema)")
        if stream.tell() != len(payload):
            return Undecodable("broken Avro (it is longer than its schema says)")
        return record["it"]

    def select_key(self) -> None:
        """Prepare to read keys: apply the logical type of the whole value, and of its fields."""
        self._apply_logical_types(self._root)
        for node in self._branches(self._root):
            for field in node.get("fields", ()):
                self._apply_logical_types(field["type"])

    def select_fields(self, paths: Sequence[str], versions: Callable[[], Iterable[str]]) -> None:
        """Prepare to read the fields at these dotted paths.

        A field that this schema has under an alias is renamed to the name in the path. `versions`
        returns the schemas whose aliases count, and is called only if a field is absent.
        """
        used: set[int] = set()
        aliases = None
        # Each round renames one field, inside which the next step of a path may be absent too.
        while absent := [each for path in paths for each in self._select(self._root, path, used)]:
            aliases = _aliases(versions()) if aliases is None else aliases
            for record, step in absent:
                free = [field for field in record["fields"] if id(field) not in used]
                if field := _field_by_alias(
                    step, _without_namespace(record["name"]), free, aliases
                ):
                    field["name"] = step
                    used.add(id(field))
                    break
            else:
                return

    def _select(self, schema: Any, path: str, used: set[int]) -> Iterator[tuple[Node, str]]:
        """Apply the logical types at a path, and add the ids of the fields on the way to `used`.

        Yield each record in which the path breaks off, with the step that it lacks.
        """
        steps = path.split(".")
        # A member's own name may have dots.
        splits = [(".".join(steps[:n]), ".".join(steps[n:])) for n in range(1, len(steps) + 1)]
        for node in self._branches(schema):
            members = [(node["values"], rest) for _, rest in splits if node["type"] == "map"]
            fields = node.get("fields", [])
            for name, rest in splits:
                for index in matching_columns(name, [field["name"] for field in fields]):
                    used.add(id(fields[index]))
                    members.append((fields[index]["type"], rest))
            if fields and not members:
                yield node, steps[0]
            for member, rest in members:
                if rest:
                    yield from self._select(member, rest, used)
                else:
                    self._apply_logical_types(member)

    def _apply_logical_types(self, schema: Any) -> None:
        for node in self._branches(schema):
            if node[_LOGICAL]:
                node["logicalType"] = _LOGICAL

    def _branches(self, schema: Any) -> list[Node]:
        """Return the types in a union, or the one type, with names resolved and no primitives."""
        union = schema if isinstance(schema, list) else [schema]
        found = (self._named.get(each) if isinstance(each, str) else each for each in union)
        return [each for each in found if isinstance(each, dict)]


def _nodes(schema: Any) -> Iterator[Node]:
    """Yield every type and field that a schema defines."""
    if isinstance(schema, list):
        for each in schema:
            yield from _nodes(each)
    elif isinstance(schema, dict):
        yield schema
        for name in _CHILD_ATTRIBUTES:
            yield from _nodes(schema.get(name))


def _aliases(schemas: Iterable[str]) -> Aliases:
    found: Aliases = []
    for schema in schemas:
        # An invalid version must make only its own messages bad.
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            found += [
                (
                    _without_namespace(record_name),
                    list(map(normalized_name, [field["name"], *field["aliases"]])),
                )
                for record in _nodes(json.loads(schema))
                for field in record.get("fields", ())
                if field.get("aliases")
                for record_name in [record["name"], *record.get("aliases", ())]
            ]
    return found


def _field_by_alias(name: str, record: str, fields: list[Node], aliases: Aliases) -> Node | None:
    """Return the field that the shortest chain of aliases links to `name`, if any."""
    by_name = {normalized_name(field["name"]): field for field in fields}
    linked = [normalized_name(name)]
    for known in linked:  # a breadth-first search: the list grows during the loop
        if known in by_name:
            return by_name[known]
        for owner, names in aliases:
            if owner == record and known in names:
                linked += [each for each in names if each not in linked]
    return None


def _without_namespace(name: str) -> str:
    """Avro matches records by their names without the namespace."""
    return name.rpartition(".")[2]


# Logical types

_EPOCH = datetime(1970, 1, 1)
_EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[])
_NANOSECONDS = {
    f"{zone}timestamp-{unit}": nanoseconds
    for zone in ("", "local-")
    for unit, nanoseconds in {"millis": 10**6, "micros": 10**3, "nanos": 1}.items()
}
# The underlying type of each logical type that is an integer.
_INTEGERS = {"date": "int", "time-millis": "int", "time-micros": "long"}
_INTEGERS |= dict.fromkeys(_NANOSECONDS, "long")


class LogicalType(NamedTuple):
    name: str
    scale: int = 0


class LogicalValue(NamedTuple):
    """A value of a logical type, as it was written. Its conversion depends on its role."""

    raw: Any
    kind: LogicalType


def _wrap_logical_value(raw: Any, schema: Any, _reader_schema: Any) -> Any:
    return LogicalValue(raw, schema[_LOGICAL])


for _underlying in ("int", "long", "bytes", "fixed"):
    LOGICAL_READERS[f"{_underlying}-{_LOGICAL}"] = _wrap_logical_value


def _logical_type(schema: dict[str, Any]) -> LogicalType | None:
    """Return the schema's logical type, or None if it is to be ignored or needs no conversion."""
    name, underlying = str(schema.get("logicalType")), schema.get("type")
    if name == "decimal" and underlying in ("bytes", "fixed"):
        if _is_valid_decimal(schema):
            return LogicalType(name, schema.get("scale", 0))
        return LogicalType("invalid decimal")
    if name == "uuid" and underlying == "fixed" and schema.get("size") == 16:
        return LogicalType(name)
    return LogicalType(name) if name in _INTEGERS and _INTEGERS[name] == underlying else None


def _is_valid_decimal(schema: dict[str, Any]) -> bool:
    precision, scale = schema.get("precision"), schema.get("scale", 0)
    max_precision = (
        (8 * schema["size"] - 1) * math.log10(2) if schema["type"] == "fixed" else math.inf
    )
    if type(precision) is not int or type(scale) is not int:
        return False
    return 0 < precision <= max_precision and 0 <= scale <= precision


def convert_column(values: Sequence[Any], role: str, errors: RowErrors) -> Sequence[Any]:
    """Convert the logical values of a column. Add those that do not fit the role to `errors`."""
    if LogicalValue not in set(map(type, values)):
        return values
    results = [convert(value, role) for value in values]
    for index, result in enumerate(results):
        if type(result) is Undecodable:
            errors.setdefault(index, result.reason)
    return results


def convert(value: Any, role: str) -> Any:
    """Convert a `LogicalValue` for its role, or return an `Undecodable`. Leave other values."""
    if type(value) is not LogicalValue:
        return value
    raw, (name, scale) = value
    if name == "decimal":
        return _convert_decimal(raw, scale, role)
    if name == "uuid":
        return str(uuid.UUID(bytes=raw))
    if name == "invalid decimal" and role in ("weight", "time"):
        # Its bytes would be read as text, so that the number 57 would become the digit 9.
        return Undecodable(f"{role} is a decimal whose precision or scale is invalid in Avro")
    try:
        if name == "date":
            day = date.fromordinal(_EPOCH.toordinal() + raw)
            return day if role == "time" else day.isoformat()
        return _convert_time(raw, name) if role == "time" else raw
    except (OverflowError, ValueError):
        return Undecodable(f"{role} is outside the years 1 to 9999")


def _convert_decimal(raw: bytes, scale: int, role: str) -> Any:
    number = Decimal(int.from_bytes(raw, signed=True)).scaleb(-scale, _EXACT)
    whole = number.to_integral_value()
    if role == "weight" or (role == "time" and number != whole):
        return float(number)
    if number != whole:
        return Undecodable(f"{role} {number} is a decimal that is not whole")
    return f"{whole:f}"


def _convert_time(count: int, name: str) -> Any:
    if name not in _NANOSECONDS:
        return Undecodable(f"time is a time of day with no date (Avro's {name})")
    if name.startswith("local-"):
        return _EPOCH + timedelta(microseconds=count * _NANOSECONDS[name] // 1000)
    return Timestamp.from_unix_nano(count * _NANOSECONDS[name])
