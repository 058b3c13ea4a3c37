"""Refuse the times that are too far ahead, and refuse the same ones when an input is read again.

A time is too far ahead of the clock by a day, or of the newest time so far by `--max-jump`. Both
limits move on, and a position counts an input's events. If a row that was skipped became an event
later, the input would no longer start with what the store has of it.
"""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.times import format_time, latest_allowed_time
from bmhstream.columns.unix_times import NO_TIME

# [earliest, latest, count, until]: the next `count` times from `earliest` to `latest` were refused,
# the last of them after `until` events.
RefusedRange = list[int]

_STRETCH_AFTER_JUMP = 64


class JumpLimit:
    """The rule of `--max-jump`, for all the inputs of one run. Times are in milliseconds."""

    def __init__(self, span: int, span_text: str, stored_newest: Callable[[], int]) -> None:
        """`stored_newest` is asked for each block, since other writers move the window too."""
        self._span, self._span_text, self._stored_newest = span, span_text, stored_newest
        self._newest = NO_TIME

    def jumps(self, times: Integers, newest_known: int) -> dict[int, str]:
        """Take the next times, and return why each that jumps is refused, by its index.

        A refused time does not become the newest. With no time before it, the first is taken.
        """
        if not len(times):
            return {}
        newest = max(self._newest, self._stored_newest(), newest_known)
        newest = int(times[0]) if newest == NO_TIME else newest
        reasons, start, length = {}, 0, len(times)
        # A running maximum is right up to the first jump, and starts again after it. It then
        # begins with a short stretch, so that many jumps do not each cost a pass over the block.
        while len(stretch := times[start : start + length]):
            running = np.maximum.accumulate(np.concatenate([[newest], stretch]))
            jumps = np.flatnonzero(stretch > running[:-1] + self._span)
            taken = int(jumps[0]) if len(jumps) else len(stretch)
            newest, start, length = int(running[taken]), start + taken, 4 * length
            if len(jumps):
                reasons[start] = (
                    f"is more than --max-jump {self._span_text} ahead of the newest time so far, "
                    f"{format_time(newest)}"
                )
                start, length = start + 1, _STRETCH_AFTER_JUMP
        self._newest = newest
        return reasons


class FutureTimeFilter:
    """Sees one input's times in order. Its first `known` events are judged by `earlier` alone."""

    def __init__(
        self,
        earlier: Iterable[RefusedRange] = (),
        known: int = 0,
        jump_limit: JumpLimit | None = None,
    ) -> None:
        self.refusals: list[RefusedRange] = []
        self.jump_limit = jump_limit
        self._earlier, self._known = deque(earlier), known
        self._events = 0
        # The newest of the events so far, and of those before the last refusal.
        self._newest = self._newest_then = NO_TIME
        # Why the times of the last block that jumped were refused, by their index in it.
        self._jumps: dict[int, str] = {}

    def among(self, times: Integers) -> NDArray[np.bool_]:
        """Take the next block of times, and tell which are refused."""
        refused, ahead = self._refused_before(times), times > latest_allowed_time()
        if ahead.any() or self.jump_limit is not None:
            is_known = ~refused & (self._events + np.cumsum(~refused) <= self._known)
            refused |= ahead & ~is_known
            if self.jump_limit is not None:
                new = np.flatnonzero(~(refused | is_known))
                newest_known = int(times.max(where=is_known, initial=self._newest))
                jumps = self.jump_limit.jumps(times[new], newest_known)
                self._jumps = {int(new[index]): reason for index, reason in jumps.items()}
                refused[list(self._jumps)] = True
        if places := np.flatnonzero(refused).tolist():
            newest = np.maximum.accumulate(np.where(refused, self._newest, times)).tolist()
            for count, place in enumerate(places):
                self._note(int(times[place]), self._events + place - count)
                self._newest_then = max(newest[place], self._newest)
        self._events += len(times) - len(places)
        self._newest = int(times.max(where=~refused, initial=self._newest))
        return refused

    def reason(self, index: int, time: int) -> str:
        """Say why the time at this index of the last block was refused."""
        if time > latest_allowed_time():
            return f"time {format_time(time)} is more than a day in the future"
        why = self._jumps.get(index, "was too far ahead when it was first read")
        return f"time {format_time(time)} {why}"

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


def _joined(first: RefusedRange, second: RefusedRange) -> RefusedRange:
    return [min(first[0], second[0]), max(first[1], second[1]), first[2] + second[2], second[3]]
