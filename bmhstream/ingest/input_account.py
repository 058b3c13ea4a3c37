"""One input's position: as it is stored, and as the events read so far would make it."""

from dataclasses import replace
from typing import Any

from bmhstream.events.future_rows import FutureRows
from bmhstream.ingest.event_spool import BUCKETS
from bmhstream.ingest.file_marks import (
    Fingerprint,
    Mark,
    end_of,
    inode_of,
    marks_in,
    position_of,
    stamp_of,
)
from bmhstream.ingest.skipped_rows import SkippedRows
from bmhstream.readers.input_sources import FileSource

_MOST_EARLIER_MARKS = 8


class Account:
    def __init__(self, name: str, stored: Any, details: dict[str, Any]) -> None:
        """`details` are the entries of a mark that describe the input and not its events."""
        self.name = name
        self.stored = stored
        # If its keys are named after it: that name, and its positions under other options.
        self.key_name = ""
        self.superseded: list[str] = []
        self.marks = marks_in(stored)
        self.fingerprint = Fingerprint()
        self.future = FutureRows()
        self.skipped = SkippedRows()
        self.finished = False
        # Whether the file was ingested whole and has not been written since.
        self.is_untouched = False
        self.is_pipe = "process" in details
        self.reading = details.get("reading", "")
        self._details = details
        self._earlier = self.marks[:_MOST_EARLIER_MARKS]
        self._confirmed: Mark | None = None
        self._known_events = self._settled = self._buckets = 0

    def describe(self, source: FileSource, options: str) -> None:
        length, stamp = source.status.st_size, stamp_of(source, options)
        latest = self.marks[0] if self.marks else None
        self.is_untouched = bool(stamp and latest and latest.finished and latest.stamp == stamp)
        end = latest.end if latest and self.is_untouched else end_of(source, length)
        self._details.update(inode=inode_of(source), length=length, end=end, stamp=stamp)

    @property
    def was_known(self) -> bool:
        return bool(self.marks or self.superseded)

    @property
    def is_behind(self) -> bool:
        """Whether known events are still to come. A commit now would move the position back."""
        return self.fingerprint.count < self._known_events

    def continues(self, mark: Mark) -> None:
        self._earlier = [old for old in self.marks if old != mark][:_MOST_EARLIER_MARKS]
        self._known_events, self._settled, self._buckets = mark.events, mark.settled, mark.buckets
        self.future = FutureRows(mark.future, mark.events)
        self.skipped = SkippedRows(mark)

    def confirms(self, mark: Mark) -> None:
        """The file holds just this mark's events, so only its name and times are news."""
        self.continues(mark)
        self._known_events = 0
        kept: dict[str, Any] = {"round": mark.round, "reading": mark.reading}
        self._confirmed = replace(mark, **self._details | kept)

    def position(self, buckets_done: int = BUCKETS) -> dict[str, Any] | None:
        """The position once so many buckets of the pending events are committed."""
        is_settled = buckets_done == BUCKETS
        if self.is_pipe and self.finished and is_settled:
            return None
        mark = self._confirmed or self.fingerprint.mark(
            settled=self.fingerprint.count if is_settled else self._settled,
            buckets=0 if is_settled else max(buckets_done, self._buckets),
            skipped=self.skipped.count,
            trailing=self.skipped.trailing(self.fingerprint.count),
            future=list(self.future.refusals) if self.skipped.count else [],
            finished=self.finished and is_settled,
            **self._details,
        )
        return position_of([mark] if self.is_pipe else [mark, *self._earlier])

    def note_commit(self, position: dict[str, Any] | None, buckets_done: int) -> None:
        self.stored = position
        if buckets_done == BUCKETS:
            self._settled, self._buckets = self.fingerprint.count, 0
