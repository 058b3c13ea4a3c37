"""Kafka messages to events."""

import base64
import json
from collections.abc import Callable, Sequence
from itertools import chain
from operator import call
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pyarrow as pa
from confluent_kafka import TIMESTAMP_NOT_AVAILABLE, Message

from bmhstream.columns.arrow_buffers import binary_array, number_array
from bmhstream.connectors.kafka.avro_logical_types import converted, converted_values
from bmhstream.connectors.kafka.msgpack_columns import MAP_TAGS, uniform_columns
from bmhstream.connectors.kafka.schema_registry import (
    PayloadReader,
    SchemaRegistry,
    is_framed,
    named_in_headers,
)
from bmhstream.events.decoded_records import (
    Undecodable,
    label_column,
    record_rows,
    role_columns,
    role_values,
)
from bmhstream.events.event_blocks import BadRow, Events, Origin, RowErrors, Rows
from bmhstream.events.future_rows import FutureTimeFilter
from bmhstream.events.input_options import DecimalMark, Fields, Notify, silently
from bmhstream.events.reject_marks import escape_reject
from bmhstream.events.row_validation import validate_rows
from bmhstream.events.written_numbers import NumberReader
from bmhstream.readers.json.json_lines import decode_json, json_rows, trim_records

_MSGPACK_ERRORS = (ValueError, TypeError, msgpack.UnpackException)
_ESCAPED_SIGNS = {ord(sign): f"\\u{ord(sign):04x}" for sign in "-=+@"}
_NEEDS_REGISTRY = "is framed for a schema registry; pass --schema-registry URL"


class MessageDecoder(NamedTuple):
    fields: Fields
    message_key: bool
    message_format: str
    decimal: DecimalMark | None
    registry: SchemaRegistry | None = None
    uses_message_time: bool = False

    def events(
        self,
        messages: Sequence[Message],
        future: FutureTimeFilter | None = None,
        notify: Notify = silently,
    ) -> Events:
        """Each message gives one event or one bad row."""
        if not messages:
            return Events.empty()
        keys = self._keys(messages) if self.message_key else None
        # Each number is judged alone, so the result does not depend on how messages are batched.
        numbers = NumberReader(self.decimal, infer=False)
        rows = self._rows(messages, keys)
        events = validate_rows(rows, self.fields, numbers, future=future, notify=notify)
        explained = []
        for earlier, row in enumerate(events.bad_rows):
            index = row.events_before + earlier
            reason = self._other_kind(messages[index]) or (keys and _key_fault(keys[index]))
            place = Origin(row.origin.place, "")
            explained.append(row._replace(reason=reason, origin=place) if reason else row)
        return events._replace(bad_rows=explained)

    def _rows(self, messages: Sequence[Message], keys: list[Any] | None) -> Rows:
        values = [value or b"" for value in map(Message.value, messages)]

        def origin(index: int) -> Origin:
            is_text = self.message_format == "json" and not is_framed(values[index])
            shown = values[index].decode(errors="replace") if is_text else ""
            return Origin(_place(messages[index]), shown)

        plain: PayloadReader = decode_json if self.message_format == "json" else _unpacked
        readers, payloads = [plain], values
        if self.registry is not None:
            readers, payloads = self.registry.unframed(messages, values, "value", plain)
        if set(readers) == {decode_json}:
            rows = json_rows(trim_records(binary_array(payloads)), self.fields, origin, keys)
        elif set(readers) == {_unpacked}:
            rows = self._msgpack_rows(payloads, origin, keys)
        else:
            rows = self._record_rows(list(map(call, readers, payloads)), origin, keys)
        if self.uses_message_time:
            rows.columns["time"] = _own_times(messages, rows.errors)
        return rows

    def _record_rows(
        self, records: list[Any], origin: Callable[[int], Origin], keys: list[Any] | None
    ) -> Rows:
        errors: RowErrors = {}
        found = role_values(records, self.fields, errors, keys)
        values = {role: converted_values(cells, role, errors) for role, cells in found.items()}
        return Rows(role_columns(values, errors), errors, origin)

    def _msgpack_rows(
        self, values: list[bytes], origin: Callable[[int], Origin], keys: list[Any] | None
    ) -> Rows:
        roles = [role for role in self.fields.columns() if role != "key" or keys is None]
        columns = uniform_columns(values, _unpacked(values[0]), self.fields, roles)
        if columns is None:
            return record_rows(_unpacked_all(values), self.fields, origin, keys)
        rows = Rows(columns, {}, origin)
        if keys is not None:
            columns["key"] = label_column(keys, "key", rows.errors)
        return rows

    def _keys(self, messages: Sequence[Message]) -> list[Any]:
        keys = [key or b"" for key in map(Message.key, messages)]
        if self.registry is not None:
            readers, payloads = self.registry.unframed(messages, keys, "key", bytes)
            return [converted(_only_field(key), "key") for key in map(call, readers, payloads)]
        # As text, a framed key would become another one with each new version of its schema.
        framed = Undecodable(f"it {_NEEDS_REGISTRY}")
        pairs = zip(keys, named_in_headers(messages, "key"), strict=True)
        return [framed if named or is_framed(key) else key for key, named in pairs]

    def _other_kind(self, message: Message) -> str | None:
        """The better reason where the message is of another kind altogether."""
        value = message.value()
        if value is None:
            return "the message is a tombstone (it has no value)"
        if not value:
            return "the message is empty"
        if is_framed(value) or any(named_in_headers([message], "value")):
            return None if self.registry else f"the message {_NEEDS_REGISTRY}"
        if self.message_format == "json" and value[0] in MAP_TAGS:
            return "the message is not JSON; if it is msgpack, pass --message-format msgpack"
        if self.message_format == "msgpack" and value.startswith(b"{"):
            return "the message is not msgpack; if it is JSON, pass --message-format json"
        return None


def _own_times(messages: Sequence[Message], errors: RowErrors) -> pa.Array:
    pairs = chain.from_iterable(map(Message.timestamp, messages))
    kinds, times = np.fromiter(pairs, np.int64, 2 * len(messages)).reshape(-1, 2).T.copy()
    for index in np.flatnonzero((kinds == TIMESTAMP_NOT_AVAILABLE) | (times < 0)).tolist():
        errors.setdefault(index, "the message has no timestamp; name a field with --time")
    return number_array(times).view(pa.timestamp("ms"))


def _only_field(key: Any) -> Any:
    """Connectors write a table's primary key as a record."""
    if type(key) is not dict:
        return key
    if len(key) == 1:
        return next(iter(key.values()))
    return Undecodable(f"it is a record of {len(key)} fields; name a field of the value with --key")


def _key_fault(key: Any) -> str | None:
    if isinstance(key, Undecodable):
        return f"the message's key: {key.reason}"
    return "the message has no key" if key == b"" else None


def as_reject(row: BadRow, message: Message, with_time: bool) -> BadRow:
    """The row as `--rejects` keeps it: one line of JSON that loses nothing of key and value."""
    kept = {
        "topic": message.topic(),
        "partition": message.partition(),
        "offset": message.offset(),
        "reason": row.reason,
        **({"timestamp": message.timestamp()[1]} if with_time else {}),
        **_as_json("key", message.key()),
        **_as_json("value", message.value()),
    }
    # JSON's own escapes disarm a formula or a mark, where the file's marks would change the value.
    line = json.dumps(kept).replace("{bmhstream", "\\u007bbmhstream")
    safe = line if escape_reject(line) == line else line.translate(_ESCAPED_SIGNS)
    return row._replace(origin=Origin(row.origin.place, safe))


def _as_json(name: str, data: bytes | None) -> dict[str, str | None]:
    if data is None:
        return {name: None}
    try:
        return {name: data.decode()}
    except UnicodeError:
        return {f"{name}_base64": base64.b64encode(data).decode()}


def _place(message: Message) -> str:
    return f"{message.topic()}, partition {message.partition()}, offset {message.offset()}"


def _unpacked_all(values: Sequence[bytes]) -> list[Any]:
    try:
        return list(map(msgpack.unpackb, values))
    except _MSGPACK_ERRORS:
        return list(map(_unpacked, values))


def _unpacked(value: bytes) -> Any:
    """As in JSON, stray bytes and odd member names spoil only a field that is used."""
    try:
        return msgpack.unpackb(value, strict_map_key=False, unicode_errors="surrogateescape")
    except _MSGPACK_ERRORS as error:
        return Undecodable(f"broken msgpack ({str(error) or 'not a valid value'})")
