"""Cut a JSON file into its records: lines, the items of an array, or indented objects."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Literal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import byte_lengths, filter_array, split_bytes
from bmhstream.errors import InputError
from bmhstream.events.decoded_records import Undecodable
from bmhstream.events.event_blocks import Origin, Rows
from bmhstream.events.input_limits import MAX_JSON_DEPTH, MAX_LINE_BYTES
from bmhstream.events.input_options import Fields, Notify
from bmhstream.readers.json.json_fields import settled_fields
from bmhstream.readers.json.json_lines import TOO_DEEP, decode_json, json_rows, trim_records
from bmhstream.readers.partition_folders import with_partitions
from bmhstream.readers.text_window import LINE_LIMIT, ONE_A_LINE, TextWindow, decoded

# Text from the window's start, and where each record in it ends.
_Block = tuple[bytes, NDArray[np.intp]]

_JSON_START = re.compile(rb"""\s*(?:\{\s*(?:["'}]|$)|\[\s*(?:[{\]]|\[\s*["\d]|$))""")
_TWO_LINES = re.compile(rb"\s*+([^\r\n]*+)[\r\n]++([^\r\n]?)")
_LINE_BREAK = re.compile(r"[\r\n]\s*")
_QUOTE, _COMMA, _FEED, _SPACE = b'",\n '
_IS_MARK = bytes(byte in b'",\n[]{}' for byte in range(256))
_DEPTH_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
_RECORDS_SAMPLED = 100


def starts_like_json(data: bytes) -> bool:
    return _JSON_START.match(data) is not None


def split_json(
    window: TextWindow,
) -> tuple[Literal["array", "objects", "lines"], Iterator[_Block]]:
    if window.data.lstrip().startswith(b"["):
        return "array", _nested_blocks(window, in_array=True)
    if _is_indented(window):
        return "objects", _nested_blocks(window, in_array=False)
    return "lines", _line_blocks(window)


def json_file_rows(
    window: TextWindow, fields: Fields, notify: Notify, partitions: Mapping[str, str], lists: bool
) -> Iterator[Rows]:
    """`partitions` has a value for the roles whose fields a folder's name may stand for."""
    settled = None
    for data, ends in split_json(window)[1]:
        spans = trim_records(split_bytes(data, ends))
        filled = byte_lengths(spans) > 0
        if not filled.any():
            continue
        texts = spans if filled.all() else filter_array(spans, filled)
        if settled is None:
            first = list(map(decode_json, texts[:_RECORDS_SAMPLED].to_pylist()))
            settled = settled_fields(window.name, first, fields, partitions, notify)
        starts = np.concatenate([[0], ends[:-1]])[filled]
        rows = json_rows(texts, settled, _origins(window, data, starts, texts), lists=lists)
        supplied = {role: value for role, value in partitions.items() if role in settled.unread}
        yield with_partitions(rows, fields, supplied, _with_member)


def _with_member(origin: Origin, name: str, value: str) -> Origin:
    if not origin.text.startswith("{"):
        return origin
    return origin._replace(text=f"{json.dumps({name: value})[:-1]}, {origin.text[1:]}")


def _is_indented(window: TextWindow) -> bool:
    """Whether the first object goes on in the second line, and is not just a broken line."""
    while not window.whole_lines().strip() and window.extend():
        pass
    lines = _TWO_LINES.match(window.data)
    if lines is None or not lines[1].startswith(b"{"):
        return False
    first, second_start = lines[1].rstrip(), lines[2]
    if first == b"{" or first.endswith(b"["):
        return True
    return second_start in (b" ", b"\t") and isinstance(decode_json(first), Undecodable)


def _origins(
    window: TextWindow, data: bytes, starts: NDArray[np.intp], texts: pa.Array
) -> Callable[[int], Origin]:
    line_ends = cache(lambda: _line_ends(data))

    def origin(index: int) -> Origin:
        text = texts[index].as_py()
        start = data.index(text[:1], starts[index])
        line = window.line + int(np.searchsorted(line_ends(), start, side="right"))
        return Origin(window.place_of_line(line), _LINE_BREAK.sub(" ", decoded(text)))

    return origin


def _line_ends(data: bytes) -> NDArray[np.intp]:
    """The offset after each line end."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b" \n").replace(b"\r", b"\n")
    return np.flatnonzero(np.frombuffer(data, np.uint8) == _FEED) + 1


def _line_blocks(window: TextWindow) -> Iterator[_Block]:
    while True:
        if data := window.whole_lines():
            yield data, np.append(_line_ends(data), len(data))
            window.consume(len(data))
        if not window.extend():
            return


def _nested_blocks(window: TextWindow, *, in_array: bool) -> Iterator[_Block]:
    depth = 0
    while True:
        places, marks, depths = _structure(window, depth)
        if in_array:
            opens, closes = (marks == ord("[")) & (depths == 1), (marks == ord("]")) & (depths == 0)
            cuts = opens | closes | ((marks == _COMMA) & (depths == 1))
        else:
            cuts = (_DEPTH_STEP[marks] < 0) & (depths == 0)
        ends = places[cuts] + 1
        _check_record_lengths(window, ends)
        if len(ends):
            data = np.frombuffer(window.data, np.uint8, ends[-1]).copy()
            if in_array:
                data[ends - 1] = _SPACE
            yield data.tobytes(), ends
            depth = int(depths[cuts][-1])
            window.consume(len(data))
        if not window.extend():
            break
    if depth or window.data.strip():
        raise InputError(
            f"{_place_of_next_record(window, 0)}: broken JSON (what starts here is never closed, "
            "so the file may be cut off)"
        )


def _structure(
    window: TextWindow, depth: int
) -> tuple[NDArray[np.intp], NDArray[np.uint8], NDArray[np.int32]]:
    """The brackets and commas outside strings: their offsets, bytes, and the depth after each."""
    data = window.data
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    places = np.flatnonzero(np.frombuffer(data.translate(_IS_MARK), np.bool_))
    marks = np.frombuffer(data, np.uint8)[places]
    in_string = np.logical_xor.accumulate(marks == _QUOTE)
    depths = np.cumsum(_DEPTH_STEP[marks] * ~in_string, dtype=np.int32) + depth
    # After any of these, where one record ends and the next starts is anyone's guess.
    flaws = {
        "broken JSON (a string is not closed)": in_string & (marks == _FEED),
        "broken JSON (a bracket is closed that was not opened)": depths < 0,
        TOO_DEEP: depths > MAX_JSON_DEPTH + 1,
    }
    found = [(int(wrong.argmax()), flaw) for flaw, wrong in flaws.items() if wrong.any()]
    if found:
        index, flaw = min(found)
        raise InputError(f"{window.place(places[index])}: {flaw}")
    outside = ~in_string & (marks != _QUOTE)
    return places[outside], marks[outside], depths[outside]


def _check_record_lengths(window: TextWindow, ends: NDArray[np.intp]) -> None:
    bounds = np.concatenate([[0], ends, [len(window.data)]])
    too_long = np.diff(bounds) > MAX_LINE_BYTES
    if too_long.any():
        place = _place_of_next_record(window, bounds[too_long.argmax()])
        raise InputError(f"{place}: the record is longer than {LINE_LIMIT}; {ONE_A_LINE}")


def _place_of_next_record(window: TextWindow, start: int) -> str:
    rest = window.data[start:]
    return window.place(start + len(rest) - len(rest.lstrip()) if rest.strip() else start)
