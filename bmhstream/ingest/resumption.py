"""Compare an input with the checkpoints that it may continue, to find where to resume.

`find_resumption` reads the input from its start and digests its events. The input continues a
checkpoint if it starts with exactly that checkpoint's events. There is one exception: the last of
those events may have come from a row that was only half written, and has grown since.

An input that continues no checkpoint is new, and all of it is added. That would count events twice
if the input is in fact an edited or partial copy of a known file. Signs of this are reported as a
`Risk`, for which a sum store refuses the input. Under `repeats="max"` a repeat does no harm.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from xxhash import xxh32_intdigest

from bmhstream.ingest.checkpoints import (
    EventDigest,
    EventRecords,
    boundary_of,
    ends_with_newline,
    event_records,
)
from bmhstream.readers.compression import COMPRESSION_SUFFIXES
from bmhstream.readers.events import BadRow, Events
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.sources import FileSource, Source
from bmhstream.store.tables.checkpoint_format import Checkpoint

# Reads the input from its start, leaving out the rows that the filter refuses.
ReadFromStart = Callable[[FutureTimeFilter], Iterator[Events]]

# A checkpoint lists at most this many of the bad rows after its last event.
_MAX_TRAILING_ROWS = 1000


class CandidateCheckpoints(NamedTuple):
    """The checkpoints that an input may continue."""

    # The checkpoint of what was last ingested under the input's name.
    latest: Checkpoint | None = None
    # Those of earlier files with that name. A new log may well start as an old one did, so these
    # count only if the input has exactly their events and no more.
    earlier: Sequence[Checkpoint] = ()
    # Checkpoints under other names, which the input may have had before it was moved or rotated.
    elsewhere: Sequence[Checkpoint] = ()
    # Whether the input is named like a rotated log. It may then be a copy of part of a known file.
    is_rotated: bool = False


class Risk(Enum):
    """A reason why reading an input as new might count a checkpoint's events twice."""

    # The input seems to be the checkpoint's file with some rows edited.
    EDITED = auto()
    # The input has the checkpoint's bytes, but they give other events now.
    READ_DIFFERENTLY = auto()
    # The checkpoint's last row was half written, and has grown into a row that is no event.
    BROKEN_ROW = auto()
    # The input may complete a half-written row. The bytes cannot show it, because the checkpoint
    # was taken of a compressed file.
    UNCHECKED_ROW = auto()
    # The input ends before the checkpoint does, and agrees with it as far as can be checked.
    SHORTER_COPY = auto()
    # The input starts with the events of another rotated file, which is still there.
    LONGER_COPY = auto()
    # The input is a rotated file, and as old as files whose checkpoints were dropped.
    FORGOTTEN = auto()


class Resumption(NamedTuple):
    """How much of an input the store already has. The default stands for a new input."""

    # The input starts with this checkpoint's events.
    checkpoint: Checkpoint | None = None
    # The input has nothing that the store lacks.
    is_unchanged: bool = False
    # The checkpoint's last event came from a row that has since become longer.
    was_half_written: bool = False
    # A risk, with the checkpoint whose events might count twice.
    risk: tuple[Risk, Checkpoint] | None = None

    @property
    def known_events(self) -> int:
        return self.checkpoint.events if self.checkpoint else 0

    def has_risk(self, kind: Risk) -> bool:
        return self.risk is not None and self.risk[0] is kind


def find_resumption(
    source: Source, read: ReadFromStart, candidates: CandidateCheckpoints
) -> Resumption:
    """Find the checkpoint that covers the most of an input, and any risk that remains."""
    # A checkpoint's digest leaves out the rows that were skipped for a time too far ahead. So the
    # input is read once for each distinct list of such rows.
    groups: dict[str, list[Checkpoint]] = defaultdict(list)
    for checkpoint in filter(None, [candidates.latest, *candidates.elsewhere, *candidates.earlier]):
        groups[str(checkpoint.future)].append(checkpoint)
    found: list[Resumption] = []
    for group in groups.values():
        found += _compare(source, read(FutureTimeFilter(group[0].future, 2**62)), group, candidates)
    best = max((match for match in found if match.checkpoint), key=_progress, default=Resumption())
    risks = (match.risk for match in found if match.risk and _risk_remains(match.risk, best))
    return best._replace(risk=next(risks, None))


def find_different_reading(
    source: FileSource, found: Resumption, candidates: CandidateCheckpoints, reading: str
) -> Resumption | None:
    """Detect a file that has a checkpoint's bytes but not its events, and return that risk.

    `found` is the result of `find_resumption`, and `reading` is this run's `reading_digest`.
    """
    if found.known_events and not found.was_half_written:
        return None
    modified = source.status.st_mtime_ns
    for checkpoint in filter(None, [candidates.latest, *candidates.elsewhere]):
        is_same_reading = checkpoint.reading == reading
        if not checkpoint.events or (is_same_reading and checkpoint is not candidates.latest):
            continue
        if (boundary := boundary_of(source, checkpoint)) is None:
            continue
        if is_same_reading:
            # Another version, or appended rows, can change what is detected about a file's format.
            # But a file that was rewritten at the same length may just end as the old one did.
            is_rewritten = not boundary.has_more and checkpoint.modified not in (0, modified)
            is_same_file = boundary.ends_line and not is_rewritten
        else:
            is_same_file = boundary.ends_line or not found.was_half_written
        if is_same_file:
            # Old releases recorded no reading. An upgrade must not make their commands fail, so a
            # file that they finished is skipped, and not refused.
            is_unchanged = not checkpoint.reading and checkpoint.finished and not boundary.has_more
            return Resumption(is_unchanged=is_unchanged, risk=(Risk.READ_DIFFERENTLY, checkpoint))
    return None


def _progress(match: Resumption) -> tuple[int, ...]:
    """Return a sort key that ranks the checkpoints of one input by how far each got.

    There can be several, because old releases left a moved file's checkpoint under its old name.
    """
    checkpoint = match.checkpoint
    assert checkpoint is not None
    length = checkpoint.length if match.was_half_written else 2**64
    return checkpoint.events, length, checkpoint.settled, checkpoint.buckets, match.is_unchanged


def _risk_remains(risk: tuple[Risk, Checkpoint], best: Resumption) -> bool:
    """Return whether events may count twice even though the input resumes at its best match."""
    kind, checkpoint = risk
    if kind is Risk.SHORTER_COPY:
        return not best.is_unchanged
    return best.known_events < checkpoint.events


def _compare(
    source: Source,
    blocks: Iterator[Events],
    checkpoints: list[Checkpoint],
    candidates: CandidateCheckpoints,
) -> Iterator[Resumption]:
    """Read the input, and yield a match or a risk for each of the checkpoints that has one.

    It reads no further than it takes to decide, which matters on a pipe that stays open.
    """
    latest, is_file = candidates.latest, isinstance(source, FileSource)
    seen = EventDigest(count for each in checkpoints for count in (each.events - 1, each.events))
    edits = _EditDetector(latest if is_file and latest in checkpoints else None)
    # The checkpoints that have already skipped every bad row so far.
    with_bad_rows_known = [(checkpoint, SkippedRows(checkpoint)) for checkpoint in checkpoints]
    last_bad_row = -1  # the number of events before it
    ended = False
    for events in blocks:
        records = event_records(events)
        edits.look(seen.count, records)
        with_bad_rows_known = [
            (checkpoint, skipped)
            for checkpoint, skipped in with_bad_rows_known
            if not skipped.new_among(events.bad_rows, seen.count)
        ]
        if events.bad_rows:
            last_bad_row = seen.count + events.bad_rows[-1].events_before
        seen.add(records)
        checkpoints = [each for each in checkpoints if seen.may_match(each, ignore_last=is_file)]
        # One more event from a file shows whether it has grown.
        needed = [edits.events_needed, *(each.events + is_file for each in checkpoints)]
        if seen.count >= max(needed):
            break
    else:
        ended = True

    for checkpoint in checkpoints:
        is_earlier = any(checkpoint is other for other in candidates.earlier)
        if seen.matches(checkpoint):
            is_unchanged = (
                ended
                and seen.count == checkpoint.events
                and checkpoint.finished
                and any(checkpoint is other for other, _ in with_bad_rows_known)
            )
            if is_unchanged or not is_earlier:
                yield Resumption(checkpoint, is_unchanged)
        elif not isinstance(source, FileSource) or is_earlier:
            continue
        elif _last_row_grew(source, seen, checkpoint):
            if seen.count >= checkpoint.events:
                yield Resumption(checkpoint, was_half_written=True)
            else:
                yield Resumption(risk=(Risk.BROKEN_ROW, checkpoint))
        elif (
            ended
            and candidates.is_rotated
            and _may_be_prefix(source, seen, checkpoint, last_bad_row)
        ):
            yield Resumption(risk=(Risk.SHORTER_COPY, checkpoint))
        elif (candidates.is_rotated or checkpoint is not latest) and _may_complete(
            seen, checkpoint
        ):
            yield Resumption(risk=(Risk.UNCHECKED_ROW, checkpoint))
    if latest and edits.is_edited:
        yield Resumption(risk=(Risk.EDITED, latest))


def _last_row_grew(source: FileSource, seen: EventDigest, checkpoint: Checkpoint) -> bool:
    """Return whether the file has the checkpoint's bytes and more, and all its events but one."""
    if not checkpoint.events or not seen.matches_before_last(checkpoint):
        return False
    boundary = boundary_of(source, checkpoint)
    return boundary is not None and boundary.has_more


def _may_be_prefix(
    source: FileSource, seen: EventDigest, checkpoint: Checkpoint, last_bad_row: int
) -> bool:
    """Return whether all the file's events may be the first events of the checkpoint.

    It cannot be known for sure, because a checkpoint has digests only after 1, 2, 4, ... events.
    """
    # The first row may be the half-written one, with only its key and element complete.
    words = 2 if seen.count == 1 else None
    if not 0 < seen.count <= checkpoint.events or seen.first[:words] != checkpoint.first[:words]:
        return False
    is_shorter = seen.count < checkpoint.events
    if is_shorter and seen.may_match(checkpoint):
        return True
    # The difference may lie only in the file's last event, if that is half written.
    agrees = is_shorter or seen.digest_before_last == checkpoint.digest_before_last
    return agrees and last_bad_row < seen.count and not ends_with_newline(source)


def _may_complete(seen: EventDigest, checkpoint: Checkpoint) -> bool:
    """Return whether only the last weight or time differs from a compressed file's checkpoint."""
    return (
        checkpoint.position_name.endswith(COMPRESSION_SUFFIXES)
        and seen.matches_before_last(checkpoint)
        and seen.last_at.get(checkpoint.events, [])[:2] == checkpoint.last[:2]
    )


class _EditDetector:
    """Detects that a file is a checkpoint's file with some rows edited.

    It looks for the checkpoint's first and last events. Each repaired row may have pushed them one
    place later. Only a file that stopped early or had rows skipped gives its owner a reason to edit
    it, so no other is examined.
    """

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint: Checkpoint | None = None
        self.events_needed = 0
        if checkpoint and checkpoint.events and (checkpoint.skipped or not checkpoint.finished):
            self._checkpoint = checkpoint
            self.events_needed = checkpoint.events + checkpoint.skipped
        self._found = [False, False]

    def look(self, start: int, records: EventRecords) -> None:
        """Examine a block of events, of which the first has the index `start` in the file."""
        if (checkpoint := self._checkpoint) is None:
            return
        wanted = [(0, checkpoint.first), (checkpoint.events - 1, checkpoint.last)]
        for which, (index, event) in enumerate(wanted):
            near = records[max(index - start, 0) : max(index + checkpoint.skipped + 1 - start, 0)]
            self._found[which] |= bool((near == np.array(event, np.uint64)).all(axis=1).any())

    @property
    def is_edited(self) -> bool:
        if self._checkpoint and self._checkpoint.finished:
            return all(self._found)
        return any(self._found)


class SkippedRows:
    """Counts an input's bad rows, and tells those that an earlier run skipped from new ones.

    The bad rows before a checkpoint's last event are known by their number alone. The trailing
    ones, after that event, are known by a digest of their text. Otherwise a new bad row could be
    taken for one that the user has deleted.

    The input must be read from its start. In each method, `start` is the number of events before
    the block that the rows come from.
    """

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        self.count = 0
        # The digests of the latest bad rows with no event between them, and the events before them.
        self._trailing: list[int] = []
        self._events_before_trailing = 0
        self._known_events = checkpoint.events if checkpoint and checkpoint.skipped else -1
        trailing = checkpoint.trailing if checkpoint else None
        self._known_by_count = checkpoint.skipped - len(trailing or ()) if checkpoint else 0
        self._known_by_text = None if trailing is None else Counter(trailing)

    def new_among(self, rows: Sequence[BadRow], start: int) -> Sequence[BadRow]:
        """Return the rows that no earlier run skipped, and `add` the others."""
        if start > self._known_events:
            return rows
        known: list[BadRow] = []
        new: list[BadRow] = []
        for row in rows:
            (known if self._recognise(row, start + row.events_before) else new).append(row)
        self.add(known, start)
        return new

    def add(self, rows: Sequence[BadRow], start: int) -> None:
        """Record these rows as skipped."""
        if not rows:
            return
        self.count += len(rows)
        last = rows[-1].events_before
        if start + last < self._events_before_trailing:
            return
        if start + last > self._events_before_trailing:
            self._trailing, self._events_before_trailing = [], start + last
        room = max(_MAX_TRAILING_ROWS + 1 - len(self._trailing), 0)
        trailing = [row for row in rows if row.events_before == last]
        self._trailing += map(_row_digest, trailing[:room])

    def trailing(self, events: int) -> list[int] | None:
        """Return the digests of the bad rows after the first `events` events, for a checkpoint.

        Return None if no row at all was skipped, or if there are too many to list.
        """
        trailing = self._trailing.copy() if self._events_before_trailing == events else []
        return trailing if self.count and len(trailing) <= _MAX_TRAILING_ROWS else None

    def _recognise(self, row: BadRow, events_before: int) -> bool:
        """Return whether the checkpoint accounts for this row, and if so tick the row off."""
        if events_before == self._known_events and self._known_by_text is not None:
            self._known_by_text[digest := _row_digest(row)] -= 1
            return self._known_by_text[digest] >= 0
        self._known_by_count -= 1
        return self._known_by_count >= 0 and events_before <= self._known_events


def _row_digest(row: BadRow) -> int:
    return xxh32_intdigest(row.origin.text.encode(errors="surrogatepass"))
