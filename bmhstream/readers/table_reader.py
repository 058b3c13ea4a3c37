"""A table to rows and to events, whatever its format."""

from collections.abc import Iterator
from pathlib import PurePath

import pyarrow as pa

from bmhstream.columns.arrow_buffers import value_bytes
from bmhstream.errors import InputError
from bmhstream.readers.bad_rows import unescape_rejects
from bmhstream.readers.columnar_reader import columnar_rows, is_columnar
from bmhstream.readers.csv_reader import csv_rows
from bmhstream.readers.data_warnings import DataWarnings
from bmhstream.readers.events import Events, Rows
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.json_reader import json_file_rows, starts_like_json
from bmhstream.readers.number_parsing import NumberReader
from bmhstream.readers.options import Fields, FormatOptions, Notify, silently
from bmhstream.readers.sources import Part
from bmhstream.readers.table_folders import partitions_by_role
from bmhstream.readers.text_encodings import utf8_chunks
from bmhstream.readers.text_window import TextWindow
from bmhstream.readers.validation import validate_rows

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


def table_events(
    part: Part,
    fields: Fields,
    form: FormatOptions,
    notify: Notify,
    data_warnings: DataWarnings,
    future: FutureTimeFilter | None = None,
) -> Iterator[Events]:
    numbers, watch = None, data_warnings.watch(part.name, form)
    for rows in table_rows(part, fields, form, notify, lists=True):
        numbers = numbers or NumberReader(
            form.decimal,
            point_is_usual=rows.point_is_usual,
            survey=lambda: _written_weights(part, fields, form),
        )
        events = validate_rows(rows, fields, numbers, form.null, future, notify)
        watch.look(rows, events, numbers.currency)
        yield events


def _written_weights(part: Part, fields: Fields, form: FormatOptions) -> Iterator[pa.Array]:
    if part.reopen is None:
        return
    again = part._replace(stream=part.reopen())
    for rows in table_rows(again, fields, form, silently, lists=True):
        weights = rows.columns.get("weight")
        if weights is not None and pa.types.is_string(weights.type):
            yield weights


def table_rows(
    part: Part, fields: Fields, form: FormatOptions, notify: Notify, *, lists: bool = False
) -> Iterator[Rows]:
    """The chosen columns of a table in any format, before their values are judged.

    With `lists`, a record may hold several elements.
    """
    if is_columnar(part.stream.peek()):
        yield from columnar_rows(part, fields, notify, lists)
        return
    # An unknown encoding does no harm while the cells in use are ASCII.
    garbled: list[InputError] = []
    window = _window(part, form, notify, garbled)
    while window.extend() and not window.data.strip() and not form.skip_lines:
        window.consume(len(window.whole_lines()))
    partitions = partitions_by_role(part.name, fields)
    holds_json = is_json(window, form)
    window.transform(
        lambda chunks: unescape_rejects(
            chunks,
            form.delimiter,
            is_json=holds_json,
            notify=lambda message: notify(f"{part.name}: {message}"),
        )
    )
    if holds_json:
        blocks = json_file_rows(window, fields, notify, partitions, lists)
    else:
        blocks = csv_rows(window, fields, form, notify, partitions, lambda: _lines(part, form))
    try:
        for rows in blocks:
            if garbled and not all(map(_is_ascii, rows.columns.values())):
                raise garbled[0]
            yield rows
    except InputError as error:
        if garbled and "--encoding cp1252" not in str(error):
            error.add_note(str(garbled[0]))
        raise


def _window(
    part: Part, form: FormatOptions, notify: Notify, garbled: list[InputError]
) -> TextWindow:
    chunks = utf8_chunks(part, form.encoding, notify, garbled=garbled.append)
    return TextWindow(part.name, chunks)


def _lines(part: Part, form: FormatOptions) -> Iterator[bytes]:
    """The file from its start, in blocks of whole lines. A pipe gives none."""
    if part.reopen is None:
        return
    window = _window(part._replace(stream=part.reopen()), form, silently, [])
    window.transform(lambda chunks: unescape_rejects(chunks, form.delimiter))
    while window.extend():
        yield (lines := window.whole_lines())
        window.consume(len(lines))


def _is_ascii(column: pa.Array) -> bool:
    return not pa.types.is_string(column.type) or value_bytes(column).isascii()


def is_json(window: TextWindow, form: FormatOptions) -> bool:
    if form.input_format is not None:
        return form.input_format == "json"
    suffixes = PurePath(window.name.lower()).suffixes[-2:]
    named_so = _JSON_SUFFIXES.intersection(suffixes) and ".csv" not in suffixes
    # The name counts only where the first line is broken and later ones are JSON.
    later_lines = window.data[:65_536].splitlines()[1:]
    return starts_like_json(window.data) or bool(
        named_so and any(map(starts_like_json, later_lines))
    )
