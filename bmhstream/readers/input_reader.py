"""A source to events, be it a table of events, a table of documents, or one document."""

import os
import re
from collections.abc import Iterator
from typing import Any

from bmhstream.columns import checked_key
from bmhstream.errors import InputError
from bmhstream.params import Params
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.columnar_reader import is_columnar
from bmhstream.readers.data_warnings import DataWarnings, GridLosses
from bmhstream.readers.documents import DocumentBlock, documents_in, word_events
from bmhstream.readers.events import BadRow, Events, Origin
from bmhstream.readers.future_times import FutureTimeFilter, JumpLimit
from bmhstream.readers.options import Fields, FormatOptions, Notify, require_agreement
from bmhstream.readers.sources import (
    Part,
    PipeSource,
    Source,
    input_paths,
    open_source,
    source_parts,
)
from bmhstream.readers.table_reader import table_events, table_rows
from bmhstream.readers.text_encodings import BinaryFileError, utf8_chunks
from bmhstream.readers.text_window import TextWindow
from bmhstream.sketch import StreamingSketch
from bmhstream.text import Tokenizer, lacks_spaces

_TABLE_NAME = re.compile(r"\.(csv|tsv|jsonl|ndjson)(\.(gz|zst|bz2|xz))?$", re.IGNORECASE)
_JSON_RECORDS = re.compile(rb'\s*(\[\s*\{\s*"|\{\s*"[^\n]*\}\s*\n\{\s*")')
_SAMPLE_BYTES = 1 << 16


def tokenizer_of(form: FormatOptions) -> Tokenizer:
    return Tokenizer(form.shingle or 1, form.characters, bool(form.fold))


def document_key(name: str) -> str:
    """The key that is named after a file."""
    try:
        return checked_key(os.path.normpath(name))
    except ValueError as error:
        raise InputError(
            f"{name}: its name cannot be a key ({error}); give one with --as"
        ) from None


class InputReader:
    """Reads the inputs of one run. Advice that holds for them all is given once."""

    def __init__(self, fields: Fields, form: FormatOptions, notify: Notify) -> None:
        self.fields, self.form, self.cut, self._notify = fields, form, tokenizer_of(form), notify
        self.data_warnings = DataWarnings()
        self.jump_limit: JumpLimit | None = None
        self._has_met_records = False
        self._has_met_unspaced = self.cut.characters is not None

    def parts(self, source: Source, name: str) -> Iterator[tuple[Part, str]]:
        """Each with its name for keys, which is `name` in place of the source's own."""
        for part in source_parts(source, self._notify, as_text=self.form.text):
            yield part, name + part.name.removeprefix(source.name)

    def blocks(
        self, source: Source, name: str, future: FutureTimeFilter | None = None
    ) -> Iterator[Events]:
        future = future or FutureTimeFilter()
        future.jump_limit = self.jump_limit
        for part, part_name in self.parts(source, name):
            fields, key = self.fields, self.fields.as_key or ""
            if fields.names_keys(self.form):
                key = document_key(part_name)
            if fields.key_from_name:
                fields = fields._replace(as_key=key, key_from_name=False)
            if self.form.text:
                yield self._prose(part, key)
            elif fields.text_column is None:
                yield from table_events(
                    part, fields, self.form, self._notify, self.data_warnings, future
                )
            else:
                rows = table_rows(part, fields, self.form, self._notify)
                for documents in documents_in(
                    rows, key, fields, self.form.null, self.cut, future, self._notify
                ):
                    self.warn_if_unspaced(documents.texts)
                    yield documents

    def warn_if_records(self, name: str, head: bytes) -> None:
        if not self._has_met_records and (_TABLE_NAME.search(name) or _JSON_RECORDS.match(head)):
            self._has_met_records = True
            self._notify(
                f"{name} seems to hold records, but --text makes one document of a whole file; "
                "for a document a record, use --text-column COL in its place"
            )

    def warn_if_unspaced(self, texts: Any) -> None:
        if not self._has_met_unspaced and lacks_spaces(texts):
            self._has_met_unspaced = True
            self._notify(
                "some text is in a script without spaces, where a whole phrase counts as one word; "
                "a store made with --characters 3 finds such texts alike"
            )

    def _prose(self, part: Part, key: str) -> Events:
        """A text that cannot be read is one bad row."""
        if is_columnar(part.stream.peek()):
            self._notify(
                f"{part.name}: left out, as it is not text; --text-column COL reads its records"
            )
            return Events.empty()
        try:
            chunks = utf8_chunks(part, self.form.encoding, self._notify)
            return word_events(TextWindow(part.name, self._watched(part, chunks)), key, self.cut)
        except BinaryFileError:
            self._notify(f"{part.name}: left out, as it is not text")
            return Events.empty()
        except InputError as error:
            reason = str(error).removeprefix(part.name).lstrip(",: ")
            bad_row = BadRow(Origin(part.name, part.name), reason, 0)
            return Events.empty()._replace(bad_rows=[bad_row])

    def _watched(self, part: Part, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for head in filter(None, chunks):
            self.warn_if_records(part.name, head)
            self.warn_if_unspaced([head[:_SAMPLE_BYTES].decode(errors="ignore")])
            yield head
            yield from chunks


# Read a file as one bag, to search with.


def sketch_of_file(
    path: str,
    params: Params,
    fields: Fields,
    form: FormatOptions,
    policy: BadRowPolicy,
    notify: Notify,
) -> StreamingSketch:
    """The sketch that `ingest --as` would store for this file, folder or pipe."""
    require_agreement(fields, form)
    reader = InputReader(fields._replace(as_key="bag"), form, notify)
    policy.delimiter = form.delimiter
    sketch = StreamingSketch(**params._asdict())
    losses = GridLosses(params)
    count = 0
    for name in input_paths([path], notify, as_text=form.text):
        with open_source(name) as source:
            if isinstance(source, PipeSource):
                source.recording = False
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
