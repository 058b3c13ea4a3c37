"""Compare an input with the marks that a store has, to find where to go on."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bmhstream.events.event_blocks import Events
from bmhstream.events.future_rows import FutureRows
from bmhstream.ingest.file_marks import Fingerprint, Mark, Triples, end_of, triples_of
from bmhstream.ingest.skipped_rows import SkippedRows
from bmhstream.readers.input_sources import FileSource, Source


class Candidates(NamedTuple):
    # What was last ingested under the input's name, what before that, and from this very file
    # when it had another name.
    latest: Mark | None
    earlier: list[Mark]
    renamed: list[Mark]


class Resumption(NamedTuple):
    """How an input stands to what the store has. The default is a new input."""

    # The input starts with this mark's events.
    mark: Mark | None = None
    # It has nothing more.
    is_whole: bool = False
    # The last of those events came from a row that has since become longer.
    was_half_written: bool = False
    # It matches no mark, yet seems to be this mark's file with some rows mended.
    edited: Mark | None = None
    # It matches no mark, yet starts with the latest mark's bytes, which were read in another way.
    is_read_otherwise: bool = False


def find_resumption(
    source: Source, read: Callable[[FutureRows], Iterator[Events]], candidates: Candidates
) -> Resumption:
    """The input is read once for each set of future rows that a mark has left out."""
    alike: dict[str, list[Mark]] = defaultdict(list)
    for mark in filter(None, [candidates.latest, *candidates.earlier, *candidates.renamed]):
        alike[str(mark.future)].append(mark)
    found = [
        _compare(source, read(FutureRows(marks[0].future, 2**62)), marks, candidates)
        for marks in alike.values()
    ]
    return max(found, key=_reach, default=Resumption())


def _reach(found: Resumption) -> int:
    return found.mark.events if found.mark else -1


def _compare(
    source: Source, blocks: Iterator[Events], marks: list[Mark], candidates: Candidates
) -> Resumption:
    """Reads no further than it takes to tell, which matters on a pipe that stays open."""
    latest, earlier, _ = candidates
    is_file = isinstance(source, FileSource)
    seen = Fingerprint(count for mark in marks for count in (mark.events - 1, mark.events))
    landmarks = _Landmarks(latest if is_file and latest in marks else None)
    # The marks that know every bad row so far.
    knowing, ended = [(mark, SkippedRows(mark)) for mark in marks], False
    for events in blocks:
        triples = triples_of(events)
        landmarks.look(seen.count, triples)
        knowing = [pair for pair in knowing if not pair[1].new_among(events.bad_rows, seen.count)]
        seen.add(triples)
        # One more event from a file shows whether it has grown.
        reach = [mark.events + is_file for mark in marks if seen.may_match(mark)]
        if seen.count >= max([landmarks.reach, *reach]):
            break
    else:
        ended = True

    def resumption(mark: Mark) -> Resumption | None:
        if seen.matches(mark):
            is_whole = ended and seen.count == mark.events and mark.finished
            is_whole = is_whole and any(mark is other for other, _ in knowing)
            # An older file may well start as a new one does, so only all of it counts.
            return Resumption(mark, is_whole) if is_whole or mark not in older else None
        if mark not in older and _grew_in_its_last_row(source, seen, mark):
            return Resumption(mark, was_half_written=True)
        return None

    older = [mark for mark in earlier if mark != latest]
    found = [match for match in map(resumption, marks) if match is not None]
    edited = latest if landmarks.are_found else None
    return max(found, key=_reach, default=Resumption(edited=edited))


def under_other_reading(
    source: Source, found: Resumption, candidates: Candidates, reading: str
) -> Resumption | None:
    """For a file that has a mark's bytes but not its events, as it is read in another way now."""
    if not isinstance(source, FileSource) or (found.mark and not found.was_half_written):
        return None
    for mark in filter(None, [candidates.latest, *candidates.renamed]):
        if mark.reading == reading or end_of(source, mark.length) != mark.end:
            continue
        if found.mark is None or source.read_at(mark.length - 1, 1) == b"\n":
            # A mark without a reading may come from a command that an upgrade must not break.
            is_whole = not mark.reading and mark.finished and mark.length == source.status.st_size
            return Resumption(is_whole=is_whole, is_read_otherwise=True)
    return None


def _grew_in_its_last_row(source: Source, seen: Fingerprint, mark: Mark) -> bool:
    """The old bytes and all events but the last are still there."""
    return (
        isinstance(source, FileSource)
        and mark.events > 0
        and mark.events in seen.probed
        and seen.probed[mark.events - 1] == mark.digest_before_last
        and source.status.st_size > mark.length
        and end_of(source, mark.length) == mark.end
    )


class _Landmarks:
    """Looks for a mark's first and last events where mending rows would have left them.

    Only a file that stopped early or had rows skipped gives its owner a reason to mend it.
    """

    def __init__(self, mark: Mark | None) -> None:
        self._mark = mark if mark and mark.events and (mark.skipped or not mark.finished) else None
        self.reach = self._mark.events + self._mark.skipped if self._mark else 0
        self._found = [False, False]

    def look(self, start: int, triples: Triples) -> None:
        if (mark := self._mark) is None:
            return
        for index, (place, event) in enumerate([(0, mark.first), (mark.events - 1, mark.last)]):
            near = triples[max(place - start, 0) : max(place + mark.skipped + 1 - start, 0)]
            self._found[index] |= bool((near == np.array(event, np.uint64)).all(axis=1).any())

    @property
    def are_found(self) -> bool:
        return all(self._found) if self._mark and self._mark.finished else any(self._found)
