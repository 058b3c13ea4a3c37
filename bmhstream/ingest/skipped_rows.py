"""Tell the bad rows that an earlier run has skipped from those that are new.

Those among the known events are only counted. After the last one, a new row could be taken for one
that was deleted, so there each is known by its text.
"""

from collections import Counter
from collections.abc import Sequence

from xxhash import xxh32_intdigest

from bmhstream.events.event_blocks import BadRow
from bmhstream.ingest.file_marks import Checkpoint

_MOST_TRAILING = 1000


class SkippedRows:
    """Of one input, read from its start. `start` is the number of events before a block."""

    def __init__(self, mark: Checkpoint | None = None) -> None:
        self.count = 0
        self._trailing: list[int] = []
        self._trailing_after = 0
        self._known_events = mark.events if mark and mark.skipped else -1
        trailing = mark.trailing if mark else None
        self._known_by_count = mark.skipped - len(trailing or ()) if mark else 0
        self._known_by_text = None if trailing is None else Counter(trailing)

    def new_among(self, rows: Sequence[BadRow], start: int) -> Sequence[BadRow]:
        """The others are counted."""
        if start > self._known_events:
            return rows
        known: list[BadRow] = []
        new: list[BadRow] = []
        for row in rows:
            (known if self._recognises(row, start + row.events_before) else new).append(row)
        self.add(known, start)
        return new

    def add(self, rows: Sequence[BadRow], start: int) -> None:
        if not rows:
            return
        self.count += len(rows)
        last = rows[-1].events_before
        if start + last < self._trailing_after:
            return
        if start + last > self._trailing_after:
            self._trailing, self._trailing_after = [], start + last
        room = max(_MOST_TRAILING + 1 - len(self._trailing), 0)
        self._trailing += map(_digest, [row for row in rows if row.events_before == last][:room])

    def trailing(self, events: int) -> list[int] | None:
        """The digests of those after so many events; None if no row needs one, or too many do."""
        trailing = self._trailing.copy() if self._trailing_after == events else []
        return trailing if self.count and len(trailing) <= _MOST_TRAILING else None

    def _recognises(self, row: BadRow, events_before: int) -> bool:
        if events_before == self._known_events and self._known_by_text is not None:
            self._known_by_text[digest := _digest(row)] -= 1
            return self._known_by_text[digest] >= 0
        self._known_by_count -= 1
        return self._known_by_count >= 0 and events_before <= self._known_events


def _digest(row: BadRow) -> int:
    return xxh32_intdigest(row.origin.text.encode(errors="surrogatepass"))
