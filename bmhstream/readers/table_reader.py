"""Detect whether a table is CSV, JSON, Parquet or Arrow, and read it with that format's reader.

`table_rows` gives the chosen columns, and `table_events` validates them into events.
`open_records` gives whole records, which `dedup` writes out again.
"""

import codecs
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import PurePath

import pyarrow as pa

from bmhstream.columns.arrow_buffers import value_bytes
from bmhstream.errors import InputError
from bmhstream.readers.bad_rows import unescape_rejects
from bmhstream.readers.columnar_reader import columnar_records, columnar_rows, is_columnar
from bmhstream.readers.csv_reader import csv_records, csv_rows
from bmhstream.readers.data_warnings import DataWarnings
from bmhstream.readers.events import Events, Rows
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.json_reader import json_file_rows, json_records, starts_like_json
from bmhstream.readers.number_parsing import NumberReader
from bmhstream.readers.options import Fields, FormatOptions, Notify, silently
from bmhstream.readers.record_blocks import RecordFile, RecordOptions
from bmhstream.readers.sources import Part
from bmhstream.readers.table_folders import partitions_by_role
from bmhstream.readers.text_encodings import utf8_chunks
from bmhstream.readers.text_window import TextWindow, WrongEncodingError
from bmhstream.readers.validation import validate_rows

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# That of UTF-32-LE starts like that of UTF-16-LE.
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def table_events(
    part: Part,
    fields: Fields,
    options: FormatOptions,
    notify: Notify,
    data_warnings: DataWarnings,
    future: FutureTimeFilter | None = None,
) -> Iterator[Events]:
    """Yield a table's events in blocks, each with its bad rows."""
    numbers, inspector = None, data_warnings.start_file(part.name, options)
    for rows in table_rows(part, fields, options, notify, lists=True):
        numbers = numbers or NumberReader(
            options.decimal,
            point_is_usual=rows.point_is_usual,
            survey=lambda: _reread_weights(part, fields, options),
        )
        events = validate_rows(rows, fields, numbers, options.null, future, notify)
        inspector.inspect(rows, events, numbers.currency)
        yield events


def table_rows(
    part: Part, fields: Fields, options: FormatOptions, notify: Notify, *, lists: bool = False
) -> Iterator[Rows]:
    """Yield a table's chosen columns in blocks, without validating their values.

    With `lists`, a record may hold several elements.
    """
    if is_columnar(part.stream.peek()):
        yield from columnar_rows(part, fields, notify, lists)
        return
    # An unknown encoding does no harm while the cells in use are ASCII, so its error waits here.
    garbled: list[InputError] = []
    chunks = utf8_chunks(part, options.encoding, notify, garbled=garbled.append)
    window = TextWindow(part.name, chunks)
    _skip_blank_start(window, options)
    partitions = partitions_by_role(part.name, fields)
    is_json = _is_json(window, options)
    window.transform(
        lambda chunks: unescape_rejects(
            chunks,
            options.delimiter,
            is_json=is_json,
            notify=lambda message: notify(f"{part.name}: {message}"),
        )
    )
    if is_json:
        blocks = json_file_rows(window, fields, notify, partitions, lists, options.null)
    else:
        blocks = csv_rows(
            window, fields, options, notify, partitions, lambda: _reread_lines(part, options)
        )
    try:
        for rows in blocks:
            if garbled and not all(map(_is_ascii, rows.columns.values())):
                raise garbled[0]
            yield rows
    except InputError as error:
        # The encoding may be the real cause of another error, such as a missing column.
        if garbled and error is not garbled[0] and not isinstance(error, WrongEncodingError):
            error.add_note(str(garbled[0]))
        raise


def open_records(
    part: Part, options: RecordOptions, partitions: Mapping[str, str], stack: ExitStack
) -> RecordFile | None:
    """Open a table for reading its whole records until `stack` is closed. None if it is blank.

    `partitions` has the values of columns that only the file's folders name.
    """
    head = part.stream.peek()
    if is_columnar(head):
        return RecordFile(part.name, *columnar_records(part, options, partitions, stack))
    format_options, notify = options.format_options, options.notify
    encodings: list[str] = []
    chunks = utf8_chunks(part, format_options.encoding, notify, encodings.append)
    window = TextWindow(part.name, chunks, keep_head=True)
    _skip_blank_start(window, format_options)
    is_json = bool(window.data) and _is_json(window, format_options)
    records = json_records(window, options.fields) if is_json else csv_records(window, options)
    for column in partitions:
        notify(f"the output lacks {column!r}, which only folders name")
    return records and RecordFile(
        part.name, *records, head.startswith(_BYTE_ORDER_MARKS), encodings
    )


def _skip_blank_start(window: TextWindow, options: FormatOptions) -> None:
    """Read until there is something to tell the format by. Lines to be skipped have to stay."""
    while window.extend() and not window.data.strip() and not options.skip_lines:
        window.consume(len(window.whole_lines()))


def _is_json(window: TextWindow, options: FormatOptions) -> bool:
    if options.input_format is not None:
        return options.input_format == "json"
    if starts_like_json(window.data):
        return True
    # The name counts only if the first line is broken and a later one is JSON.
    suffixes = PurePath(window.name.lower()).suffixes[-2:]
    is_named_json = not _JSON_SUFFIXES.isdisjoint(suffixes) and ".csv" not in suffixes
    return is_named_json and any(map(starts_like_json, window.data[:65_536].splitlines()[1:]))


def _is_ascii(column: pa.Array) -> bool:
    return not pa.types.is_string(column.type) or value_bytes(column).isascii()


def _reread_weights(part: Part, fields: Fields, options: FormatOptions) -> Iterator[pa.Array]:
    """Yield all of a file's weights that are text, to find its decimal mark. A pipe yields none."""
    if part.reopen is None:
        return
    again = Part(part.name, part.reopen(), part.reopen)
    for rows in table_rows(again, fields, options, silently, lists=True):
        weights = rows.columns.get("weight")
        if weights is not None and pa.types.is_string(weights.type):
            yield weights


def _reread_lines(part: Part, options: FormatOptions) -> Iterator[bytes]:
    """Yield a file from its start, in blocks of whole lines. A pipe yields none."""
    if part.reopen is None:
        return
    again = Part(part.name, part.reopen(), part.reopen)
    chunks = utf8_chunks(again, options.encoding, silently, garbled=lambda _: None)
    window = TextWindow(part.name, unescape_rejects(chunks, options.delimiter))
    while window.extend():
        yield (lines := window.whole_lines())
        window.consume(len(lines))
