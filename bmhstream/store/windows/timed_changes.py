"""The former type of changes with steps. Use `Changes`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.store.changes import TimedEntries
from bmhstream.store.writing import Changes


class TimedChanges(NamedTuple):
    keys: Sequence[str]  # distinct
    entries: TimedEntries  # their owners are indices into `keys`
    events: Integers  # how many each entry stands for, should it come too late

    @staticmethod
    def of_parts(changes: Changes, steps: Integers, events: Any = 1) -> Changes:
        return changes.with_steps(steps, events)

    @property
    def ids(self) -> NDArray[np.uint64]:
        return self.entries.ids

    def only(self, kept: NDArray[np.bool_]) -> "TimedChanges":
        """These entries, and the keys that have any of them."""
        entries = self.entries[kept]
        present = np.bincount(entries.owners, minlength=len(self.keys)) > 0
        if present.all():
            return TimedChanges(self.keys, entries, self.events[kept])
        keys = [self.keys[code] for code in np.flatnonzero(present).tolist()]
        codes = present.cumsum() - 1
        return TimedChanges(keys, entries.with_owners(codes[entries.owners]), self.events[kept])
