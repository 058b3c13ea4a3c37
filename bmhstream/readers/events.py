"""The data that the readers pass on, and the limits on an input's size.

A format's reader yields blocks of `Rows`. Validation turns each block into `Events`, which also
list the rows that were bad. A column's role is "key", "element", "weight" or "time".
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import number_array, repeated_text, to_numpy

# These limits keep any one file from using unbounded memory or time.
MAX_LINE_BYTES = 16 << 20
MAX_ELEMENT_BYTES = 1 << 20
MAX_COLUMNS = 20_000
MAX_JSON_DEPTH = 200
# A CSV header must be among this many lines at the top of its file.
MAX_TITLE_LINES = 100
# How much text is parsed at a time.
BLOCK_BYTES = 1 << 20
# If more of a block's records than this are unfit for pyarrow, Python parses all of them.
MAX_IRREGULAR_SHARE = 0.5

_MAX_QUOTED_CHARACTERS = 80

# Maps the index of each bad row in a block to the reason why it is bad.
RowErrors = dict[int, str]


class Origin(NamedTuple):
    """Where a row came from (such as "orders.csv, line 7"), and its text there."""

    place: str
    text: str
    # The line that names the row's columns, if there is one.
    header: str = ""


class Rows(NamedTuple):
    """A block of rows as a format's reader found them, before their values are validated."""

    # The columns by role. There is no key column if one key was given for the whole input.
    columns: dict[str, pa.Array]
    # The rows that the reader could not parse. Their cells in `columns` are arbitrary.
    errors: RowErrors
    # Looks up a row by index. It may be slow, as it is called only for bad rows, and it must be
    # called before the next block is read.
    origin: Callable[[int], Origin]
    # False if the format suggests a country that writes 1.234 for 1234.
    point_is_usual: bool = True
    is_csv: bool = False
    # If rows hold lists, the columns have an entry for each item, and this is each entry's row.
    owners: NDArray[np.intp] | None = None
    # If the weights are partly text and partly numbers: the numbers, with NaN for each text. The
    # column then has the text "1" in place of each number.
    number_weights: Floats | None = None

    def row_of(self, entry: int) -> int:
        """Return the index of the row that an entry of the columns belongs to."""
        return entry if self.owners is None else int(self.owners[entry])


class BadRow(NamedTuple):
    origin: Origin
    reason: str
    # How many events of the same block came before this row.
    events_before: int

    def __str__(self) -> str:
        place, text, _ = self.origin
        message = f"{place}: {self.reason}"
        return message if text in ("", place) else f"{message} in {quote_value(text)}"


class Events(NamedTuple):
    """A block of valid events for `batch.update(keys, ids, weights)`, and the rows left out."""

    # Either as `dictionary_keys` returns them, or int64, which is far cheaper to sort and look up.
    keys: pa.Array
    ids: Ids
    weights: Floats
    bad_rows: Sequence[BadRow] = ()
    # In milliseconds since the Unix epoch, if the input has times.
    times: Integers | None = None

    @classmethod
    def for_key(cls, key: str, ids: Ids, weights: Floats) -> "Events":
        """Build events that all have the same key."""
        return cls(repeated_text(key, len(ids)), ids, weights)

    @classmethod
    def empty(cls) -> "Events":
        return cls.for_key("none", np.empty(0, np.uint64), np.empty(0))

    @property
    def size(self) -> int:
        return len(self.ids)

    def part(self, start: int, stop: int) -> "Events":
        """Return a slice of the events, without any bad rows."""
        span = slice(start, stop)
        times = None if self.times is None else self.times[span]
        return Events(self.keys[span], self.ids[span], self.weights[span], (), times)

    def take(self, indexes: NDArray[np.intp]) -> "Events":
        """Return the events at these indexes, without any bad rows."""
        keys = self.keys.take(number_array(indexes))
        times = None if self.times is None else self.times[indexes]
        return Events(keys, self.ids[indexes], self.weights[indexes], (), times)

    def key_ids(self) -> Ids:
        """Hash each event's key to the id that it would have as an element."""
        if self.keys.type == pa.int64():
            return element_ids(self.keys)
        return element_ids(self.keys.dictionary).take(to_numpy(self.keys.indices))

    def distinct_key_ids(self) -> Ids:
        if self.keys.type == pa.int64():
            return element_ids(self.keys.unique())
        used = np.flatnonzero(np.bincount(to_numpy(self.keys.indices)))
        return element_ids(self.keys.dictionary)[used]


def dictionary_keys(keys: pa.Array) -> pa.DictionaryArray:
    """Convert keys to a dictionary array of strings with int32 indices."""
    return keys.dictionary_encode().cast(pa.dictionary(pa.int32(), pa.string()))


def interleave(first: pa.Array, second: pa.Array, is_first: NDArray[np.bool_]) -> pa.Array:
    """Merge two arrays in their order, with the values of `first` where the mask is true."""
    indexes = np.empty(len(is_first), np.intp)
    indexes[is_first] = np.arange(len(first))
    indexes[~is_first] = np.arange(len(first), len(is_first))
    return pa.concat_arrays([first, second]).take(number_array(indexes))


def quote_value(text: str) -> str:
    """Quote a value for a message, and shorten it if it is long."""
    ellipsis = "..." if len(text) > _MAX_QUOTED_CHARACTERS else ""
    return repr(text[:_MAX_QUOTED_CHARACTERS]) + ellipsis
