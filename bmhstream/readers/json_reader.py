"""Read JSON files, as rows for `ingest` or as whole records for `dedup`.

A file is first split into the texts of its records, without decoding them: its lines, the items of
its array, or its indented objects. Then pyarrow extracts the fields of a block whose records all
have the same shape. Those that differ are decoded one by one, and `json_mixed` joins the two.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import json as arrow_json

from bmhstream.columns.arrow_buffers import (
    binary_array,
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
from bmhstream.readers.events import (
    MAX_IRREGULAR_SHARE,
    MAX_JSON_DEPTH,
    MAX_LINE_BYTES,
    Origin,
    RowErrors,
    Rows,
)
from bmhstream.readers.json_mixed import find_regular, merge_rows
from bmhstream.readers.number_parsing import is_number
from bmhstream.readers.options import Fields, Notify
from bmhstream.readers.record_blocks import (
    JSON_ARRAY,
    JSON_LINES,
    JSON_OBJECTS,
    BlockTasks,
    FileFormat,
    RecordBlock,
    text_originals,
)
from bmhstream.readers.table_folders import with_partitions
from bmhstream.readers.text_window import (
    JSON_LINES_ADVICE,
    LINE_LIMIT,
    TextWindow,
    decoded,
    is_valid_utf8,
    line_ends,
)

_TOO_DEEP = f"JSON is nested deeper than the limit of {MAX_JSON_DEPTH}"
# How many records decide which fields a file has.
_SAMPLE_RECORDS = 100
# How many records of a block decide what its regular records look like.
_SHAPES_SAMPLED = 9
# How many records, and fields of each, are searched for unused numbers that could be weights.
_RECORDS_SEARCHED, _FIELDS_SEARCHED = 10, 200

_JSON_START = re.compile(rb"""\s*(?:\{\s*(?:["'}]|$)|\[\s*(?:[{\]]|\[\s*["\d]|$))""")
_TWO_LINES = re.compile(rb"\s*+([^\r\n]*+)[\r\n]++([^\r\n]?)")
_LINE_BREAK = re.compile(r"[\r\n]\s*")
_STRING = re.compile(rb'"(?>[^"\\]++|\\.)*+"?', re.DOTALL)
_QUOTE, _COMMA, _FEED, _SPACE = b'",\n '
# Tables that are indexed by a byte.
_IS_STRUCTURAL = bytes(byte in b'",\n[]{}' for byte in range(256))
_DEPTH_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))

_decode = json.JSONDecoder().decode


class JsonBlock(NamedTuple):
    """A stretch of a file that holds whole records, which are not decoded yet."""

    # An array's own brackets and commas are replaced by spaces.
    data: bytes
    # These offsets cut the data into spans. Each span is one record, or is blank.
    ends: NDArray[np.intp]
    file_name: str
    first_line: int


def starts_like_json(data: bytes) -> bool:
    return _JSON_START.match(data) is not None


# Rows.


def json_file_rows(
    window: TextWindow,
    fields: Fields,
    notify: Notify,
    partitions: Mapping[str, str],
    lists: bool,
    nulls: Sequence[str],
) -> Iterator[Rows]:
    """Yield the chosen fields. `partitions` has values for roles whose field the file may lack."""
    file_fields = None
    # `nulls` are compared with the texts of weights, which `Rows.number_weights` does not keep.
    may_mix = not any(map(is_number, nulls))
    for block in split_json(window)[1]:
        texts, _, origin = _record_texts(block)
        if not len(texts):
            continue
        if file_fields is None:
            sample = list(map(decode_json, texts[:_SAMPLE_RECORDS].to_pylist()))
            file_fields = _fields_of_file(window.name, sample, fields, partitions, notify)
        rows = json_rows(texts, file_fields, origin, lists=lists, may_mix=may_mix)
        supplied = {role: value for role, value in partitions.items() if role in file_fields.unread}
        yield with_partitions(rows, fields, supplied, _prepend_member)


def _prepend_member(origin: Origin, name: str, value: str) -> Origin:
    """Put a partition's field into the text of a rejected record."""
    if not origin.text.startswith("{"):
        return origin
    return origin._replace(text=f"{json.dumps({name: value})[:-1]}, {origin.text[1:]}")


def _fields_of_file(
    name: str, sample: list[Any], fields: Fields, partition_roles: Iterable[str], notify: Notify
) -> Fields:
    """Decide from the first records which fields all records must have, as a header would.

    If they have weights, a later record without one is a bad row, and does not weigh 1.
    """
    found = {role: _field_values(sample, field) for role, field in fields.columns().items()}
    from_folders = {role for role in partition_roles if not found[role]}
    fields = replace(fields, unread=fields.unread | from_folders)
    maps = [value for value in found["element"] if isinstance(value, dict)]
    if len(maps) > 2 and all(value.keys() == maps[0].keys() and value for value in maps):
        notify(
            f"{name}: each element is an object of {quote_names(list(maps[0]))}, read as elements "
            "with weights; if they are fields, name one, as in --element "
            f"{fields.columns()['element']}.{next(iter(maps[0]))}"
        )
    if "weight" not in fields.columns():
        return fields
    if found["weight"]:
        return replace(fields, weight=fields.columns()["weight"])
    if not maps and all(found[role] for role in fields.columns() if not fields.is_optional(role)):
        notice_spare_columns(fields, (), _spare_numbers(sample[:_RECORDS_SEARCHED], fields), notify)
    return fields


def _field_values(records: list[Any], name: str) -> list[Any]:
    paths = ((record, field_path(record, name)) for record in records)
    return [field_value(record, path) for record, path in paths if path is not None]


def _spare_numbers(records: list[Any], fields: Fields) -> list[str]:
    """Name the fields that are not used, and could be weights."""
    spare: dict[str, None] = {}
    for record in (record for record in records if isinstance(record, dict)):
        used = [field_path(record, name) for name in fields.columns().values()]
        for name in islice(field_names(record), _FIELDS_SEARCHED):
            path = field_path(record, name)
            if path is not None and path not in used and _is_numeric(field_value(record, path)):
                spare[name] = None
    return list(spare)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list) and value:
        value = value[0]
    return type(value) in (int, float) or (isinstance(value, str) and is_number(value))


# Whole records.


def json_records(window: TextWindow, fields: Fields) -> tuple[FileFormat, BlockTasks]:
    """Return the file's format and its records."""
    window.take_head()  # blank lines at the top are not copied
    file_format, blocks = split_json(window)
    return file_format, (partial(_record_block, block, file_format, fields) for block in blocks)


def _record_block(block: JsonBlock, file_format: FileFormat, fields: Fields) -> RecordBlock:
    texts, is_record, origin = _record_texts(block)
    untrimmed = _drop_blank(split_bytes(block.data, block.ends), is_record)
    originals = text_originals(_ready_to_write(untrimmed, file_format.name))
    if len(texts):
        rows = json_rows(texts, fields, origin)
        documents, keys = rows.columns["element"], rows.columns.get("key")
        if not rows.errors and documents.type == pa.string():
            return RecordBlock(originals, documents, [] if keys is None else keys.to_pylist())
    return _decode_records(texts, originals, fields, origin)


def _decode_records(
    texts: pa.Array, originals: pa.RecordBatch, fields: Fields, origin: Callable[[int], Origin]
) -> RecordBlock:
    """Decode records one by one. Unlike in a row, a field may be missing, and a key of any type."""
    names = fields.columns()
    documents, keys, errors = [], [], {}
    found_roles: set[str] = set()
    first = None
    for index, text in enumerate(texts.to_pylist()):
        record = decode_json(text)
        if first is None and isinstance(record, dict):
            first = record
        values = {}
        for role, name in names.items():
            if (path := field_path(record, name)) is not None:
                values[role] = field_value(record, path)
        found_roles.update(values)
        document, error = _document_text(record, values.get("element"), text)
        documents.append(document)
        keys.append(values.get("key"))
        if error:
            errors[index] = f"{origin(index).place}: {error}"
    missing_fields = {
        role: f"no record has a field {name!r}; the first has "
        f"{quote_names(list(field_names(first or {})))}. Name the field with {fields.option(role)}"
        for role, name in names.items()
        if role not in found_roles
    }
    return RecordBlock(originals, binary_array(documents), keys, errors, missing_fields)


def _document_text(record: Any, value: Any, record_text: bytes) -> tuple[bytes, str]:
    """Return the value of a record's text field as UTF-8, and an error if it cannot be read."""
    if isinstance(record, Undecodable):
        return b"", record.reason
    if not isinstance(record, dict):
        return b"", "the record is not an object with fields"
    # pandas and Python write a missing value as NaN.
    if value is None or value != value:
        return b"", ""
    if isinstance(value, list | dict | bool):
        return b"", "the text is no string; name a field with text by --text-column"
    try:
        record_text.decode()
    except UnicodeDecodeError:
        return b"", "the record is not valid UTF-8; name the --encoding"
    return str(value).encode(errors="replace"), ""  # JSON can spell half of a surrogate pair


def _ready_to_write(records: pa.Array, format_name: str) -> pa.Array | list[bytes]:
    """Adjust the spaces round the records, so that any of them can be written in a row."""
    if format_name == JSON_ARRAY:
        return [record.rstrip() for record in records.to_pylist()]
    if format_name == JSON_OBJECTS:
        return [record.lstrip() + b"\n" for record in records.to_pylist()]
    if len(records) and not records[-1].as_py().endswith((b"\n", b"\r")):
        return [*records[:-1].to_pylist(), records[-1].as_py() + b"\n"]
    return records


# Splitting a file into the texts of its records.


def split_json(window: TextWindow) -> tuple[FileFormat, Iterator[JsonBlock]]:
    """Detect how the file separates its records, and return that format with the file's blocks."""
    if window.data.lstrip().startswith(b"["):
        array = FileFormat(JSON_ARRAY, head=b"[", separator=b",", tail=b"\n]\n")
        return array, _nested_blocks(window, in_array=True)
    if _is_indented(window):
        return FileFormat(JSON_OBJECTS), _nested_blocks(window, in_array=False)
    return FileFormat(JSON_LINES), _line_blocks(window)


def _is_indented(window: TextWindow) -> bool:
    """Return whether the first object goes on in the second line, and is not just a broken line."""
    while not window.whole_lines().strip() and window.extend():
        pass
    lines = _TWO_LINES.match(window.data)
    if lines is None or not lines[1].startswith(b"{"):
        return False
    first, second_start = lines[1].rstrip(), lines[2]
    if first == b"{" or first.endswith(b"["):
        return True
    return second_start in (b" ", b"\t") and isinstance(decode_json(first), Undecodable)


def _line_blocks(window: TextWindow) -> Iterator[JsonBlock]:
    while True:
        if data := window.whole_lines():
            yield JsonBlock(data, np.append(line_ends(data), len(data)), window.name, window.line)
            window.consume(len(data))
        if not window.extend():
            return


def _nested_blocks(window: TextWindow, *, in_array: bool) -> Iterator[JsonBlock]:
    """Split an array into its items, or a series of objects into those, by counting brackets."""
    depth = 0
    while True:
        offsets, marks, depths = _find_structure(window, depth)
        if in_array:
            opens, closes = (marks == ord("[")) & (depths == 1), (marks == ord("]")) & (depths == 0)
            is_end = opens | closes | ((marks == _COMMA) & (depths == 1))
        else:
            is_end = (_DEPTH_STEP[marks] < 0) & (depths == 0)
        ends = offsets[is_end] + 1
        _check_record_lengths(window, ends)
        if len(ends):
            data = np.frombuffer(window.data, np.uint8, ends[-1]).copy()
            if in_array:
                data[ends - 1] = _SPACE
            yield JsonBlock(data.tobytes(), ends, window.name, window.line)
            depth = int(depths[is_end][-1])
            window.consume(len(data))
        if not window.extend():
            break
    if depth or window.data.strip():
        raise InputError(
            f"{_place_of_next_record(window, 0)}: broken JSON (what starts here is never closed, "
            "so the file may be cut off)"
        )


def _find_structure(
    window: TextWindow, depth: int
) -> tuple[NDArray[np.intp], NDArray[np.uint8], NDArray[np.int32]]:
    """Find the brackets and commas outside strings: their offsets, bytes and following depths."""
    data = window.data
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    offsets = np.flatnonzero(np.frombuffer(data.translate(_IS_STRUCTURAL), np.bool_))
    marks = np.frombuffer(data, np.uint8)[offsets]
    in_string = np.logical_xor.accumulate(marks == _QUOTE)
    depths = np.cumsum(_DEPTH_STEP[marks] * ~in_string, dtype=np.int32) + depth
    # These errors stop the reading, because nothing tells where the next record starts.
    checks = {
        "broken JSON (a string is not closed)": in_string & (marks == _FEED),
        "broken JSON (a bracket is closed that was not opened)": depths < 0,
        _TOO_DEEP: depths > MAX_JSON_DEPTH + 1,
    }
    errors = [(int(wrong.argmax()), error) for error, wrong in checks.items() if wrong.any()]
    if errors:
        index, error = min(errors)
        raise InputError(f"{window.place(offsets[index])}: {error}")
    outside = ~in_string & (marks != _QUOTE)
    return offsets[outside], marks[outside], depths[outside]


def _check_record_lengths(window: TextWindow, ends: NDArray[np.intp]) -> None:
    bounds = np.concatenate([[0], ends, [len(window.data)]])
    too_long = np.diff(bounds) > MAX_LINE_BYTES
    if too_long.any():
        place = _place_of_next_record(window, bounds[too_long.argmax()])
        raise InputError(f"{place}: the record is longer than {LINE_LIMIT}; {JSON_LINES_ADVICE}")


def _place_of_next_record(window: TextWindow, start: int) -> str:
    rest = window.data[start:]
    return window.place(start + len(rest) - len(rest.lstrip()) if rest.strip() else start)


def _drop_blank(spans: pa.Array, is_record: NDArray[np.bool_]) -> pa.Array:
    count = int(np.count_nonzero(is_record))
    # Most blocks of lines have only one blank span, at the end, and slicing needs no copy.
    return spans[:count] if is_record[:count].all() else filter_array(spans, is_record)


def _record_texts(block: JsonBlock) -> tuple[pa.Array, NDArray[np.bool_], Callable[[int], Origin]]:
    """Return the trimmed records, which of the block's spans they are, and `Rows.origin`."""
    spans = trim_records(split_bytes(block.data, block.ends))
    is_record = byte_lengths(spans) > 0
    texts = _drop_blank(spans, is_record)
    starts = np.concatenate([[0], block.ends[:-1]])[is_record]
    ends = cache(lambda: line_ends(block.data))

    def origin(index: int) -> Origin:
        text = texts[index].as_py()
        start = block.data.index(text[:1], starts[index])
        line = block.first_line + int(np.searchsorted(ends(), start, side="right"))
        return Origin(f"{block.file_name}, line {line}", _LINE_BREAK.sub(" ", decoded(text)))

    return texts, is_record, origin


# Decoding the texts of records. Kafka's messages come this way too.


def trim_records(texts: pa.Array) -> pa.Array:
    return pc.ascii_trim_whitespace(texts.view(pa.string())).view(pa.binary())


def json_rows(
    texts: pa.Array,
    fields: Fields,
    origin: Callable[[int], Origin],
    keys: Sequence[Any] | None = None,
    *,
    lists: bool = False,
    may_mix: bool = False,
) -> Rows:
    """Extract the chosen fields from the trimmed texts of records.

    `keys` takes the place of the key field. With `lists`, a record may hold several elements.
    With `may_mix` and no `keys`, pyarrow and Python may each read a part of the records.
    """
    names = fields.columns()
    given_keys = keys if "key" in names else None
    if given_keys is not None:
        del names["key"]

    def decode_rows(some_texts: pa.Array) -> Rows:
        records = list(map(decode_json, some_texts.to_pylist()))
        if lists:
            return item_rows(records, fields, origin)
        return record_rows(records, fields, origin, keys)

    columns = _arrow_columns(texts, names, fields)
    if columns is None:
        mixed = _mixed_rows(texts, fields, decode_rows) if may_mix else None
        return mixed or decode_rows(texts)
    errors: RowErrors = {}
    if given_keys is not None:
        columns["key"] = label_column(given_keys, "key", errors)
    return Rows(columns, errors, origin)


def _mixed_rows(
    texts: pa.Array, fields: Fields, decode_rows: Callable[[pa.Array], Rows]
) -> Rows | None:
    """Read the regular records with pyarrow and the rest with `decode_rows`, or return None."""
    names = fields.columns()
    sample = [decode_json(text.as_py()) for text in texts[:_SHAPES_SAMPLED]]
    if (is_regular := find_regular(texts, sample, names)) is None:
        return None
    is_regular = is_regular & to_mask(pc.ends_with(texts, "}"))
    # Python takes the paths from the first record, and must see the types of a regular one.
    is_regular[[0, int(is_regular.argmax())]] = False
    if np.count_nonzero(~is_regular) > MAX_IRREGULAR_SHARE * len(texts):
        return None
    columns = _arrow_columns(filter_array(texts, is_regular), names, fields)
    if columns is None:
        return None
    return merge_rows(columns, decode_rows(filter_array(texts, ~is_regular)), is_regular)


def decode_json(text: bytes) -> Any:
    """Decode one record, or return an `Undecodable`. Invalid UTF-8 spoils only its own field."""
    if len(text) > MAX_JSON_DEPTH and _is_too_deep(text):
        return Undecodable(_TOO_DEEP)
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
    brackets = np.frombuffer(_STRING.sub(b"", text).translate(None, _NOT_BRACKETS), np.uint8)
    return bool(np.cumsum(_DEPTH_STEP[brackets], dtype=np.int32).max(initial=0) > MAX_JSON_DEPTH)


def _are_shallow_objects(texts: pa.Array) -> bool:
    """Return whether each text looks like one object within the depth limit.

    pyarrow gets the texts joined together, so it could not tell a broken one from the next.
    """
    if not len(texts):
        return False
    if not to_mask(pc.and_(pc.starts_with(texts, "{"), pc.ends_with(texts, "}"))).all():
        return False
    lengths = byte_lengths(texts)
    if lengths.max() <= 2 * MAX_JSON_DEPTH:
        return True
    # [ and { differ only in the bit 0x20, so this finds both.
    opening = np.flatnonzero(np.frombuffer(value_bytes(texts), np.uint8) | 0x20 == ord("{"))
    counts = np.diff(np.searchsorted(opening, np.cumsum(lengths)), prepend=0)
    crowded = np.flatnonzero(counts > MAX_JSON_DEPTH).tolist()
    return not any(_is_too_deep(texts[index].as_py()) for index in crowded)


def _arrow_columns(
    texts: pa.Array, names: dict[str, str], fields: Fields
) -> dict[str, pa.Array] | None:
    """Extract the named fields with pyarrow.

    Return None unless every record has them at the same paths as the first, with the same types.
    """
    if not _are_shallow_objects(texts):
        return None
    first, data = decode_json(texts[0].as_py()), value_bytes(texts)
    paths = {}
    for role, name in names.items():
        if (path := field_path(first, name)) is not None:
            if isinstance(field_value(first, path), list | dict):
                return None
            paths[role] = path
        elif not fields.is_optional(role) or normalized_name(name).encode() in data.lower():
            return None
    if len(set(paths.values())) < len(paths):  # one field in two roles would need two types
        return None
    # A match in another letter case loses to an exact one, which a later record may have.
    inexact = [names[role] for role, path in paths.items() if ".".join(path) != names[role]]
    if any(f'"{name}"'.encode() in data for name in inexact):
        return None
    for integer in (pa.int64(), pa.uint64()):
        types = {
            path: _arrow_type(role, field_value(first, path), integer)
            for role, path in paths.items()
        }
        table = _read_table(data, types)
        if table is not None and table.num_rows == len(texts):
            (batch,) = table.combine_chunks().to_batches()
            columns = {role: column_at(batch, path) for role, path in paths.items()}
            are_good = all(is_valid_utf8(c) and not c.null_count for c in columns.values())
            return columns if are_good else None
    return None


def _arrow_type(role: str, value: Any, integer: pa.DataType) -> pa.DataType:
    if isinstance(value, str):
        return pa.string()
    return pa.float64() if role == "weight" or (role, type(value)) == ("time", float) else integer


def _read_table(data: bytes, types: dict[FieldPath, pa.DataType]) -> pa.Table | None:
    try:
        parse = arrow_json.ParseOptions(
            explicit_schema=pa.schema(_struct_members(types)),
            newlines_in_values=True,
            unexpected_field_behavior="ignore",
        )
        read = arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        return arrow_json.read_json(pa.BufferReader(data), read, parse)
    except (pa.ArrowInvalid, UnicodeError):
        return None


def _struct_members(types: dict[FieldPath, pa.DataType]) -> list[tuple[str, pa.DataType]]:
    """Nest the types of the fields into the members of a schema or struct."""
    members = []
    for name in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == name}
        members.append((name, inner[()] if () in inner else pa.struct(_struct_members(inner))))
    return members
