"""Refuse the times that are too far ahead, and refuse the same ones when an input is read again.

A position counts an input's events. If a row that was skipped became an event as the days passed,
the input would no longer start with what the store has of it.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.times import latest_allowed
from bmhstream.columns.unix_times import NO_TIME

# [earliest, latest, count, until]: the next `count` times from `earliest` to `latest` were refused,
# the last of them after `until` events.
Refusals = list[int]


class FutureRows:
    """Sees one input's times in order. Its first `known` events are judged by `earlier` alone."""

    def __init__(self, earlier: Iterable[Refusals] = (), known: int = 0) -> None:
        self.refusals: list[Refusals] = []
        self._earlier, self._known = deque(earlier), known
        self._events = 0
        # The newest of the events so far, and of those before the last refusal.
        self._newest = self._newest_then = NO_TIME

    def among(self, times: Integers) -> NDArray[np.bool_]:
        refused, ahead = self._refused_before(times), times > latest_allowed()
        if ahead.any():
            refused |= ahead & (self._events + np.cumsum(~refused) > self._known)
        if places := np.flatnonzero(refused).tolist():
            newest = np.maximum.accumulate(np.where(refused, self._newest, times)).tolist()
            for count, place in enumerate(places):
                self._note(int(times[place]), self._events + place - count)
                self._newest_then = max(newest[place], self._newest)
        self._events += len(times) - len(places)
        self._newest = int(times.max(where=~refused, initial=self._newest))
        return refused

    def _refused_before(self, times: Integers) -> NDArray[np.bool_]:
        refused = np.zeros(len(times), np.bool_)
        # With the events before the block, less its refusals so far.
        start, events = 0, self._events
        while self._earlier:
            earliest, latest, count, until = self._earlier.popleft()
            until, rest = min(until, self._known), times[start:]
            places = start + np.flatnonzero((rest >= earliest) & (rest <= latest))[:count]
            places = places[events + places - np.arange(len(places)) <= until]
            refused[places] = True
            start, events = int(places.max(initial=start - 1)) + 1, events - len(places)
            if len(places) < count and events + len(times) <= until:
                self._earlier.appendleft([earliest, latest, count - len(places), until])
                break
        return refused

    def _note(self, time: int, until: int) -> None:
        """Those after the last event stay apart: if they are deleted, new rows take their place."""
        refusals, new = self.refusals, [time, time, 1, until]
        if refusals and refusals[-1][3] == until:
            new = _joined(refusals.pop(), new)
        elif len(refusals) > 1 and (both := _joined(*refusals[-2:]))[0] > self._newest_then:
            refusals[-2:] = [both]
        refusals.append(new)


def _joined(first: Refusals, second: Refusals) -> Refusals:
    return [min(first[0], second[0]), max(first[1], second[1]), first[2] + second[2], second[3]]
