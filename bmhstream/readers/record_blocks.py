"""The types with which the readers return whole records, for `dedup` to write out again.

Each format's reader has two outputs. *Rows* hold only the chosen columns, and become events.
*Records* hold a text and a key beside the original: the bytes of a CSV or JSON record, or an Arrow
row with all its columns. A record is copied rather than interpreted, so it needs only a readable
text: a missing text is an empty one, and a key may be anything.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from bmhstream.columns.arrow_buffers import binary_array
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import find_columns
from bmhstream.readers.options import Fields, FormatOptions, Notify

# The names of the formats, as they stand in messages.
CSV = "CSV"
JSON_ARRAY, JSON_OBJECTS, JSON_LINES = "a JSON array", "JSON objects", "JSON Lines"
PARQUET, ARROW_FILE, ARROW_STREAM = "Parquet", "Arrow", "an Arrow stream"

# The originals of a text format are one column of bytes, in UTF-8.
_TEXT_SCHEMA = pa.schema([("record", pa.binary())])


class RecordOptions(NamedTuple):
    """Which text and key to read from each record, and how the files are written."""

    fields: Fields
    format_options: FormatOptions
    notify: Notify
    # If False, a file that lacks the key column is read without keys.
    needs_key: bool = True

    def find_columns(self, names: Sequence[str], place: str) -> dict[str, int]:
        """Return the index in `names` of the text ("element") and of the key, if there is one."""
        try:
            return find_columns(self.fields, names, place)
        except InputError:
            if self.needs_key:
                raise
            return find_columns(replace(self.fields, key=None), names, place)


class FileFormat(NamedTuple):
    """All that is needed to write a file like the one that was read."""

    name: str
    # The schema of the originals.
    schema: pa.Schema = _TEXT_SCHEMA
    # The columns in words. Files can share an output only if this is the same for all.
    columns: str = ""
    # For text formats: the bytes before, between and after the records.
    head: bytes = b""
    separator: bytes = b""
    tail: bytes = b""
    # For CSV: the delimiter if there are several columns, and `Dialect.escape` at the file's start.
    delimiter: str | None = None
    escape: str | None = None
    # For Parquet: the keywords of `ParquetWriter`.
    parquet_options: dict[str, Any] | None = None


class RecordBlock(NamedTuple):
    """Consecutive records of one file."""

    originals: pa.RecordBatch
    texts: pa.Array
    # None where a record has no key. The list may be empty if none has.
    keys: Sequence[Any]
    # The place and cause for each record that cannot be read, by its index. Its text is empty.
    errors: Mapping[int, str] = {}
    # For JSON, which has no header: a message for each role that no record of the block has.
    missing_fields: Mapping[str, str] = {}


# Each call finishes parsing one block, and may be made in any thread.
BlockTasks = Iterator[Callable[[], RecordBlock]]


@dataclass
class RecordFile:
    """A file that is open for reading its records."""

    name: str
    format: FileFormat
    tasks: BlockTasks
    has_byte_order_mark: bool = False
    # The decoder appends the encoding once it finds that the file is not UTF-8.
    other_encodings: list[str] = field(default_factory=list)

    @property
    def encoding(self) -> str:
        """The encoding of a text file, which is certain only after all of it has been read."""
        return self.other_encodings[-1] if self.other_encodings else "utf-8"


def text_originals(records: Sequence[bytes] | pa.Array) -> pa.RecordBatch:
    """Return the bytes of CSV or JSON records as `RecordBlock.originals`."""
    column = records if isinstance(records, pa.Array) else binary_array(records)
    return pa.record_batch([column], _TEXT_SCHEMA)
