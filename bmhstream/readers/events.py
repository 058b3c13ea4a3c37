"""Bounds on input, so that no file can make memory or time run away."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import number_array, repeated_text, to_numpy

MAX_LINE_BYTES = 16 << 20
MAX_ELEMENT_BYTES = 1 << 20
MAX_COLUMNS = 20_000
MAX_JSON_DEPTH = 200
# The header has to be among this many lines at the top.
MAX_TITLE_LINES = 100
# How much text is parsed at a time.
BLOCK_BYTES = 1 << 20


# The shapes that input takes on its way to a store.


# Why each faulty row of a block is no event, by its index.
RowErrors = dict[int, str]

_LONGEST_SHOWN = 80


class Origin(NamedTuple):
    """Where a row came from, and how it stood there."""

    place: str
    text: str
    # The line that names the row's columns, if it has one.
    header: str = ""


class Rows(NamedTuple):
    """A block of rows as a format's reader found them. A row in `errors` holds any value."""

    # A column a role: "key" unless one key is given for all, "element", maybe "weight" and "time".
    columns: dict[str, pa.Array]
    errors: RowErrors
    # Called only for bad rows, and before the next block is read, so it may be slow.
    origin: Callable[[int], Origin]
    # False where the input's form suggests a country that writes 1.234 for 1234.
    point_is_usual: bool = True
    is_csv: bool = False
    # Where rows hold lists, the columns have an entry an item, and this is each item's row.
    owners: NDArray[np.intp] | None = None

    def row_of(self, entry: int) -> int:
        return entry if self.owners is None else int(self.owners[entry])


class BadRow(NamedTuple):
    origin: Origin
    reason: str
    # How many events of its block came before it.
    events_before: int

    def __str__(self) -> str:
        place, text, _ = self.origin
        return f"{place}: {self.reason}" + (
            "" if text in ("", place) else f" in {quote_value(text)}"
        )


class Events(NamedTuple):
    """Valid events, ready for `batch.update(keys, ids, weights)`, and the rows that were not."""

    # As `dictionary_keys` gives them, or plain int64, which is far cheaper to sort and look up.
    keys: pa.Array
    ids: NDArray[np.uint64]
    weights: NDArray[np.float64]
    bad_rows: Sequence[BadRow] = ()
    # In milliseconds since the Unix epoch, if the input has times.
    times: NDArray[np.int64] | None = None

    @classmethod
    def under(cls, key: str, ids: NDArray[np.uint64], weights: NDArray[np.float64]) -> "Events":
        return cls(repeated_text(key, len(ids)), ids, weights)

    @classmethod
    def empty(cls) -> "Events":
        return cls.under("none", np.empty(0, np.uint64), np.empty(0))

    @property
    def size(self) -> int:
        return len(self.ids)

    def part(self, start: int, stop: int) -> "Events":
        """These events alone, without bad rows."""
        span = slice(start, stop)
        return Events(self.keys[span], self.ids[span], self.weights[span], (), self.times_at(span))

    def take(self, indexes: NDArray[np.intp]) -> "Events":
        keys = self.keys.take(number_array(indexes))
        return Events(keys, self.ids[indexes], self.weights[indexes], (), self.times_at(indexes))

    def times_at(self, places: slice | NDArray[np.intp]) -> NDArray[np.int64] | None:
        return None if self.times is None else self.times[places]

    def key_ids(self) -> NDArray[np.uint64]:
        """Each event's key, as the id that it would have as an element."""
        if self.keys.type == pa.int64():
            return element_ids(self.keys)
        return element_ids(self.keys.dictionary).take(to_numpy(self.keys.indices))

    def distinct_key_ids(self) -> NDArray[np.uint64]:
        if self.keys.type == pa.int64():
            return element_ids(self.keys.unique())
        used = np.flatnonzero(np.bincount(to_numpy(self.keys.indices)))
        return element_ids(self.keys.dictionary)[used]


def dictionary_keys(keys: pa.Array) -> pa.DictionaryArray:
    return keys.dictionary_encode().cast(pa.dictionary(pa.int32(), pa.string()))


def quote_value(text: str) -> str:
    """Quote a value for a message, cut short if it is long."""
    return repr(text[:_LONGEST_SHOWN]) + ("..." if len(text) > _LONGEST_SHOWN else "")
