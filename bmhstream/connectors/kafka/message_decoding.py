"""Kafka messages to events."""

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
from bmhstream.connectors.kafka.avro_logical_types import converted, converted_values
from bmhstream.connectors.kafka.schema_registry import (
    PayloadReader,
    SchemaRegistry,
    is_framed,
    named_in_headers,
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


# Reads msgpack messages of one shape straight into columns, with no Python object for each.
#
# The first message is the pattern: the others must have its very member names and container sizes,
# and differ only in their plain values. numpy then steps through all of them at once.


MAP_TAGS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_ARRAY_TAGS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
_MOST_VALUES = 200

# By a value's first byte: its kind, how many bytes of number follow, and the number that the byte
# itself holds otherwise. The number of a text is its length.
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


class _UnlikeError(Exception):
    """The messages have to be read one by one."""


class _Values(NamedTuple):
    """One plain value of every message."""

    kinds: NDArray[np.uint8]
    widths: Integers
    numbers: Integers
    ends: Integers


def uniform_columns(
    messages: Sequence[bytes], first: Any, fields: Fields, roles: Sequence[str]
) -> dict[str, pa.Array] | None:
    """None unless all the messages are like the first, which decodes to `first`."""
    paths = {}
    for role in roles:
        path = field_path(first, fields.columns()[role])
        if path is not None and type(field_value(first, path)) in (str, bytes, int, float):
            paths[role] = path
        elif path is not None or not fields.is_optional(role):
            return None
    try:
        reader = _MsgpackColumnReader(messages)
        values = reader.read_like(messages[0])
        return {role: reader.column(values[path], role) for role, path in paths.items()}
    except (_UnlikeError, pa.ArrowInvalid):
        return None


class _MsgpackColumnReader:
    def __init__(self, messages: Sequence[bytes]) -> None:
        self._data = b"".join([*messages, bytes(16)])
        lengths = np.fromiter(map(len, messages), np.int64, len(messages))
        self._ends = np.cumsum(lengths)
        self._at = self._ends - lengths
        self._bytes = np.frombuffer(self._data, np.uint8)
        # The eight bytes that start at each place, as a number.
        self._words: Integers = np.ndarray(len(self._data) - 7, ">i8", self._data, strides=(1,))

    def read_like(self, pattern: bytes) -> dict[FieldPath, _Values]:
        values, done = {}, 0
        for path, start, end in _plain_values(pattern):
            self._expect(pattern[done:start])
            values[path], done = self._value(), end
        self._expect(pattern[done:])
        _require(self._at == self._ends)
        return values

    def column(self, values: _Values, role: str) -> pa.Array:
        kinds, widths, numbers, ends = values
        if (kinds == _TEXT).all():
            # Every other span is a text, and those between are the rest of the messages.
            offsets = np.column_stack([ends - numbers, ends]).ravel()
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self._data)]
            spans = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
            return spans.take(number_array(np.arange(0, len(spans), 2))).cast(pa.string())
        is_integer = (kinds == _SIGNED) | ((kinds == _UNSIGNED) & (numbers >= 0))
        if role != "weight" and not (role == "time" and (kinds == _FLOAT).all()):
            _require(is_integer)
            return number_array(numbers)
        _require(is_integer | (kinds == _FLOAT))
        with np.errstate(invalid="ignore"):
            singles = numbers.astype(np.uint32).view(np.float32)
            floats = np.where(widths == 4, singles, numbers.view(np.float64))
        return number_array(np.where(is_integer, numbers, floats))

    def _expect(self, literal: bytes) -> None:
        start = self._advance(len(literal))
        for done in range(0, len(literal), 8):
            part = literal[done : done + 8]
            found = self._words[start + done] >> (64 - 8 * len(part))
            _require(found == int.from_bytes(part, signed=True))

    def _value(self) -> _Values:
        start = self._advance(1)
        tags = self._bytes[start]
        kinds, widths = _KIND[tags], _WIDTH[tags]
        _require(kinds != _OTHER)
        words, spare_bits = self._words[start + 1].astype(np.int64), 64 - 8 * widths
        unsigned = (words.view(np.uint64) >> spare_bits.view(np.uint64)).view(np.int64)
        numbers = np.where(kinds == _SIGNED, words >> spare_bits, unsigned)
        numbers = np.where(widths == 0, _INLINE[tags], numbers)
        self._advance(widths + numbers * (kinds == _TEXT))
        return _Values(kinds, widths, numbers, self._at)

    def _advance(self, count: int | Integers) -> Integers:
        """Return the places before the step, which must not leave any message."""
        start, self._at = self._at, self._at + count
        _require(self._at <= self._ends)
        return start


def _plain_values(message: bytes) -> list[tuple[FieldPath, int, int]]:
    """The path, start and end of each value in a sound message that is no map or array."""
    unpacker = msgpack.Unpacker(strict_map_key=False, unicode_errors="surrogateescape")
    unpacker.feed(message)
    budget = iter(range(_MOST_VALUES))

    def walk(path: FieldPath) -> Iterator[tuple[FieldPath, int, int]]:
        if next(budget, None) is None:
            raise _UnlikeError
        start = unpacker.tell()
        if message[start] in MAP_TAGS:
            for _ in range(unpacker.read_map_header()):
                yield from walk((*path, unpacker.unpack()))
        elif message[start] in _ARRAY_TAGS:
            for index in range(unpacker.read_array_header()):
                yield from walk((*path, index))
        else:
            unpacker.skip()
            yield path, start, unpacker.tell()

    return list(walk(()))


def _require(holds: NDArray[np.bool_]) -> None:
    if not holds.all():
        raise _UnlikeError
