"""Reads msgpack messages of one shape straight into columns, with no Python object for each.

The first message is the pattern: the others must have its very member names and container sizes,
and differ only in their plain values. numpy then steps through all of them at once.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.arrow_buffers import number_array
from bmhstream.events.input_options import Fields
from bmhstream.events.record_fields import FieldPath, field_path, field_value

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
