"""A source to events, whatever its format."""

import os
from collections.abc import Iterator
from pathlib import PurePath

import pyarrow as pa

from bmhstream.errors import InputError
from bmhstream.events.columnar import columnar_rows, is_columnar
from bmhstream.events.compression import Part, parts_of
from bmhstream.events.csv_rows import csv_rows
from bmhstream.events.decoding import BinaryFileError, utf8_chunks
from bmhstream.events.json_files import json_file_rows, starts_like_json
from bmhstream.events.lines import TextWindow
from bmhstream.events.numbers import NumberReader
from bmhstream.events.options import Fields, Form, Notify, silently
from bmhstream.events.prose import word_events
from bmhstream.events.rows import BadRow, Events, Origin, Rows
from bmhstream.events.sources import Source
from bmhstream.events.validation import checked_events
from bmhstream.keys import checked_key

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


def read_events(source: Source, fields: Fields, form: Form, notify: Notify) -> Iterator[Events]:
    for part in parts_of(source, notify, prose=form.text):
        if form.text:
            yield _prose_events(part, fields, form, notify)
        else:
            yield from _table_events(part, fields, form, notify)


def document_key(name: str) -> str:
    """The key of a text file is its path as it was given."""
    try:
        return checked_key(os.path.normpath(name))
    except ValueError as error:
        raise InputError(
            f"{name}: its name cannot be a key ({error}); give one with --as"
        ) from None


def _prose_events(part: Part, fields: Fields, form: Form, notify: Notify) -> Events:
    """A text that cannot be read is one bad row."""
    key = fields.as_key or document_key(part.name)
    try:
        window = TextWindow(part.name, utf8_chunks(part, form.encoding, notify))
        return word_events(window, key, form.shingle)
    except BinaryFileError:
        notify(f"{part.name}: left out, as it is not text")
        return Events.none()
    except InputError as error:
        reason = str(error).removeprefix(part.name).lstrip(",: ")
        return Events.none()._replace(bad_rows=[BadRow(Origin(part.name, part.name), reason, 0)])


def _table_events(part: Part, fields: Fields, form: Form, notify: Notify) -> Iterator[Events]:
    numbers = None
    for rows in _rows(part, fields, form, notify):
        numbers = numbers or NumberReader(
            form.decimal,
            point_is_usual=rows.point_is_usual,
            survey=lambda: _written_weights(part, fields, form),
        )
        yield checked_events(rows, fields, numbers)


def _written_weights(part: Part, fields: Fields, form: Form) -> Iterator[pa.Array]:
    if part.reopen is None:
        return
    for rows in _rows(part._replace(stream=part.reopen()), fields, form, silently):
        weights = rows.columns.get("weight")
        if weights is not None and pa.types.is_string(weights.type):
            yield weights


def _rows(part: Part, fields: Fields, form: Form, notify: Notify) -> Iterator[Rows]:
    if is_columnar(part.stream.peek()):
        return columnar_rows(part, fields, notify)
    window = TextWindow(part.name, utf8_chunks(part, form.encoding, notify))
    while window.extend() and not window.data.strip() and not form.skip_lines:
        window.consume(len(window.whole_lines()))
    if _is_json(window, form):
        return json_file_rows(window, fields)
    return csv_rows(window, fields, form, notify)


def _is_json(window: TextWindow, form: Form) -> bool:
    if form.input_format is not None:
        return form.input_format == "json"
    suffixes = PurePath(window.name.lower()).suffixes[-2:]
    named_so = _JSON_SUFFIXES.intersection(suffixes) and ".csv" not in suffixes
    # The name counts only where the first line is broken and later ones are JSON.
    later_lines = window.data[:65_536].splitlines()[1:]
    return starts_like_json(window.data) or bool(
        named_so and any(map(starts_like_json, later_lines))
    )
