"""Reads Avro payloads by their writer's schema.

Only the fields that the user names are looked up by their aliases and get their logical types.
The others are read as their underlying types, so no value of theirs can make a message bad.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS

from bmhstream.connectors.kafka.avro_logical_types import LogicalValue, logical_type
from bmhstream.readers.column_lookup import matching_columns, normalized_name
from bmhstream.readers.decoded_records import Undecodable

Node = dict[str, Any]
# A record's name without its namespace, and the name and the aliases of one of its fields.
Aliases = list[tuple[str, list[str]]]

# The attribute that holds a node's `LogicalType`, and the name under which fastavro applies it.
_OURS = "bmhstream"
_NESTING = ("type", "items", "values", "fields")


def _logical_value(raw: Any, schema: Any, _reader_schema: Any) -> Any:
    return LogicalValue(raw, schema[_OURS])


for _underlying in ("int", "long", "bytes", "fixed"):
    LOGICAL_READERS[f"{_underlying}-{_OURS}"] = _logical_value


class AvroReader:
    """Reads by the last of `schemas`, which may refer to the others.

    It raises `ValueError` for a faulty schema.
    """

    def __init__(self, schemas: Sequence[str]) -> None:
        self._named: dict[str, Any] = {}
        try:
            *others, last = trees = [json.loads(schema) for schema in schemas]
            for node in [node for tree in trees for node in _nodes(tree)]:
                if not isinstance(node.get("name", ""), str):
                    raise TypeError("a name is not text")
                # A writer's defaults are never used, and fastavro refuses some that Java lets pass.
                node.pop("default", None)
                node[_OURS] = logical_type(node)
                node.pop("logicalType", None)
            for other in others:
                parse_schema(other, self._named)
            # Only a record keeps what was parsed, and a key's schema or a union is none.
            whole = {"type": "record", "name": "_Payload", "fields": [{"name": "it", "type": last}]}
            self._parsed: Any = parse_schema(whole, self._named)
        except Exception as error:  # fastavro has no one kind for a faulty schema
            raise ValueError(f"{type(error).__name__}: {error}") from None
        self._root = self._named["_Payload"]["fields"][0]["type"]
        kind = self._root["type"] if isinstance(self._root, dict) else self._root
        self._is_bytes = kind == "bytes"

    def read(self, payload: bytes) -> Any:
        if self._is_bytes:  # Confluent's serializers write these with no length
            kind = self._root[_OURS] if isinstance(self._root, dict) else None
            return LogicalValue(payload, kind) if kind and payload else payload
        stream = BytesIO(payload)
        try:
            record: Any = schemaless_reader(
                stream, self._parsed, handle_unicode_errors="surrogateescape"
            )
        except Exception:  # fastavro has no one kind for a faulty payload
            return Undecodable("broken Avro (it does not fit its schema)")
        if stream.tell() != len(payload):
            return Undecodable("broken Avro (it is longer than its schema says)")
        return record["it"]

    def select_key(self) -> None:
        """Apply the logical type of the whole value, or those of its fields."""
        self._apply_logical_types(self._root)
        for node in self._branches(self._root):
            for field in node.get("fields", ()):
                self._apply_logical_types(field["type"])

    def select_fields(self, paths: Sequence[str], versions: Callable[[], Iterable[str]]) -> None:
        """Prepare the fields at these dotted paths, renaming those that have another name here.

        `versions` gives the schemas whose aliases count. It is called only if a field is absent.
        """
        used: set[int] = set()
        aliases = None
        # Each round renames one field, inside which the next step of a path may be absent too.
        while absent := [each for path in paths for each in self._select(self._root, path, used)]:
            aliases = _aliases(versions()) if aliases is None else aliases
            for record, step in absent:
                free = [field for field in record["fields"] if id(field) not in used]
                if field := _field_known_as(step, _short(record["name"]), free, aliases):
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
            if node[_OURS]:
                node["logicalType"] = _OURS

    def _branches(self, schema: Any) -> list[Node]:
        """The types that a value may have, but for plain primitives, with names looked up."""
        union = schema if isinstance(schema, list) else [schema]
        found = (self._named.get(each) if isinstance(each, str) else each for each in union)
        return [each for each in found if isinstance(each, dict)]


def _nodes(schema: Any) -> Iterator[Node]:
    """Every type and field that a schema defines."""
    if isinstance(schema, list):
        for each in schema:
            yield from _nodes(each)
    elif isinstance(schema, dict):
        yield schema
        for name in _NESTING:
            yield from _nodes(schema.get(name))


def _aliases(schemas: Iterable[str]) -> Aliases:
    found: Aliases = []
    for schema in schemas:
        # A faulty version makes its own messages bad, and no others.
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            found += [
                (
                    _short(record_name),
                    list(map(normalized_name, [field["name"], *field["aliases"]])),
                )
                for record in _nodes(json.loads(schema))
                for field in record.get("fields", ())
                if field.get("aliases")
                for record_name in [record["name"], *record.get("aliases", ())]
            ]
    return found


def _field_known_as(name: str, record: str, fields: list[Node], aliases: Aliases) -> Node | None:
    """The field that the shortest chain of renamings links to `name`."""
    by_name = {normalized_name(field["name"]): field for field in fields}
    linked = [normalized_name(name)]
    for known in linked:  # which grows meanwhile
        if known in by_name:
            return by_name[known]
        for owner, names in aliases:
            if owner == record and known in names:
                linked += [each for each in names if each not in linked]
    return None


def _short(name: str) -> str:
    """Avro matches records by their names without the namespace."""
    return name.rpartition(".")[2]
