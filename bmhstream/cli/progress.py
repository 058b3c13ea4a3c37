"""One line of progress on standard error, drawn only if that is a terminal."""

import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Self, TypeVar

from bmhstream.cli.output import is_quiet, notice

T = TypeVar("T")

_REDRAW_SECONDS = 0.1
_QUIET_SECONDS = 0.5  # a job in stages that ends sooner shows nothing
_BAR_WIDTH = 24
# Roughly the fraction of an ingest's time that goes to reading. The rest goes to committing.
_READING_FRACTION = 0.3
_CLEAR_LINE = "\r\x1b[K"


class _ProgressLine:
    """A line that is redrawn in place, and erased when the `with` block ends."""

    def __init__(self) -> None:
        self._is_shown = _is_watched()
        self._began = time.monotonic()
        self._drawn_at: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._erase()

    def notice(self, message: str) -> None:
        """Print a notice, and erase the line first so that the two do not run together."""
        self._erase()
        notice(message)

    def _erase(self) -> None:
        if self._drawn_at is not None:
            sys.stderr.write(_CLEAR_LINE)
            sys.stderr.flush()
            self._drawn_at = None

    def _is_due(self, now: float) -> bool:
        was_just_drawn = self._drawn_at is not None and now - self._drawn_at < _REDRAW_SECONDS
        return self._is_shown and not was_just_drawn

    def _draw(self, text: str, fraction: float, seconds: float) -> None:
        """Draw the text, with a bar and the time left if `fraction` was done in `seconds`."""
        if fraction:
            minutes, rest = divmod(round(seconds * (1 - fraction) / fraction), 60)
            bar = "#" * int(fraction * _BAR_WIDTH)
            text = f"[{bar:<{_BAR_WIDTH}}] {fraction:4.0%} {text}, {minutes}:{rest:02} left"
        self._drawn_at = time.monotonic()
        sys.stderr.write(_CLEAR_LINE + text[: shutil.get_terminal_size().columns - 1])
        sys.stderr.flush()


class StageProgress(_ProgressLine):
    """The progress of a job in stages. Call it with a stage's name and the fraction done."""

    _stage = ""
    _stage_began = 0.0

    def __call__(self, stage: str, fraction: float) -> None:
        now = time.monotonic()
        if stage != self._stage:
            self._stage, self._stage_began = stage, now
        if now - self._began >= _QUIET_SECONDS and self._is_due(now):
            self._draw(stage, fraction, now - self._stage_began)

    def erase_before_each(self, results: Iterable[T]) -> Iterator[T]:
        """Yield results for printing, and erase the line first if they go to a terminal too."""
        shares_terminal = sys.stdout is not None and sys.stdout.isatty()
        for result in results:
            if shares_terminal:
                self._erase()
            yield result
        self._erase()


class IngestProgress(_ProgressLine):
    """The progress of `ingest`: its events and their rate, and a bar if `measure` was called."""

    def __init__(self) -> None:
        super().__init__()
        self._sizes: dict[str, int] = {}
        self._starts: dict[str, int] = {}
        self._total = self._events = 0
        # In bytes of input: read, committed, and committed before the current commit began.
        self._read = self._committed = self._committed_earlier = 0.0

    def measure(self, paths: list[str]) -> None:
        """Take the sizes of the input files, which are read in this order."""
        if self._is_shown:
            self._sizes = {path: os.path.getsize(path) for path in paths}
            starts = accumulate(self._sizes.values(), initial=0)
            self._starts = dict(zip(self._sizes, starts, strict=False))
            self._total = sum(self._sizes.values())

    def on_read(self, path: str, bytes_read: int, events: int) -> None:
        if self._total:
            self._read = self._starts[path] + min(bytes_read, self._sizes[path])
        self._events = events
        self._update()

    def on_commit(self, fraction_of_commit: float) -> None:
        pending = self._read - self._committed_earlier
        self._committed = self._committed_earlier + fraction_of_commit * pending
        if fraction_of_commit == 1:
            self._committed_earlier = self._committed
        self._update()

    def _update(self) -> None:
        now = time.monotonic()
        if self._is_due(now):
            done = _READING_FRACTION * self._read + (1 - _READING_FRACTION) * self._committed
            seconds = now - self._began
            text = f"{self._events:,} events, {self._events / max(seconds, 1e-3):,.0f}/s"
            self._draw(text, done / (self._total or 1), seconds)


def _is_watched() -> bool:
    return sys.stderr.isatty() and not is_quiet() and os.environ.get("TERM") != "dumb"
