"""Decodes Kafka messages into events: JSON, msgpack, and the formats of a schema registry."""

import base64
import json
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import call
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pyarrow as pa
from confluent_kafka import TIMESTAMP_NOT_AVAILABLE, Message
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.arrow_buffers import binary_array, number_array
from bmhstream.connectors.kafka.schema_registry import (
    PayloadReader,
    SchemaRegistry,
    is_framed,
    schema_headers,
)
from bmhstream.readers.bad_rows import escape_reject
from bmhstream.readers.decoded_records import (
    FieldPath,
    Undecodable,
    field_path,
    field_value,
    label_column,
    record_rows,
    role_columns,
    role_values,
)
from bmhstream.readers.events import BadRow, Events, Origin, RowErrors, Rows
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.json_reader import decode_json, json_rows, trim_records
from bmhstream.readers.number_parsing import NumberReader
from bmhstream.readers.options import DecimalMark, Fields, Notify, silently
from bmhstream.readers.validation import validate_rows

_NEEDS_REGISTRY = "is framed for a schema registry; pass --schema-registry URL"
# JSON escapes for the characters with which a spreadsheet formula can start.
_FORMULA_ESCAPES = {ord(sign): f"\\u{ord(sign):04x}" for sign in "-=+@"}


class MessageDecoder(NamedTuple):
    """The options that say how a message becomes an event, and the decoding itself."""

    fields: Fields
    message_key: bool
    message_format: str
    decimal: DecimalMark | None
    registry: SchemaRegistry | None = None
    # Whether an event's time is the message's timestamp.
    uses_message_time: bool = False

    def events(
        self,
        messages: Sequence[Message],
        future: FutureTimeFilter | None = None,
        notify: Notify = silently,
    ) -> Events:
        """Decode a batch of messages. Each message gives one event or one bad row."""
        if not messages:
            return Events.empty()
        keys = self._message_keys(messages) if self.message_key else None
        # The decimal mark is not inferred, or the result would depend on how messages are batched.
        numbers = NumberReader(self.decimal, infer=False)
        rows = self._rows(messages, keys)
        events = validate_rows(rows, self.fields, numbers, future=future, notify=notify)
        bad_rows = []
        for earlier, row in enumerate(events.bad_rows):
            index = row.events_before + earlier
            reason = self._format_error(messages[index]) or (keys and _key_error(keys[index]))
            origin = Origin(row.origin.place, "")
            bad_rows.append(row._replace(reason=reason, origin=origin) if reason else row)
        return events._replace(bad_rows=bad_rows)

    def as_reject(self, row: BadRow, message: Message) -> BadRow:
        """Return a bad row as `--rejects` keeps it: a line of JSON with the whole key and value."""
        kept = {
            "topic": message.topic(),
            "partition": message.partition(),
            "offset": message.offset(),
            "reason": row.reason,
            **({"timestamp": message.timestamp()[1]} if self.uses_message_time else {}),
            **_json_member("key", message.key()),
            **_json_member("value", message.value()),
        }
        # The rejects file would escape a formula, or text that looks like its own escapes, in a
        # way that changes the JSON value. JSON's escapes make that needless, and keep the value.
        line = json.dumps(kept).replace("{bmhstream", "\\u007bbmhstream")
        safe = line if escape_reject(line) == line else line.translate(_FORMULA_ESCAPES)
        return row._replace(origin=Origin(row.origin.place, safe))

    def _rows(self, messages: Sequence[Message], keys: list[Any] | None) -> Rows:
        values = [value or b"" for value in map(Message.value, messages)]

        def origin(index: int) -> Origin:
            message, value = messages[index], values[index]
            is_text = self.message_format == "json" and not is_framed(value)
            return Origin(
                f"{message.topic()}, partition {message.partition()}, offset {message.offset()}",
                value.decode(errors="replace") if is_text else "",
            )

        plain: PayloadReader = decode_json if self.message_format == "json" else _unpack
        readers, payloads = [plain], values
        if self.registry is not None:
            readers, payloads = self.registry.unframe(messages, values, "value", plain)
        if set(readers) == {decode_json}:
            rows = json_rows(trim_records(binary_array(payloads)), self.fields, origin, keys)
        elif set(readers) == {_unpack}:
            rows = self._msgpack_rows(payloads, origin, keys)
        else:
            rows = self._registry_rows(list(map(call, readers, payloads)), origin, keys)
        if self.uses_message_time:
            rows.columns["time"] = _timestamps(messages, rows.errors)
        return rows

    def _registry_rows(
        self, records: list[Any], origin: Callable[[int], Origin], keys: list[Any] | None
    ) -> Rows:
        from bmhstream.connectors.kafka import avro  # only a registry needs fastavro

        errors: RowErrors = {}
        found = role_values(records, self.fields, errors, keys)
        values = {role: avro.convert_column(cells, role, errors) for role, cells in found.items()}
        return Rows(role_columns(values, errors), errors, origin)

    def _msgpack_rows(
        self, values: list[bytes], origin: Callable[[int], Origin], keys: list[Any] | None
    ) -> Rows:
        roles = [role for role in self.fields.columns() if role != "key" or keys is None]
        columns = uniform_columns(values, _unpack(values[0]), self.fields, roles)
        if columns is None:
            return record_rows(_unpack_all(values), self.fields, origin, keys)
        rows = Rows(columns, {}, origin)
        if keys is not None:
            columns["key"] = label_column(keys, "key", rows.errors)
        return rows

    def _message_keys(self, messages: Sequence[Message]) -> list[Any]:
        keys = [key or b"" for key in map(Message.key, messages)]
        if self.registry is not None:
            from bmhstream.connectors.kafka import avro  # only a registry needs fastavro

            readers, payloads = self.registry.unframe(messages, keys, "key", bytes)
            return [avro.convert(_unwrap_key(key), "key") for key in map(call, readers, payloads)]
        # Read as text, a framed key would change with each new version of its schema.
        framed = Undecodable(f"it {_NEEDS_REGISTRY}")
        pairs = zip(keys, schema_headers(messages, "key"), strict=True)
        return [framed if header or is_framed(key) else key for key, header in pairs]

    def _format_error(self, message: Message) -> str | None:
        """Return a clearer reason for a bad message that is empty or in another format."""
        value = message.value()
        if value is None:
            return "the message is a tombstone (it has no value)"
        if not value:
            return "the message is empty"
        if is_framed(value) or any(schema_headers([message], "value")):
            return None if self.registry else f"the message {_NEEDS_REGISTRY}"
        if self.message_format == "json" and value[0] in _MAP_TAGS:
            return "the message is not JSON; if it is msgpack, pass --message-format msgpack"
        if self.message_format == "msgpack" and value.startswith(b"{"):
            return "the message is not msgpack; if it is JSON, pass --message-format json"
        return None


def _timestamps(messages: Sequence[Message], errors: RowErrors) -> pa.Array:
    """Return the messages' timestamps, and add the messages that have none to `errors`."""
    pairs = chain.from_iterable(map(Message.timestamp, messages))
    kinds, times = np.fromiter(pairs, np.int64, 2 * len(messages)).reshape(-1, 2).T.copy()
    for index in np.flatnonzero((kinds == TIMESTAMP_NOT_AVAILABLE) | (times < 0)).tolist():
        errors.setdefault(index, "the message has no timestamp; name a field with --time")
    return number_array(times).view(pa.timestamp("ms"))


def _unwrap_key(key: Any) -> Any:
    """Return the only field of a key that is a record, as connectors write a primary key."""
    if type(key) is not dict:
        return key
    if len(key) == 1:
        return next(iter(key.values()))
    return Undecodable(f"it is a record of {len(key)} fields; name a field of the value with --key")


def _key_error(key: Any) -> str | None:
    if isinstance(key, Undecodable):
        return f"the message's key: {key.reason}"
    return "the message has no key" if key == b"" else None


def _json_member(name: str, data: bytes | None) -> dict[str, str | None]:
    """Return bytes as a JSON member: as text if they are UTF-8, and otherwise in base64."""
    if data is None:
        return {name: None}
    try:
        return {name: data.decode()}
    except UnicodeError:
        return {f"{name}_base64": base64.b64encode(data).decode()}


# msgpack

_MSGPACK_ERRORS = (ValueError, TypeError, msgpack.UnpackException)
# A tag is the first byte of a msgpack value.
_MAP_TAGS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_ARRAY_TAGS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
# Messages with more values than this are not read in columns.
_MAX_TEMPLATE_VALUES = 200

# For each tag: the kind of value, the width in bytes of the number after the tag, and, if that
# width is 0, the number that the tag itself holds. A text's number is its length.
_OTHER, _CONSTANT, _UNSIGNED, _SIGNED, _FLOAT, _TEXT = range(6)
_KIND, _WIDTH, _INLINE = np.zeros(256, np.uint8), np.zeros(256, np.int64), np.zeros(256, np.int64)
_KIND[[0xC0, 0xC2, 0xC3]] = _CONSTANT
_KIND[:0x80], _INLINE[:0x80] = _UNSIGNED, range(128)
_KIND[0xE0:], _INLINE[0xE0:] = _SIGNED, range(-32, 0)
_KIND[0xA0:0xC0], _INLINE[0xA0:0xC0] = _TEXT, range(32)
_KIND[0xC4:0xC7], _WIDTH[0xC4:0xC7] = _TEXT, (1, 2, 4)
_KIND[0xCA:0xCC], _WIDTH[0xCA:0xCC] = _FLOAT, (4, 8)
_KIND[0xCC:0xD0], _WIDTH[0xCC:0xD0] = _UNSIGNED, (1, 2, 4, 8)
_KIND[0xD0:0xD4], _WIDTH[0xD0:0xD4] = _SIGNED, (1, 2, 4, 8)
_KIND[0xD9:0xDC], _WIDTH[0xD9:0xDC] = _TEXT, (1, 2, 4)


def _unpack(value: bytes) -> Any:
    """Decode one message. As in JSON, bad UTF-8 or an odd name matters only in a used field."""
    try:
        return msgpack.unpackb(value, strict_map_key=False, unicode_errors="surrogateescape")
    except _MSGPACK_ERRORS as error:
        return Undecodable(f"broken msgpack ({str(error) or 'not a valid value'})")


def _unpack_all(values: Sequence[bytes]) -> list[Any]:
    try:
        return list(map(msgpack.unpackb, values))
    except _MSGPACK_ERRORS:
        return list(map(_unpack, values))


def uniform_columns(
    messages: Sequence[bytes], first: Any, fields: Fields, roles: Sequence[str]
) -> dict[str, pa.Array] | None:
    """Read messages of one shape straight into columns. Return None if their shapes differ.

    The first message, which decodes to `first`, is the template. The others must have the same
    member names and container sizes, and may differ only in their scalars. numpy can then step
    through all of them at once. For a full poll that is about four times as fast as making Python
    objects of each message.
    """
    paths = {}
    for role in roles:
        path = field_path(first, fields.columns()[role])
        if path is not None and type(field_value(first, path)) in (str, bytes, int, float):
            paths[role] = path
        elif path is not None or not fields.is_optional(role):
            return None
    try:
        reader = _MsgpackColumnReader(messages)
        scalars = reader.read(template=messages[0])
        return {role: reader.column(scalars[path], role) for role, path in paths.items()}
    except (_NotUniformError, pa.ArrowInvalid):
        return None


class _NotUniformError(Exception):
    """The messages cannot be read in columns, and must be decoded one by one."""


class _Scalars(NamedTuple):
    """The scalar at one path, in every message."""

    kinds: NDArray[np.uint8]
    widths: Integers
    # An integer's value, a float's bits, or a text's length.
    numbers: Integers
    ends: Integers


class _MsgpackColumnReader:
    """Holds a cursor in each message, and moves all the cursors in step."""

    def __init__(self, messages: Sequence[bytes]) -> None:
        # The padding lets a word be read at the very end of the last message.
        self._data = b"".join([*messages, bytes(16)])
        lengths = np.fromiter(map(len, messages), np.int64, len(messages))
        self._ends = np.cumsum(lengths)
        self._cursors = self._ends - lengths
        self._bytes = np.frombuffer(self._data, np.uint8)
        # For each offset, the eight bytes that start there, as a big-endian number.
        self._words: Integers = np.ndarray(len(self._data) - 7, ">i8", self._data, strides=(1,))

    def read(self, template: bytes) -> dict[FieldPath, _Scalars]:
        """Read every scalar, and require all the bytes between them to equal the template's."""
        scalars, done = {}, 0
        for path, start, end in _scalar_spans(template):
            self._expect(template[done:start])
            scalars[path], done = self._read_scalars(), end
        self._expect(template[done:])
        _require_all(self._cursors == self._ends)
        return scalars

    def column(self, scalars: _Scalars, role: str) -> pa.Array:
        """Convert scalars to an Arrow column of a type that suits their role."""
        kinds, widths, numbers, ends = scalars
        if (kinds == _TEXT).all():
            # The even spans are the texts, and the odd spans are the bytes between them.
            offsets = np.column_stack([ends - numbers, ends]).ravel()
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self._data)]
            spans = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
            return spans.take(number_array(np.arange(0, len(spans), 2))).cast(pa.string())
        is_integer = (kinds == _SIGNED) | ((kinds == _UNSIGNED) & (numbers >= 0))
        if role != "weight" and not (role == "time" and (kinds == _FLOAT).all()):
            _require_all(is_integer)
            return number_array(numbers)
        _require_all(is_integer | (kinds == _FLOAT))
        with np.errstate(invalid="ignore"):
            singles = numbers.astype(np.uint32).view(np.float32)
            floats = np.where(widths == 4, singles, numbers.view(np.float64))
        return number_array(np.where(is_integer, numbers, floats))

    def _expect(self, literal: bytes) -> None:
        start = self._advance(len(literal))
        for done in range(0, len(literal), 8):
            part = literal[done : done + 8]
            found = self._words[start + done] >> (64 - 8 * len(part))
            _require_all(found == int.from_bytes(part, signed=True))

    def _read_scalars(self) -> _Scalars:
        start = self._advance(1)
        tags = self._bytes[start]
        kinds, widths = _KIND[tags], _WIDTH[tags]
        _require_all(kinds != _OTHER)
        words, spare_bits = self._words[start + 1].astype(np.int64), 64 - 8 * widths
        unsigned = (words.view(np.uint64) >> spare_bits.view(np.uint64)).view(np.int64)
        numbers = np.where(kinds == _SIGNED, words >> spare_bits, unsigned)
        numbers = np.where(widths == 0, _INLINE[tags], numbers)
        self._advance(widths + numbers * (kinds == _TEXT))
        return _Scalars(kinds, widths, numbers, self._cursors)

    def _advance(self, count: int | Integers) -> Integers:
        """Move the cursors, which must stay in their messages, and return where they were."""
        start, self._cursors = self._cursors, self._cursors + count
        _require_all(self._cursors <= self._ends)
        return start


def _scalar_spans(message: bytes) -> list[tuple[FieldPath, int, int]]:
    """Return the path, start and end of each scalar in a valid message."""
    unpacker = msgpack.Unpacker(strict_map_key=False, unicode_errors="surrogateescape")
    unpacker.feed(message)
    budget = iter(range(_MAX_TEMPLATE_VALUES))

    def walk(path: FieldPath) -> Iterator[tuple[FieldPath, int, int]]:
        if next(budget, None) is None:
            raise _NotUniformError
        start = unpacker.tell()
        if message[start] in _MAP_TAGS:
            for _ in range(unpacker.read_map_header()):
                yield from walk((*path, unpacker.unpack()))
        elif message[start] in _ARRAY_TAGS:
            for index in range(unpacker.read_array_header()):
                yield from walk((*path, index))
        else:
            unpacker.skip()
            yield path, start, unpacker.tell()

    return list(walk(()))


def _require_all(condition: NDArray[np.bool_]) -> None:
    if not condition.all():
        raise _NotUniformError
