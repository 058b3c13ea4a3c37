"""Keep the positions of inputs: look up their marks, and make the next ones."""

import os
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from bmhstream.events.marks import (
    Fingerprint,
    Mark,
    end_of,
    inode_of,
    marks_in,
    position_of,
    short_digest,
    stamp_of,
)
from bmhstream.events.names import plain_name
from bmhstream.events.options import Fields, Form
from bmhstream.events.resume import Candidates
from bmhstream.events.sources import STANDARD_INPUT, FileSource, Source
from bmhstream.events.spool import BUCKETS
from bmhstream.store import SketchStore

_MOST_EARLIER_MARKS = 8


class Account:
    """One input's position: as it is stored, and as the events read so far would make it."""

    def __init__(self, name: str, stored: Any, details: dict[str, Any]) -> None:
        """`details` are the entries of a mark that describe the input and not its events."""
        self.name = name
        self.stored = stored
        self.marks = marks_in(stored)
        self.fingerprint = Fingerprint()
        self.skipped = 0
        self.finished = False
        self.is_pipe = "process" in details
        self._details = details
        self._earlier = self.marks[:_MOST_EARLIER_MARKS]
        self._confirmed: Mark | None = None
        self._known_events = self._settled = self._buckets = 0

    @property
    def is_untouched(self) -> bool:
        """Whether the file was ingested whole and has not been written since."""
        stamp = self._details.get("stamp")
        return bool(
            stamp and self.marks and self.marks[0].finished and self.marks[0].stamp == stamp
        )

    @property
    def is_behind(self) -> bool:
        """Whether known events are still to come. A commit now would move the position back."""
        return self.fingerprint.count < self._known_events

    def continues(self, mark: Mark) -> None:
        self._earlier = [old for old in self.marks if old != mark][:_MOST_EARLIER_MARKS]
        self._known_events, self._settled, self._buckets = mark.events, mark.settled, mark.buckets

    def confirms(self, mark: Mark) -> None:
        """The file holds just this mark's events, so only its name and times are news."""
        self.continues(mark)
        self._known_events = 0
        self._confirmed = replace(mark, **{**self._details, "round": mark.round})

    def position(self, buckets_done: int = BUCKETS) -> dict[str, Any] | None:
        """The position once so many buckets of the pending events are committed."""
        is_settled = buckets_done == BUCKETS
        if self.is_pipe and self.finished and is_settled:
            return None
        mark = self._confirmed or self.fingerprint.mark(
            settled=self.fingerprint.count if is_settled else self._settled,
            buckets=0 if is_settled else max(buckets_done, self._buckets),
            skipped=self.skipped,
            finished=self.finished and is_settled,
            **self._details,
        )
        return position_of([mark] if self.is_pipe else [mark, *self._earlier])

    def note_commit(self, position: dict[str, Any] | None, buckets_done: int) -> None:
        self.stored = position
        if buckets_done == BUCKETS:
            self._settled, self._buckets = self.fingerprint.count, 0


class Round(NamedTuple):
    """One `--again` of some inputs, however many runs it takes."""

    name: str
    number: int

    def position(self, *, finished: bool) -> dict[str, Any]:
        return {"round": self.number, "finished": finished}


class Ledger:
    """The positions of all inputs that are read with one choice of columns."""

    def __init__(self, path: Path, store: SketchStore | None, fields: Fields, form: Form) -> None:
        self._store_path, self._store, self._form = os.path.realpath(path), store, form
        self.is_keyed_by_path = form.text and fields.as_key is None
        columns = fields.columns()
        choice = [plain_name(columns.get(role, "")) for role in ("key", "element", "weight")]
        if form.text:
            choice = ["", "", str(form.shingle)]
        self._prefix = f"ingest:{short_digest(*choice, fields.as_key or '')}:"
        self._round = ""

    def refresh(self, store: SketchStore | None) -> None:
        """Look at the store anew, which may not have existed before."""
        self._store = store

    def begin_round(self, paths: list[str]) -> Round:
        """Set aside all marks but those of an interrupted `--again` of these same inputs."""
        name = f"ingest-again:{short_digest(self._prefix, *map(os.path.realpath, paths))}"
        last = self._position(name) or {"round": 0, "finished": True}
        number = last["round"] + last["finished"]
        self._round = f"{name.partition(':')[2]}:{number}"
        return Round(name, number)

    def account(self, source: Source) -> Account:
        if not isinstance(source, FileSource):
            path = STANDARD_INPUT
        elif self.is_keyed_by_path:
            path = os.path.normpath(source.name)
        else:
            path = os.path.realpath(source.name)
        name = self._prefix + os.fsencode(path).decode(errors="backslashreplace")
        stored = self._position(name)
        details: dict[str, Any] = {"round": self._round}
        if isinstance(source, FileSource):
            # A growing file has to be seen no shorter than any other ingest has seen it.
            source.refresh()
            length = source.status.st_size
            details.update(inode=inode_of(source), length=length, end=end_of(source, length))
            details.update(stamp=stamp_of(source, self._form), route=self._route(source))
        else:
            details.update(process=os.getpid())
        return Account(name, stored, details)

    def _route(self, source: FileSource) -> str:
        """The way from the store to the file, which stays when both are copied elsewhere."""
        return short_digest(os.path.relpath(os.path.realpath(source.name), self._store_path))

    def candidates(self, source: Source, account: Account) -> Candidates:
        latest = account.marks[0] if account.marks else None
        if latest and (self._round not in ("", latest.round) or _is_running(latest.process)):
            latest = None
        if self.is_keyed_by_path:
            has_key = self._store is not None and os.path.normpath(source.name) in self._store
            return Candidates(latest if has_key else None, [], [])
        if self._round or not isinstance(source, FileSource):
            return Candidates(latest, [], [])
        renamed = [
            mark
            for clue in (tuple(inode_of(source)), self._route(source))
            for name, mark in self._by_clue.get(clue, ())
            if name != account.name and end_of(source, mark.length) == mark.end
        ]
        return Candidates(latest, account.marks[1:], renamed)

    def twin_of(self, account: Account) -> str | None:
        """The path of another input that had the very same events."""
        name = self._by_digest.setdefault(account.fingerprint.digest, account.name)
        return None if name == account.name else name.removeprefix(self._prefix)

    def _position(self, name: str) -> Any:
        return None if self._store is None else self._store.position(name)

    @cached_property
    def _all_marks(self) -> list[tuple[str, Mark]]:
        positions = {} if self._store is None else self._store.positions()
        ours = (name for name in positions if name.startswith(self._prefix))
        return [(name, mark) for name in ours for mark in marks_in(positions[name])]

    @cached_property
    def _by_clue(self) -> dict[object, list[tuple[str, Mark]]]:
        """The marks by what a file keeps when its name changes: its inode, or its route."""
        marks: dict[object, list[tuple[str, Mark]]] = defaultdict(list)
        for name, mark in self._all_marks:
            marks[tuple(mark.inode)].append((name, mark))
            marks[mark.route].append((name, mark))
        return marks

    @cached_property
    def _by_digest(self) -> dict[str, str]:
        return {mark.digest: name for name, mark in self._all_marks}


def _is_running(process: int) -> bool:
    """A pipe that another process is still reading is not this one, however alike they start."""
    if process in (0, os.getpid()):
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
