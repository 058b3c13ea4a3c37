"""Compare an input with the marks that a store has, to find where to go on."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bmhstream.events.marks import Fingerprint, Mark, Triples, end_of, triples_of
from bmhstream.events.rows import Events
from bmhstream.events.sources import FileSource, Source
from bmhstream.events.spool import buckets_of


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
    # It matches no mark, yet seems to be the latest mark's file with some rows mended.
    seems_edited: bool = False


def find_resumption(source: Source, blocks: Iterator[Events], candidates: Candidates) -> Resumption:
    """Reads no further than it takes to tell, which matters on a pipe that stays open."""
    latest, earlier, renamed = candidates
    marks = [*filter(None, [latest]), *earlier, *renamed]
    if not marks:
        return Resumption()
    is_file = isinstance(source, FileSource)
    seen = Fingerprint(count for mark in marks for count in (mark.events - 1, mark.events))
    landmarks = _Landmarks(latest if is_file else None)
    bad_rows, ended = 0, False
    for events in blocks:
        triples = triples_of(events)
        landmarks.look(seen.count, triples)
        seen.add(triples)
        bad_rows += len(events.bad_rows)
        # One more event from a file shows whether it has grown.
        reach = [mark.events + is_file for mark in marks if seen.may_match(mark)]
        if seen.count >= max([landmarks.reach, *reach]):
            break
    else:
        ended = True

    def resumption(mark: Mark) -> Resumption | None:
        if seen.matches(mark):
            is_whole = ended and seen.count == mark.events and bad_rows <= mark.skipped
            is_whole = is_whole and mark.finished
            # An older file may well start as a new one does, so only all of it counts.
            return Resumption(mark, is_whole) if is_whole or mark not in older else None
        if mark not in older and _grew_in_its_last_row(source, seen, mark):
            return Resumption(mark, was_half_written=True)
        return None

    older = [mark for mark in earlier if mark != latest]
    found = [match for match in map(resumption, marks) if match is not None]
    if not found:
        return Resumption(seems_edited=landmarks.are_found)
    return max(found, key=lambda match: match.mark.events if match.mark else 0)


def _grew_in_its_last_row(source: Source, seen: Fingerprint, mark: Mark) -> bool:
    """The old bytes and all events but the last are still there."""
    return (
        isinstance(source, FileSource)
        and mark.events > 0
        and mark.events in seen.probed
        and seen.probed[mark.events - 1][0] == mark.digest_before_last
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


def completion(mark: Mark, whole: Events, *, adds_up: bool) -> tuple[Events, bool]:
    """What to add for the mark's half-written row, and whether that makes the count exact."""
    fragment = mark.last
    if mark.settled < mark.events and buckets_of(np.array(fragment, np.uint64))[0] >= mark.buckets:
        return whole, True
    key, element, _ = triples_of(whole)[0].tolist()
    counted = float(np.uint64(fragment[2]).view(np.float64))
    if [key, element] != fragment[:2]:
        return whole, counted == 0
    missing = Fraction(float(whole.weights[0])) - Fraction(counted)
    if not adds_up or missing < 0:
        return (whole if missing > 0 else Events.none()), missing >= 0
    # The difference of two doubles need not be one.
    parts = []
    while missing:
        part = float(missing)
        parts.append(part if part <= missing else float(np.nextafter(part, 0)))
        missing -= Fraction(parts[-1])
    return Events.under(whole.keys[0].as_py(), whole.ids.repeat(len(parts)), np.array(parts)), True
