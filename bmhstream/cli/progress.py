"""One line of progress on standard error, drawn only if that is a terminal."""

import os
import shutil
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from typing import IO, Any, Self, TypeVar

from bmhstream.cli.output import is_quiet, notice

T = TypeVar("T")

_REDRAW_SECONDS = 0.1
_QUIET_SECONDS = 0.5  # a job in stages that ends sooner shows nothing
_BAR_WIDTH = 24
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

    def make_way_for(self, output: IO[Any] | str) -> None:
        """End the line for good if what is written to this file or path may reach the terminal.

        The reader of a pipe, such as `head`, prints when it likes, so erasing would come too late.
        """
        if self._is_shown and _may_reach_terminal(output):
            self._erase()
            self._is_shown = False

    def _erase(self) -> None:
        if self._drawn_at is not None:
            sys.stderr.write(_CLEAR_LINE)
            sys.stderr.flush()
            self._drawn_at = None

    def _is_due(self, now: float) -> bool:
        was_just_drawn = self._drawn_at is not None and now - self._drawn_at < _REDRAW_SECONDS
        return self._is_shown and not was_just_drawn

    def _draw(self, text: str, fraction: float, seconds: float | None) -> None:
        """Draw the text with a bar, and with the time left if `fraction` was done in `seconds`."""
        if fraction:
            bar = "#" * int(fraction * _BAR_WIDTH)
            text = f"[{bar:<{_BAR_WIDTH}}] {fraction:4.0%} {text}"
        if fraction and seconds is not None:
            minutes, rest = divmod(round(seconds * (1 - fraction) / fraction), 60)
            text += f", {minutes}:{rest:02} left"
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

    def erase_before_each(self, results: Iterable[T], output: IO[Any] | None) -> Iterator[T]:
        """Yield results to be written to `output`, and keep the line out of their way."""
        is_terminal = output is not None and output.isatty()
        for number, result in enumerate(results):
            if is_terminal:
                self._erase()
            elif number == 0 and output is not None:
                self.make_way_for(output)
            yield result
        self._erase()


class IngestProgress(_ProgressLine):
    """The progress of `ingest`: its events and their rate, or that it is committing.

    If `measure` was called, a bar shows the share of the input that has been read.
    """

    def __init__(self) -> None:
        super().__init__()
        self._sizes: dict[str, int] = {}
        self._starts: dict[str, int] = {}
        self._total_bytes = self._bytes_read = self._events = 0
        self._commit_began = 0.0
        self._are_commits_slow = True

    def measure(self, paths: list[str]) -> None:
        """Take the sizes of the input files, which are read in this order."""
        if self._is_shown:
            self._sizes = {path: os.path.getsize(path) for path in paths}
            starts = accumulate(self._sizes.values(), initial=0)
            self._starts = dict(zip(self._sizes, starts, strict=False))
            self._total_bytes = sum(self._sizes.values())

    def on_read(self, path: str, bytes_read: int, events: int) -> None:
        if self._total_bytes:
            self._bytes_read = self._starts[path] + min(bytes_read, self._sizes[path])
        self._events = events
        if self._is_due(now := time.monotonic()):
            seconds = now - self._began
            self._draw_events(f"{events / max(seconds, 1e-3):,.0f}/s", seconds)

    def on_commit(self, fraction: float) -> None:
        """Show the fraction of a commit that is done, which is 0 at its start and 1 at its end."""
        now = time.monotonic()
        if fraction == 0:
            self._commit_began = now
        if fraction == 1:
            self._are_commits_slow = now - self._commit_began >= _REDRAW_SECONDS
        # Nothing is drawn during a transaction, so a slow one is announced even if that is early.
        elif self._is_due(now) or (self._is_shown and self._are_commits_slow):
            self._draw_events(f"committing {fraction:.0%}" if fraction else "committing", None)

    def _draw_events(self, detail: str, seconds: float | None) -> None:
        fraction = self._bytes_read / (self._total_bytes or 1)
        self._draw(f"{self._events:,} events, {detail}", fraction, seconds)


def _may_reach_terminal(output: IO[Any] | str) -> bool:
    """Return whether a file or path is a pipe, a socket, or a device other than /dev/null."""
    with suppress(OSError):
        status = os.stat(output if isinstance(output, str) else output.fileno())
        return not stat.S_ISREG(status.st_mode) and not os.path.samestat(
            status, os.stat(os.devnull)
        )
    return False


def _is_watched() -> bool:
    return sys.stderr.isatty() and not is_quiet() and os.environ.get("TERM") != "dumb"
