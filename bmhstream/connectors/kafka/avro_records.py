"""Avro payloads to records of the values that JSON has. Each is read by its writer's schema."""

import json
from collections.abc import Callable, Sequence
from datetime import date
from decimal import Decimal
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS
from msgpack import Timestamp

from bmhstream.events.column_names import plain_name
from bmhstream.events.decoded_records import Undecodable
from bmhstream.events.input_options import Fields

# The other logical types are read as the text or the number that they are written as.
_CONVERTED = ("decimal", "date")
_NESTING = ("type", "items", "values", "fields")
_NANOSECONDS = {
    f"{zone}timestamp-{unit}": nanoseconds
    for zone in ("", "local-")
    for unit, nanoseconds in {"millis": 10**6, "micros": 10**3, "nanos": 1}.items()
}


def _timestamp(count: Any, schema: Any, _reader_schema: Any) -> Any:
    """fastavro's own readers lack nanoseconds, and fail on a year after 9999."""
    return Timestamp.from_unix_nano(count * schema["nanoseconds"])


LOGICAL_READERS["long-bmhstream-time"] = _timestamp


def avro_reader(schemas: Sequence[str], fields: Fields) -> Callable[[bytes], Any]:
    """Read by the last schema, which may refer to the others."""
    paths = {role: list(map(plain_name, n.split("."))) for role, n in fields.columns().items()}
    names = {step for path in paths.values() for step in path}
    time = paths.pop("time", [""])[-1]
    if fields.time_format or time in (path[-1] for path in paths.values()):
        time = ""  # its integer is wanted
    known: dict[str, Any] = {}
    try:
        *others, last = (_adapted(json.loads(schema), names, time) for schema in schemas)
        for other in others:
            parse_schema(other, known)
        # Only a record keeps what was parsed, and a key's schema or a union is none.
        whole = {"type": "record", "name": "_Payload", "fields": [{"name": "it", "type": last}]}
        parsed = parse_schema(whole, known)
    except Exception as error:  # fastavro has no one kind for a faulty schema
        raise ValueError(f"{type(error).__name__}: {error}") from None
    if last in ("bytes", {"type": "bytes"}):
        return bytes  # the registry's serializers write these with no length
    converts = "logicalType" in json.dumps([others, last])

    def read(payload: bytes) -> Any:
        stream = BytesIO(payload)
        try:
            record: Any = schemaless_reader(stream, parsed, handle_unicode_errors="surrogateescape")
        except Exception:  # nor for a faulty payload
            return Undecodable("broken Avro (it does not fit its schema)")
        if stream.tell() != len(payload):
            return Undecodable("broken Avro (it is longer than its schema says)")
        return _plain(record["it"]) if converts else record["it"]

    return read


def _adapted(schema: Any, wanted: set[str], time: str) -> Any:
    if isinstance(schema, list):
        return [_adapted(each, wanted, time) for each in schema]
    if not isinstance(schema, dict):
        return schema
    adapted = {n: _adapted(v, wanted, time) if n in _NESTING else v for n, v in schema.items()}
    # A writer's defaults are never used, and fastavro refuses some that Java lets pass.
    adapted.pop("default", None)
    if (logical := str(adapted.pop("logicalType", None))) in _CONVERTED:
        adapted["logicalType"] = logical
    elif logical in _NANOSECONDS:
        adapted["nanoseconds"] = _NANOSECONDS[logical]
    # A field that was renamed goes on under the name that the user knows it by.
    fields = adapted.get("fields", ())
    absent = wanted - {plain_name(field["name"]) for field in fields}
    for field in fields:
        former = [alias for alias in field.get("aliases", ()) if plain_name(alias) in absent]
        if former and plain_name(field["name"]) not in wanted:
            field["name"] = former[0]
        if plain_name(field["name"]) == time:
            for kind in field["type"] if isinstance(field["type"], list) else [field["type"]]:
                if isinstance(kind, dict) and "nanoseconds" in kind:
                    kind["logicalType"] = "bmhstream-time"
    return adapted


def _plain(value: Any) -> Any:
    kind = type(value)
    if kind is dict:
        return {name: _plain(member) for name, member in value.items()}
    if kind is Decimal:
        return int(value) if value == value.to_integral_value() else float(value)
    return value.isoformat() if kind is date else value
