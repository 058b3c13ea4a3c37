"""One line of progress on standard error, drawn only where that is a terminal."""

import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Self, TypeVar

from bmhstream.cli.output import is_quiet, notice

T = TypeVar("T")

_REDRAW_SECONDS = 0.1
_QUIET_SECONDS = 0.5  # a short job shows nothing
_BAR_WIDTH = 24
# Roughly how the time divides between reading events and committing them.
_READING_SHARE = 0.3
_CLEAR_LINE = "\r\x1b[K"


class _ProgressLine:
    def __init__(self) -> None:
        self._wanted = _is_watched()
        self._began = time.monotonic()
        self._drawn: float | None = None

    def notice(self, message: str) -> None:
        self.clear()
        notice(message)

    def clear(self) -> None:
        """Call this before anything else is printed."""
        if self._drawn is not None:
            sys.stderr.write(_CLEAR_LINE)
            sys.stderr.flush()
            self._drawn = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()

    def _is_due(self, now: float) -> bool:
        return self._wanted and (self._drawn is None or now - self._drawn >= _REDRAW_SECONDS)

    def _write(self, line: str, now: float) -> None:
        self._drawn = now
        sys.stderr.write(_CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1])
        sys.stderr.flush()


class StageProgress(_ProgressLine):
    """For a job in stages. Call it with the stage's label and the share of it that is done."""

    _label = ""
    _label_since = 0.0

    def __call__(self, label: str, share: float) -> None:
        now = time.monotonic()
        if label != self._label:
            self._label, self._label_since = label, now
        if now - self._began >= _QUIET_SECONDS and self._is_due(now):
            self._write(_bar(share, label, now - self._label_since), now)

    def beside(self, rows: Iterable[T]) -> Iterator[T]:
        """Rows to be printed. Where they go to a terminal too, the line makes way for them."""
        shared = sys.stdout is not None and sys.stdout.isatty()
        for row in rows:
            if shared:
                self.clear()
            yield row
        self.clear()


class IngestProgress(_ProgressLine):
    """For ingest. `sizes` has the bytes of each input in order; None if one is a pipe."""

    def __init__(self, sizes: Mapping[str, int] | None) -> None:
        super().__init__()
        self._sizes = sizes or {}
        self._starts = dict(zip(self._sizes, accumulate([0, *self._sizes.values()]), strict=False))
        self._total = sum(self._sizes.values())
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
        if self._is_due(now):
            done = _READING_SHARE * self._read + (1 - _READING_SHARE) * self._committed
            share = done / (self._total or 1)
            self._write(progress_line(share, self._events, now - self._began), now)


def progress_line(share: float, events: int, seconds: float) -> str:
    return _bar(share, f"{events:,} events, {events / max(seconds, 1e-3):,.0f}/s", seconds)


def _is_watched() -> bool:
    return sys.stderr.isatty() and not is_quiet() and os.environ.get("TERM") != "dumb"


def _bar(share: float, text: str, seconds: float) -> str:
    if not share:
        return text
    minutes, left = divmod(round(seconds * (1 - share) / share), 60)
    bar = "#" * int(share * _BAR_WIDTH)
    return f"[{bar:<{_BAR_WIDTH}}] {share:4.0%} {text}, {minutes}:{left:02} left"
