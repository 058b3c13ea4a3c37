"""A window on a stream of UTF-8, which knows its line number and keeps to the line limit."""

import codecs
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from bmhstream.errors import InputError
from bmhstream.readers.events import MAX_LINE_BYTES
from bmhstream.readers.text_encodings import DecodingError

LINE_LIMIT = f"the limit of {MAX_LINE_BYTES >> 20} MiB"
ONE_A_LINE = "if it is a whole table of JSON, save that with an object a line"


class TextWindow:
    def __init__(self, name: str, chunks: Iterator[bytes]) -> None:
        self.name = name
        self.data = b""
        # The line in which `data` starts.
        self.line = 1
        self.at_end = False
        self._chunks = chunks

    def place(self, offset: int = 0) -> str:
        return self.place_of_line(self.line + count_line_ends(self.data[:offset]))

    def place_of_line(self, line: int) -> str:
        return f"{self.name}, line {line}"

    def extend(self) -> bool:
        """Read on. The call that meets the end still returns True, and sets `at_end`."""
        if self.at_end:
            return False
        try:
            chunk = next(self._chunks, None)
        except DecodingError as error:
            raise InputError(f"{self.place(len(self.data))}: {error.args[0]}") from None
        self.at_end = chunk is None
        self.data += chunk or b""
        # Where files were concatenated, each may have brought a byte-order mark.
        if b"\xef" in self.data:
            self.data = self.data.replace(b"\n" + codecs.BOM_UTF8, b"\n")
        return True

    def consume(self, count: int) -> None:
        self.line += count_line_ends(self.data[:count])
        self.data = self.data[count:]
        if count:
            self.data = self.data.removeprefix(codecs.BOM_UTF8)

    def transform(self, change: Callable[[Iterator[bytes]], Iterator[bytes]]) -> None:
        """Pass the data, and all that is still to be read, through `change`."""
        self._chunks = change(chain([self.data], self._chunks))
        self.data, self.at_end = b"", False
        while self.extend() and not self.data:
            pass

    def whole_lines(self) -> bytes:
        """The data up to its last line end, or all of it at the end of the input."""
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
                hint = f"; {ONE_A_LINE}" if self.data.startswith(b"{", start) else ""
                raise InputError(f"{self.place(start)}: the line is longer than {LINE_LIMIT}{hint}")
            start = end + 1


def count_line_ends(data: bytes) -> int:
    lone_returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    # Several times as fast as bytes.count.
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + lone_returns


def decoded(data: bytes) -> str:
    """Stray bytes survive as surrogates, so that a rejected row is kept as it was."""
    return data.decode(errors="surrogateescape")


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
