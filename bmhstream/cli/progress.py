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

    def show(self, name: str, bytes_done: int, events: int) -> None:
        now = time.monotonic()
        if not self._wanted or (self._drawn is not None and now - self._drawn < _REDRAW_SECONDS):
            return
        self._drawn = now
        share = None
        if self._total:
            share = (self._starts[name] + min(bytes_done, self._sizes[name])) / self._total
        line = progress_line(share, events, now - self._began)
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


def progress_line(share: float | None, events: int, seconds: float) -> str:
    counts = f"{events:,} events, {events / max(seconds, 1e-3):,.0f}/s"
    if not share:
        return counts
    minutes, left = divmod(round(seconds * (1 - share) / share), 60)
    bar = "#" * int(share * _BAR_WIDTH)
    return f"[{bar:<{_BAR_WIDTH}}] {share:4.0%} {counts}, {minutes}:{left:02} left"
