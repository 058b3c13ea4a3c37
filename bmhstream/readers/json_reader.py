"""Cut a JSON file into its records: lines, the items of an array, or indented objects."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import islice
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import json as arrow_json

from bmhstream.columns.arrow_buffers import (
    byte_lengths,
    filter_array,
    split_bytes,
    to_mask,
    value_bytes,
)
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import (
    column_at,
    normalized_name,
    notice_spare_columns,
    quote_names,
)
from bmhstream.readers.decoded_records import (
    FieldPath,
    Undecodable,
    field_names,
    field_path,
    field_value,
    item_rows,
    label_column,
    record_rows,
)
from bmhstream.readers.events import MAX_JSON_DEPTH, MAX_LINE_BYTES, Origin, RowErrors, Rows
from bmhstream.readers.number_parsing import is_number
from bmhstream.readers.options import Fields, Notify
from bmhstream.readers.table_folders import with_partitions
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


# Settle from a JSON file's first records which fields all of them are to have.


# How far to look for a number that is not used.
_MOST_RECORDS, _MOST_FIELDS = 10, 200


def settled_fields(
    name: str, records: list[Any], fields: Fields, supplied: Iterable[str], notify: Notify
) -> Fields:
    """Where the first records have weights, one without is a bad row and does not weigh 1."""
    found = {role: _field_values(records, field) for role, field in fields.columns().items()}
    from_folders = {role for role in supplied if not found[role]}
    fields = fields._replace(unread=fields.unread | from_folders)
    maps = [value for value in found["element"] if isinstance(value, dict)]
    if len(maps) > 2 and all(value.keys() == maps[0].keys() and value for value in maps):
        notify(
            f"{name}: each element is an object of {quote_names(list(maps[0]))}, read as "
            "elements with "
            f"weights; if they are fields, name one, as in --element "
            f"{fields.columns()['element']}.{next(iter(maps[0]))}"
        )
    if "weight" not in fields.columns():
        return fields
    if found["weight"]:
        return fields._replace(weight=fields.columns()["weight"])
    if not maps and all(found[role] for role in fields.columns() if not fields.is_optional(role)):
        notice_spare_columns(fields, (), _spare_numbers(records[:_MOST_RECORDS], fields), notify)
    return fields


def _field_values(records: list[Any], name: str) -> list[Any]:
    paths = ((record, field_path(record, name)) for record in records)
    return [field_value(record, path) for record, path in paths if path is not None]


def _spare_numbers(records: list[Any], fields: Fields) -> list[str]:
    """The fields that are not used, and could be weights."""
    spare: dict[str, None] = {}
    for record in (record for record in records if isinstance(record, dict)):
        used = [field_path(record, name) for name in fields.columns().values()]
        for name in islice(field_names(record), _MOST_FIELDS):
            path = field_path(record, name)
            if path is not None and path not in used and _is_numeric(field_value(record, path)):
                spare[name] = None
    return list(spare)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list) and value:
        value = value[0]
    return type(value) in (int, float) or (isinstance(value, str) and is_number(value))


# JSON records to rows: through pyarrow where all have one shape, and one by one where not.


TOO_DEEP = f"JSON is nested deeper than the limit of {MAX_JSON_DEPTH}"

_STRING = re.compile(rb'"(?>[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_decode = json.JSONDecoder().decode


def trim_records(texts: pa.Array) -> pa.Array:
    return pc.ascii_trim_whitespace(texts.view(pa.string())).view(pa.binary())


def json_rows(
    texts: pa.Array,
    fields: Fields,
    origin: Callable[[int], Origin],
    keys: Sequence[Any] | None = None,
    *,
    lists: bool = False,
) -> Rows:
    """`texts` has a trimmed record in each entry. With `lists`, one may hold several elements."""
    names = fields.columns()
    given_keys = keys if "key" in names else None
    if given_keys is not None:
        del names["key"]
    columns = _arrow_columns(texts, names, fields) if _are_shallow_objects(texts) else None
    if columns is None:
        records = list(map(decode_json, texts.to_pylist()))
        if lists:
            return item_rows(records, fields, origin)
        return record_rows(records, fields, origin, keys)
    errors: RowErrors = {}
    if given_keys is not None:
        columns["key"] = label_column(given_keys, "key", errors)
    return Rows(columns, errors, origin)


def decode_json(text: bytes) -> Any:
    """The record, or an `Undecodable`. Stray bytes spoil only a field that is used."""
    if len(text) > MAX_JSON_DEPTH and _is_too_deep(text):
        return Undecodable(TOO_DEEP)
    try:
        return _decode(text.decode(errors="surrogateescape").removeprefix("\ufeff"))
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        return Undecodable(f"broken JSON ({cause} at character {error.pos + 1})")
    except ValueError:
        return Undecodable("broken JSON (a number has thousands of digits)")


def _is_too_deep(text: bytes) -> bool:
    if text.count(b"[") + text.count(b"{") <= MAX_JSON_DEPTH:
        return False
    steps = _STRING.sub(b"", text).translate(_DEPTH_STEPS, _NOT_BRACKETS)
    depths = np.cumsum(np.frombuffer(steps, np.int8), dtype=np.int32)
    return bool(depths.max(initial=0) > MAX_JSON_DEPTH)


def _are_shallow_objects(texts: pa.Array) -> bool:
    """pyarrow sees the records run together, so each must plainly be one."""
    if not len(texts):
        return False
    if not to_mask(pc.and_(pc.starts_with(texts, "{"), pc.ends_with(texts, "}"))).all():
        return False
    lengths = byte_lengths(texts)
    if lengths.max() <= 2 * MAX_JSON_DEPTH:
        return True
    # The bit that is set here is all that tells [ from {.
    opening = np.flatnonzero(np.frombuffer(value_bytes(texts), np.uint8) | 0x20 == ord("{"))
    counts = np.diff(np.searchsorted(opening, np.cumsum(lengths)), prepend=0)
    crowded = np.flatnonzero(counts > MAX_JSON_DEPTH).tolist()
    return not any(_is_too_deep(texts[index].as_py()) for index in crowded)


def _arrow_columns(
    texts: pa.Array, names: dict[str, str], fields: Fields
) -> dict[str, pa.Array] | None:
    """None unless every record has its fields where the first has them, and of those types."""
    first, data = decode_json(texts[0].as_py()), value_bytes(texts)
    paths = {}
    for role, name in names.items():
        if (path := field_path(first, name)) is not None:
            if isinstance(field_value(first, path), list | dict):
                return None
            paths[role] = path
        elif not fields.is_optional(role) or normalized_name(name).encode() in data.lower():
            return None
    # One field in two roles would need two types, and a name in another case may yield to an exact
    # one in a later record.
    inexact = [names[role] for role, path in paths.items() if ".".join(path) != names[role]]
    if len(set(paths.values())) < len(paths) or any(
        f'"{name}"'.encode() in data for name in inexact
    ):
        return None
    for integer in (pa.int64(), pa.uint64()):
        types = {
            path: _arrow_type(role, field_value(first, path), integer)
            for role, path in paths.items()
        }
        table = _parsed(data, types)
        if table is not None and table.num_rows == len(texts):
            (batch,) = table.combine_chunks().to_batches()
            columns = {role: column_at(batch, path) for role, path in paths.items()}
            return columns if all(map(_is_whole, columns.values())) else None
    return None


def _arrow_type(role: str, value: Any, integer: pa.DataType) -> pa.DataType:
    if isinstance(value, str):
        return pa.string()
    return pa.float64() if role == "weight" or (role, type(value)) == ("time", float) else integer


def _parsed(data: bytes, types: dict[FieldPath, pa.DataType]) -> pa.Table | None:
    try:
        parse = arrow_json.ParseOptions(
            explicit_schema=pa.schema(_members(types)),
            newlines_in_values=True,
            unexpected_field_behavior="ignore",
        )
        read = arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        return arrow_json.read_json(pa.BufferReader(data), read, parse)
    except (pa.ArrowInvalid, UnicodeError):
        return None


def _members(types: dict[FieldPath, pa.DataType]) -> list[tuple[str, pa.DataType]]:
    members = []
    for name in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == name}
        members.append((name, inner[()] if () in inner else pa.struct(_members(inner))))
    return members


def _is_whole(column: pa.Array) -> bool:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return not column.null_count
