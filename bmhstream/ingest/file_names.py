"""One name for each real file whose keys are named after it, however its path is spelled."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable

from bmhstream.ingest.file_marks import Mark, end_of, inode_of
from bmhstream.readers.input_sources import FileSource


class FileNames:
    def __init__(self, known: Iterable[tuple[str, Mark]], has_keys: Callable[[str], bool]) -> None:
        """`known` are the names that the store has, each with its latest mark."""
        self._has_keys = has_keys
        self._by_clue: dict[object, list[tuple[str, Mark]]] = defaultdict(list)
        for name, mark in known:
            for clue in (mark.route, mark.place, tuple(mark.inode)):
                self._by_clue[clue].append((name, mark))
        # The real path of the file that has each name in this run.
        self._holders: dict[str, str] = {}

    def name_of(self, source: FileSource, real: str, route: str, place: str) -> str:
        """The name under which the store has the file; failing that, its path as given."""
        given = os.path.normpath(source.name)
        known = [name for clue in (route, place) for name, _ in self._by_clue.get(clue, ())]
        known = known or [
            name
            for name, mark in self._by_clue.get(tuple(inode_of(source)), ())
            if _may_lead_to(name, real) and end_of(source, mark.length) == mark.end
        ]
        in_use = () if given in known else filter(self._has_keys, known)
        for name in (*in_use, given, real):
            if self._holders.setdefault(name, real) == real:
                break
        return name


def _may_lead_to(name: str, real: str) -> bool:
    """An inode alone proves nothing, as that of a deleted file is soon given to another."""
    steps = [step for step in name.split(os.sep) if step not in ("", os.pardir)]
    return real.split(os.sep)[-len(steps) :] == steps or os.path.realpath(name) == real
