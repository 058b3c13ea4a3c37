"""Files of any format to blocks of whole records."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from bmhstream.deduplication.columnar_blocks import columnar_blocks
from bmhstream.deduplication.csv_blocks import RecordingWindow, csv_blocks
from bmhstream.deduplication.json_blocks import json_blocks
from bmhstream.errors import InputError
from bmhstream.readers.columnar_reader import is_columnar
from bmhstream.readers.record_blocks import FileFormat, RecordBlock, RecordOptions, Records
from bmhstream.readers.sources import Part, open_source, source_parts
from bmhstream.readers.table_folders import delta_file, partition_values
from bmhstream.readers.table_reader import is_json
from bmhstream.readers.text_encodings import utf8_chunks
from bmhstream.tasks import map_ahead

_BYTE_ORDER_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")
# A field that none of this many records has is taken to be misspelt.
_RECORDS_TO_FIND_A_FIELD = 100_000


@dataclass
class RecordFile:
    name: str
    format: FileFormat
    has_byte_order_mark: bool
    # Settled only once the file is read.
    encodings: list[str]
    count: int = 0


class RecordReader:
    def __init__(
        self, request: RecordOptions, threads: int, on_bytes: Callable[[int], None]
    ) -> None:
        self.files: list[RecordFile] = []
        self._request, self._threads, self._on_bytes = request, threads, on_bytes

    def blocks(self, paths: Iterable[str], folders: Iterable[str]) -> Iterator[RecordBlock]:
        """`folders` are those that the user named. Folders within them may name partitions."""
        starts = [os.path.join(folder, "") for folder in folders]
        for path in paths:
            inner = next((path.removeprefix(s) for s in starts if path.startswith(s)), "")
            partitions = _partitions(path, inner)
            with open_source(path) as source:
                reported = 0
                for part in source_parts(source, self._request.notify):
                    for block in self._blocks_of(part, partitions):
                        yield block
                        self._on_bytes(source.bytes_read - reported)
                        reported = source.bytes_read

    def _blocks_of(self, part: Part, partitions: dict[str, str]) -> Iterator[RecordBlock]:
        is_marked, encodings = part.stream.peek().startswith(_BYTE_ORDER_MARKS), ["utf-8"]
        with ExitStack() as stack:
            if is_columnar(part.stream.peek()):
                file_format, unfinished = columnar_blocks(part, self._request, partitions, stack)
            else:
                file_format, unfinished = self._text_records(part, encodings.append)
                for column in partitions:
                    self._request.notify(f"the output lacks {column!r}, which only folders name")
            if file_format is None:
                return
            file = RecordFile(part.name, file_format, is_marked, encodings)
            self.files.append(file)
            absent: dict[str, str] = {}
            for block in map_ahead(lambda finish: finish(), unfinished, self._threads):
                if not len(block.records):
                    continue
                lacking = block.absent or {}
                absent = {r: absent[r] for r in absent if r in lacking} if file.count else lacking
                file.count += len(block.records)
                if file.count > _RECORDS_TO_FIND_A_FIELD:
                    self._require_fields(part, absent)
                yield block
            self._require_fields(part, absent)

    def _require_fields(self, part: Part, absent: dict[str, str]) -> None:
        for role, complaint in absent.items():
            if role != "key" or self._request.needs_key:
                raise InputError(f"{part.name}: {complaint}")

    def _text_records(self, part: Part, transcoding: Callable[[str], None]) -> Records:
        form, notify = self._request.form, self._request.notify
        window = RecordingWindow(part.name, utf8_chunks(part, form.encoding, notify, transcoding))
        while window.extend() and not window.data.strip():
            window.consume(0 if form.skip_lines else len(window.whole_lines()))
        if not window.data.strip():
            return None, iter(())
        if is_json(window, form):
            window.passed = None
            return json_blocks(window, self._request)
        return csv_blocks(window, self._request)


def _partitions(path: str, inner: str) -> dict[str, str]:
    """The columns to add to a file's own. `inner` is its path within the folder that was named."""
    partitions = partition_values(inner)
    if logged := delta_file(path):
        named_by_user = partition_values(path).keys() - partitions.keys()
        for column, value in logged.partition_values.items():
            if column not in named_by_user:
                partitions[column] = value
    return partitions
