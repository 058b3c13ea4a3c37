"""A one-line progress bar on standard error, drawn only where that is a terminal."""

import os
import shutil
import sys
import time
from collections.abc import Mapping
from itertools import accumulate

from bmhstream.cli.output import is_quiet, notice

_REDRAW_SECONDS = 0.1
_BAR_WIDTH = 24
# Roughly how the time divides between reading events and committing them.
_READING_SHARE = 0.3
_CLEAR_LINE = "\r\x1b[K"


class ProgressBar:
    """`sizes` has the bytes of each input in order, or is None if a pipe leaves them unknown."""

    def __init__(self, sizes: Mapping[str, int] | None) -> None:
        self._sizes = sizes or {}
        self._starts = dict(zip(self._sizes, accumulate([0, *self._sizes.values()]), strict=False))
        self._total = sum(self._sizes.values())
        self._wanted = sys.stderr.isatty() and not is_quiet() and os.environ.get("TERM") != "dumb"
        self._began = time.monotonic()
        self._drawn: float | None = None
        self._events = 0
        # In bytes of input: what is read, what is committed, and what was before this commit.
        self._read = self._committed = self._settled = 0.0

    def read(self, name: str, bytes_done: int, events: int) -> None:
        if self._total:
            self._read = self._starts[name] + min(bytes_done, self._sizes[name])
        self._events = events
        self._draw()

    def committed(self, share_of_pending: float) -> None:
        self._committed = self._settled + share_of_pending * (self._read - self._settled)
        if share_of_pending == 1:
            self._settled = self._committed
        self._draw()

    def _draw(self) -> None:
        now = time.monotonic()
        if not self._wanted or (self._drawn is not None and now - self._drawn < _REDRAW_SECONDS):
            return
        self._drawn = now
        done = _READING_SHARE * self._read + (1 - _READING_SHARE) * self._committed
        line = progress_line(done / (self._total or 1), self._events, now - self._began)
        sys.stderr.write(_CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1])
        sys.stderr.flush()

    def notice(self, message: str) -> None:
        self.clear()
        notice(message)

    def clear(self) -> None:
        if self._drawn is not None:
            sys.stderr.write(_CLEAR_LINE)
            sys.stderr.flush()
            self._drawn = None


def progress_line(share: float, events: int, seconds: float) -> str:
    counts = f"{events:,} events, {events / max(seconds, 1e-3):,.0f}/s"
    if not share:
        return counts
    minutes, left = divmod(round(seconds * (1 - share) / share), 60)
    bar = "#" * int(share * _BAR_WIDTH)
    return f"[{bar:<{_BAR_WIDTH}}] {share:4.0%} {counts}, {minutes}:{left:02} left"
