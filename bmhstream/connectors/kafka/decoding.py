"""Kafka messages to events."""

import base64
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
from confluent_kafka import Message

from bmhstream.connectors.kafka.msgpack_columns import MAP_TAGS, uniform_columns
from bmhstream.events.json_lines import events_from_json
from bmhstream.events.numbers import NumberReader
from bmhstream.events.options import DecimalMark, Fields
from bmhstream.events.records import Undecodable, label_column, record_rows
from bmhstream.events.rows import BadRow, Events, Origin, Rows
from bmhstream.events.validation import checked_events

_MSGPACK_ERRORS = (ValueError, TypeError, msgpack.UnpackException)


class Decoder(NamedTuple):
    fields: Fields
    message_key: bool
    message_format: str
    decimal: DecimalMark | None

    def events(self, messages: Sequence[Message]) -> Events:
        if not messages:
            return Events.none()
        values = [value or b"" for value in map(Message.value, messages)]
        keys = list(map(Message.key, messages)) if self.message_key else None

        def origin(index: int) -> Origin:
            shown = values[index] if self.message_format == "json" else b""
            return Origin(_place(messages[index]), shown.decode(errors="replace"))

        if self.message_format == "json":
            return events_from_json(values, self.fields, origin, keys=keys, decimal=self.decimal)
        roles = [role for role in self.fields.columns() if role != "key" or keys is None]
        columns = uniform_columns(values, _unpacked(values[0]), self.fields, roles)
        if columns is None:
            rows = record_rows(_unpacked_all(values), self.fields, origin, keys)
        else:
            rows = Rows(columns, {}, origin)
            if keys is not None:
                columns["key"] = label_column(keys, "key", rows.faults)
        return checked_events(rows, self.fields, NumberReader(self.decimal, infer=False))

    def explained(self, row: BadRow, message: Message) -> BadRow:
        """Give the better reason where the message is of another kind altogether."""
        value = message.value()
        if value is None:
            reason = "the message is a tombstone (it has no value)"
        elif not value:
            reason = "the message is empty"
        elif self.message_format == "json" and value[0] in MAP_TAGS:
            reason = "the message is not JSON; if it is msgpack, pass --message-format msgpack"
        elif self.message_format == "msgpack" and value.startswith(b"{"):
            reason = "the message is not msgpack; if it is JSON, pass --message-format json"
        elif value.startswith(b"\0") and len(value) > 5:
            reason = "the message seems to be framed for a schema registry, which is not supported"
        elif self.message_key and message.key() is None:
            reason = "the message has no key"
        else:
            return row
        return row._replace(reason=reason, origin=Origin(row.origin.place, ""))


def as_reject(row: BadRow, message: Message) -> BadRow:
    """The row as `--rejects` keeps it: one line of JSON that loses nothing of key and value."""
    kept = {
        "topic": message.topic(),
        "partition": message.partition(),
        "offset": message.offset(),
        "reason": row.reason,
        **_as_json("key", message.key()),
        **_as_json("value", message.value()),
    }
    return row._replace(origin=Origin(row.origin.place, json.dumps(kept)))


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
