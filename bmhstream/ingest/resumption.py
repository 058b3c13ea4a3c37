"""Compare an input with the marks that a store has, to find where to go on."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from xxhash import xxh32_intdigest

from bmhstream.ingest.checkpoints import (
    Checkpoint,
    EventDigest,
    EventRecords,
    boundary_of,
    ends_with_line,
    event_records,
    is_compressed_name,
)
from bmhstream.readers.events import BadRow, Events
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.sources import FileSource, Source

# Reads the input from its start, leaving out these rows.
ReadFromStart = Callable[[FutureTimeFilter], Iterator[Events]]


class CandidateCheckpoints(NamedTuple):
    """The marks that an input may continue."""

    # What was last ingested under its name.
    latest: Checkpoint | None = None
    # Other files that had its name. It may well start as one of them does, so only all counts.
    earlier: Sequence[Checkpoint] = ()
    # Marks that may be its own from under another name.
    elsewhere: Sequence[Checkpoint] = ()
    # Whether it is named as a rotated log, and so may be a copy that holds less than a mark.
    is_rotated: bool = False


class Risk(Enum):
    """A reason why reading an input might count events twice."""

    # It seems to be the mark's file with some rows mended.
    EDITED = auto()
    # It has the mark's bytes, which give other events now.
    READ_OTHERWISE = auto()
    # The mark's last row was half written, and has grown into one that is no event.
    BROKEN_ROW = auto()
    # It may complete a half-written row, but the mark has the bytes of a compressed file.
    UNCHECKED_ROW = auto()
    # It ends before the mark does, and agrees with it as far as can be checked.
    SHORTER_COPY = auto()
    # It starts with the events of another rotated file, which is still there.
    LONGER_COPY = auto()
    # It is a rotated file, and as old as those whose marks were dropped.
    FORGOTTEN = auto()


class Resumption(NamedTuple):
    """How an input stands to what the store has. The default is a new input."""

    # The input starts with this mark's events.
    mark: Checkpoint | None = None
    # It has nothing more.
    is_whole: bool = False
    # The last of those events came from a row that has since become longer.
    was_half_written: bool = False
    # With the mark that gives rise to it.
    risk: tuple[Risk, Checkpoint] | None = None

    @property
    def known_events(self) -> int:
        return self.mark.events if self.mark else 0

    def has_risk(self, kind: Risk) -> bool:
        return self.risk is not None and self.risk[0] is kind


def find_resumption(
    source: Source, read: ReadFromStart, candidates: CandidateCheckpoints
) -> Resumption:
    """Find the mark that covers the most of the input.

    The input is read once for each set of future rows that a mark has left out.
    """
    alike: dict[str, list[Checkpoint]] = defaultdict(list)
    for mark in filter(None, [candidates.latest, *candidates.elsewhere, *candidates.earlier]):
        alike[str(mark.future)].append(mark)
    found = [
        resumption
        for marks in alike.values()
        for resumption in _compare(
            source, read(FutureTimeFilter(marks[0].future, 2**62)), marks, candidates
        )
    ]
    best = max((match for match in found if match.mark), key=_progress, default=Resumption())
    risks = (match.risk for match in found if match.risk and _outweighs(match.risk, best))
    return best._replace(risk=next(risks, None))


def under_other_reading(
    source: FileSource, found: Resumption, candidates: CandidateCheckpoints, reading: str
) -> Resumption | None:
    """Detect a file that has a mark's bytes but not its events, as it is read in another way."""
    if found.known_events and not found.was_half_written:
        return None
    modified = source.status.st_mtime_ns
    for mark in filter(None, [candidates.latest, *candidates.elsewhere]):
        is_same_reading = mark.reading == reading
        if not mark.events or (is_same_reading and mark is not candidates.latest):
            continue
        if (boundary := boundary_of(source, mark)) is None:
            continue
        if is_same_reading:
            # Another version, or the rows that were appended, can change how it is understood.
            # But a file that was rewritten at the same length may just end as the old one did.
            is_rewritten = not boundary.has_more and mark.modified not in (0, modified)
            is_same_file = boundary.ends_line and not is_rewritten
        else:
            is_same_file = boundary.ends_line or not found.was_half_written
        if is_same_file:
            # A mark without a reading may come from a command that an upgrade must not break.
            is_whole = not mark.reading and mark.finished and not boundary.has_more
            return Resumption(is_whole=is_whole, risk=(Risk.READ_OTHERWISE, mark))
    return None


def _progress(found: Resumption) -> tuple[int, ...]:
    """Order the marks that match one input by how far each got.

    Releases left a file's old mark behind under its old name, so a store may have several.
    """
    mark = found.mark
    assert mark is not None
    fragment = mark.length if found.was_half_written else 2**64
    return mark.events, fragment, mark.settled, mark.buckets, found.is_whole


def _outweighs(risk: tuple[Risk, Checkpoint], best: Resumption) -> bool:
    """Whether a risk remains although the input continues the best mark."""
    kind, mark = risk
    if kind is Risk.SHORTER_COPY:
        return not best.is_whole
    return best.known_events < mark.events


def _compare(
    source: Source,
    blocks: Iterator[Events],
    marks: list[Checkpoint],
    candidates: CandidateCheckpoints,
) -> Iterator[Resumption]:
    """Yield a match or a risk for each mark that has one.

    Reads no further than it takes to tell, which matters on a pipe that stays open.
    """
    latest, is_file = candidates.latest, isinstance(source, FileSource)
    seen = EventDigest(count for mark in marks for count in (mark.events - 1, mark.events))
    landmarks = _Landmarks(latest if is_file and latest in marks else None)
    # The marks that know every bad row so far.
    knowing, ended = [(mark, SkippedRows(mark)) for mark in marks], False
    last_bad_row = -1  # after how many events it came
    for events in blocks:
        triples = event_records(events)
        landmarks.look(seen.count, triples)
        knowing = [pair for pair in knowing if not pair[1].new_among(events.bad_rows, seen.count)]
        if events.bad_rows:
            last_bad_row = seen.count + events.bad_rows[-1].events_before
        seen.add(triples)
        marks = [mark for mark in marks if seen.may_match(mark, last_rows=not is_file)]
        # One more event from a file shows whether it has grown.
        if seen.count >= max([landmarks.reach, *(mark.events + is_file for mark in marks)]):
            break
    else:
        ended = True

    for mark in marks:
        is_earlier = any(mark is other for other in candidates.earlier)
        if seen.matches(mark):
            is_whole = ended and seen.count == mark.events and mark.finished
            is_whole = is_whole and any(mark is other for other, _ in knowing)
            if is_whole or not is_earlier:
                yield Resumption(mark, is_whole)
        elif not isinstance(source, FileSource) or is_earlier:
            continue
        elif _grew_in_its_last_row(source, seen, mark):
            is_event = seen.count >= mark.events
            yield (
                Resumption(mark, was_half_written=True)
                if is_event
                else Resumption(risk=(Risk.BROKEN_ROW, mark))
            )
        elif ended and candidates.is_rotated and _may_be_start_of(source, seen, mark, last_bad_row):
            yield Resumption(risk=(Risk.SHORTER_COPY, mark))
        elif (candidates.is_rotated or mark is not latest) and _may_complete(seen, mark):
            yield Resumption(risk=(Risk.UNCHECKED_ROW, mark))
    if latest and landmarks.are_found:
        yield Resumption(risk=(Risk.EDITED, latest))


def _grew_in_its_last_row(source: FileSource, seen: EventDigest, mark: Checkpoint) -> bool:
    """Whether the mark's bytes and all its events but the last are still there, and more bytes."""
    if not mark.events or seen.probed.get(mark.events - 1) != mark.digest_before_last:
        return False
    boundary = boundary_of(source, mark)
    return boundary is not None and boundary.has_more


def _may_be_start_of(
    source: FileSource, seen: EventDigest, mark: Checkpoint, last_bad_row: int
) -> bool:
    """Whether all the file's events may be the first of the mark's, which has few digests."""
    # The first row may be the half-written one, with only its key and element complete.
    words = 2 if seen.count == 1 else None
    if not 0 < seen.count <= mark.events or seen.first[:words] != mark.first[:words]:
        return False
    if seen.count < mark.events and seen.may_match(mark):
        return True
    # What differs may be only a last event that is half written.
    agrees = seen.count < mark.events or seen.digest_before_last == mark.digest_before_last
    return agrees and last_bad_row < seen.count and not ends_with_line(source)


def _may_complete(seen: EventDigest, mark: Checkpoint) -> bool:
    """Whether just the last weight or time differs from a mark whose bytes cannot be compared."""
    return (
        is_compressed_name(mark.position)
        and seen.probed.get(mark.events - 1) == mark.digest_before_last
        and seen.probed_last.get(mark.events, [])[:2] == mark.last[:2]
    )


class _Landmarks:
    """Looks for a mark's first and last events where mending rows would have left them.

    Only a file that stopped early or had rows skipped gives its owner a reason to mend it.
    """

    def __init__(self, mark: Checkpoint | None) -> None:
        self._mark = mark if mark and mark.events and (mark.skipped or not mark.finished) else None
        self.reach = self._mark.events + self._mark.skipped if self._mark else 0
        self._found = [False, False]

    def look(self, start: int, triples: EventRecords) -> None:
        if (mark := self._mark) is None:
            return
        for index, (place, event) in enumerate([(0, mark.first), (mark.events - 1, mark.last)]):
            near = triples[max(place - start, 0) : max(place + mark.skipped + 1 - start, 0)]
            self._found[index] |= bool((near == np.array(event, np.uint64)).all(axis=1).any())

    @property
    def are_found(self) -> bool:
        return all(self._found) if self._mark and self._mark.finished else any(self._found)


# Tell the bad rows that an earlier run has skipped from those that are new.
#
# Those among the known events are only counted. After the last one, a new row could be
# taken for one
# that was deleted, so there each is known by its text.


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
