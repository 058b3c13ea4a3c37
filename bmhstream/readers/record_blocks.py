"""Whole records, as `dedup` has to write them again, beside their texts and keys."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from bmhstream.columns.arrow_buffers import binary_array
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import find_columns
from bmhstream.readers.options import Fields, FormatOptions, Notify

# The records of a text format are their bytes, in UTF-8.
WRITTEN_RECORDS = pa.schema([("record", pa.binary())])


class RecordOptions(NamedTuple):
    fields: Fields
    form: FormatOptions
    notify: Notify
    # A reference set need not have the corpus's key column.
    needs_key: bool = True

    def columns(self, names: Sequence[str], place: str) -> dict[str, int]:
        try:
            return find_columns(self.fields, names, place)
        except InputError:
            if self.needs_key:
                raise
            return find_columns(self.fields._replace(key=None), names, place)


class FileFormat(NamedTuple):
    """What it takes to write a file like the one that was read."""

    name: str
    schema: pa.Schema = WRITTEN_RECORDS
    # The files of one output must agree in this, which is worded for a message.
    columns: str = ""
    head: bytes = b""
    separator: bytes = b""
    tail: bytes = b""
    # What stands between the cells of CSV, if it has several columns.
    delimiter: str | None = None
    # What escapes a quote in CSV, if the start of the file shows it.
    escape: str | None = None
    parquet_options: dict[str, Any] | None = None


class RecordBlock(NamedTuple):
    records: pa.RecordBatch
    texts: pa.Array
    # None where a record has no key.
    keys: Sequence[Any]
    # JSON has no header: the roles that no record of the block has, with what to say of that.
    absent: dict[str, str] | None = None


# The format is None for a file with nothing in it. Any thread may finish a block.
Records = tuple[FileFormat | None, Iterator[Callable[[], RecordBlock]]]


def written_records(records: Sequence[bytes]) -> pa.RecordBatch:
    return pa.record_batch([binary_array(records)], WRITTEN_RECORDS)
