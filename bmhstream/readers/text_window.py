"""A sliding buffer over a stream of UTF-8, which the readers of text formats parse from."""

import codecs
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.errors import InputError
from bmhstream.readers.events import MAX_LINE_BYTES
from bmhstream.readers.text_encodings import DecodingError

# Parts of messages about a line or record that is too long.
LINE_LIMIT = f"the limit of {MAX_LINE_BYTES >> 20} MiB"
JSON_LINES_ADVICE = "if it is a whole table of JSON, save that with an object a line"


class WrongEncodingError(InputError):
    """A line cannot be decoded. The message already has advice on the encoding."""


class TextWindow:
    """The part of a text that has been read but not parsed yet.

    `extend` appends the next chunk to `data`, and `consume` drops what has been parsed. The window
    counts lines for messages, and refuses a line that is too long.
    """

    def __init__(self, name: str, chunks: Iterator[bytes], *, keep_head: bool = False) -> None:
        """With `keep_head`, consumed bytes are kept until `take_head` is called."""
        self.name = name
        self.data = b""
        # The number of the line in which `data` starts.
        self.line = 1
        self.at_end = False
        self._chunks = chunks
        self._head = b"" if keep_head else None

    def place(self, offset: int = 0) -> str:
        """Return the file's name and the line of an offset in `data`, to start a message."""
        return self.place_of_line(self.line + count_line_ends(self.data[:offset]))

    def place_of_line(self, line: int) -> str:
        return f"{self.name}, line {line}"

    def extend(self) -> bool:
        """Read the next chunk, and return whether there is anything new to parse.

        The call that meets the end of the input sets `at_end` and still returns True, because a
        last line without a line end can be parsed only then.
        """
        if self.at_end:
            return False
        try:
            chunk = next(self._chunks, None)
        except DecodingError as error:
            raise WrongEncodingError(f"{self.place(len(self.data))}: {error.args[0]}") from None
        self.at_end = chunk is None
        self.data += chunk or b""
        # Where files were concatenated, each may have brought a byte-order mark.
        if b"\xef" in self.data:
            self.data = self.data.replace(b"\n" + codecs.BOM_UTF8, b"\n")
        return True

    def consume(self, count: int) -> None:
        """Drop the first `count` bytes of `data`."""
        consumed, self.data = self.data[:count], self.data[count:]
        self.line += count_line_ends(consumed)
        if self._head is not None:
            self._head += consumed
        if count:
            self.data = self.data.removeprefix(codecs.BOM_UTF8)

    def take_head(self) -> bytes:
        """Return all that has been consumed so far, and keep no more from now on."""
        head, self._head = self._head, None
        return head or b""

    def transform(self, change: Callable[[Iterator[bytes]], Iterator[bytes]]) -> None:
        """Pass the data, and all chunks that are still to be read, through `change`."""
        self._chunks = change(chain([self.data], self._chunks))
        self.data, self.at_end = b"", False
        while self.extend() and not self.data:
            pass

    def whole_lines(self) -> bytes:
        """Return the data up to its last line end, or all of it at the end of the input."""
        data = self.data
        if len(data) > MAX_LINE_BYTES:
            self._check_line_lengths()
        if self.at_end:
            return data
        # A carriage return at the very end may be the first half of a line end.
        feed = data.rfind(b"\n")
        return data[: max(feed, data.rfind(b"\r", feed + 1, -1)) + 1]

    def _check_line_lengths(self) -> None:
        start = 0
        while len(self.data) - start > MAX_LINE_BYTES:
            stop = start + MAX_LINE_BYTES + 1
            end = max(self.data.rfind(b"\n", start, stop), self.data.rfind(b"\r", start, stop))
            if end < 0:
                hint = f"; {JSON_LINES_ADVICE}" if self.data.startswith(b"{", start) else ""
                raise InputError(f"{self.place(start)}: the line is longer than {LINE_LIMIT}{hint}")
            start = end + 1


def count_line_ends(data: bytes) -> int:
    lone_returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    # numpy is several times as fast as bytes.count.
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + lone_returns


def line_ends(data: bytes) -> NDArray[np.intp]:
    """Return the offset after each line end."""
    codes = np.frombuffer(data, np.uint8)
    is_end = codes == ord("\n")
    if b"\r" in data:
        is_end |= (codes == ord("\r")) & ~np.append(is_end[1:], False)
    return np.flatnonzero(is_end) + 1


def decoded(data: bytes) -> str:
    """Decode UTF-8. Invalid bytes become surrogates, which `encoded` turns back into them."""
    return data.decode(errors="surrogateescape")


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def is_valid_utf8(column: pa.Array) -> bool:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True
