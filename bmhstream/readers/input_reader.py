"""Read an input as blocks of events. This is the entry point of the readers.

An input is a table of events, a table with a document in each record, or one document.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bmhstream.columns import checked_key
from bmhstream.errors import InputError
from bmhstream.params import Params
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.columnar_reader import is_columnar
from bmhstream.readers.compression import COMPRESSION_SUFFIXES
from bmhstream.readers.data_warnings import DataWarnings, GridLosses
from bmhstream.readers.documents import DocumentBlock, validate_documents, word_events
from bmhstream.readers.events import BadRow, Events, Origin
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.options import Fields, FormatOptions, Notify, require_agreement
from bmhstream.readers.sources import Part, Source, input_paths, open_source, source_parts
from bmhstream.readers.table_reader import table_events, table_rows
from bmhstream.readers.text_encodings import BinaryFileError, utf8_chunks
from bmhstream.readers.text_window import TextWindow
from bmhstream.sketch import StreamingSketch
from bmhstream.text import Tokenizer, lacks_spaces

_TABLE_SUFFIXES = tuple(
    table + compression
    for table in (".csv", ".tsv", ".jsonl", ".ndjson")
    for compression in ("", *COMPRESSION_SUFFIXES)
)
_JSON_RECORDS = re.compile(rb'\s*(\[\s*\{\s*"|\{\s*"[^\n]*\}\s*\n\{\s*")')
_SAMPLE_BYTES = 1 << 16


class InputReader:
    """Reads the inputs of one run. Advice that holds for all of them is given only once."""

    def __init__(self, fields: Fields, options: FormatOptions, notify: Notify) -> None:
        self.fields, self.options, self._notify = fields, options, notify
        self.tokenizer = tokenizer_of(options)
        self.data_warnings = DataWarnings()
        self._warned_of_records = self._warned_of_unspaced = False

    def parts(self, source: Source, name: str) -> Iterator[tuple[Part, str]]:
        """Yield each file in a source with its name for keys, which starts with `name`."""
        for part in source_parts(source, self._notify, as_text=self.options.text):
            yield part, name + part.name.removeprefix(source.name)

    def blocks(
        self, source: Source, name: str, future: FutureTimeFilter | None = None
    ) -> Iterator[Events]:
        """Yield a source's events. With `--text-column`, each block is a `DocumentBlock`."""
        options, notify = self.options, self._notify
        future = future or FutureTimeFilter()
        for part, part_name in self.parts(source, name):
            fields, key = self.fields, self.fields.as_key or ""
            if fields.names_keys(options):
                key = document_key(part_name)
            if fields.key_from_name:
                fields = replace(fields, as_key=key, key_from_name=False)
            if options.text:
                yield self._whole_text(part, key)
            elif fields.text_column is None:
                yield from table_events(part, fields, options, notify, self.data_warnings, future)
            else:
                rows = table_rows(part, fields, options, notify)
                for documents in validate_documents(
                    rows, key, fields, options.null, self.tokenizer, future, notify
                ):
                    self.warn_if_unspaced(documents.texts)
                    yield documents

    def warn_if_records(self, name: str, head: bytes) -> None:
        """Warn if a file that is read as one document looks like a table of records."""
        if self._warned_of_records:
            return
        if name.lower().endswith(_TABLE_SUFFIXES) or _JSON_RECORDS.match(head):
            self._warned_of_records = True
            self._notify(
                f"{name} seems to hold records, but --text makes one document of a whole file; "
                "for a document a record, use --text-column COL in its place"
            )

    def warn_if_unspaced(self, texts: Any) -> None:
        """Warn if texts that are split into words are in a script without spaces."""
        if not (self._warned_of_unspaced or self.tokenizer.characters) and lacks_spaces(texts):
            self._warned_of_unspaced = True
            self._notify(
                "some text is in a script without spaces, where a whole phrase counts as one word; "
                "a store made with --characters 3 finds such texts alike"
            )

    def _whole_text(self, part: Part, key: str) -> Events:
        """Read a file as one document. A text that cannot be read is one bad row."""
        if is_columnar(part.stream.peek()):
            self._notify(
                f"{part.name}: left out, as it is not text; --text-column COL reads its records"
            )
            return Events.empty()
        try:
            chunks = utf8_chunks(part, self.options.encoding, self._notify)
            window = TextWindow(part.name, self._with_warnings(part.name, chunks))
            return word_events(window, key, self.tokenizer)
        except BinaryFileError:
            self._notify(f"{part.name}: left out, as it is not text")
            return Events.empty()
        except InputError as error:
            # A bad row's message starts with the file's name already.
            reason = str(error).removeprefix(part.name).lstrip(",: ")
            bad_row = BadRow(Origin(part.name, part.name), reason, 0)
            return Events.empty()._replace(bad_rows=[bad_row])

    def _with_warnings(self, name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Pass the chunks on, after giving any warnings that the first one calls for."""
        if head := next(filter(None, chunks), b""):
            self.warn_if_records(name, head)
            self.warn_if_unspaced([head[:_SAMPLE_BYTES].decode(errors="ignore")])
            yield head
            yield from chunks


def tokenizer_of(options: FormatOptions) -> Tokenizer:
    return Tokenizer(options.shingle or 1, options.characters, bool(options.fold))


def document_key(name: str) -> str:
    """Return the key that is named after a file."""
    try:
        return checked_key(os.path.normpath(name))
    except ValueError as error:
        raise InputError(
            f"{name}: its name cannot be a key ({error}); give one with --as"
        ) from None


def sketch_of_file(
    path: str,
    params: Params,
    fields: Fields,
    options: FormatOptions,
    policy: BadRowPolicy,
    notify: Notify,
) -> StreamingSketch:
    """Return the sketch that `ingest --as` would store for this file, folder or pipe."""
    require_agreement(fields, options)
    reader = InputReader(replace(fields, as_key="bag"), options, notify)
    sketch = StreamingSketch(**params._asdict())
    losses = GridLosses(params)
    count = 0
    for name in input_paths([path], notify, as_text=options.text):
        with open_source(name) as source:
            source.start_last_pass()
            for block in reader.blocks(source, name):
                policy.handle(block.bad_rows)
                events = block.shingles() if isinstance(block, DocumentBlock) else block
                losses.count(events.weights)
                sketch.update(events.ids, events.weights)
                count += events.size
    policy.save()
    reader.data_warnings.report(notify)
    if not count:
        raise InputError(f"{path} holds no events")
    if policy.skipped:
        notify(f"bad rows skipped: {policy.skipped:,}")
    if message := losses.message():
        notify(message)
    return sketch
