"""Refuse times that are too far ahead, and refuse the same ones when an input is read again.

A time is too far ahead if it is more than a day after the clock, or more than `--max-jump` after
the newest time so far. Both limits advance, so a time that is refused today may pass tomorrow. But
a file's checkpoint counts and digests its events: if a skipped row later became an event, the file
would no longer match its checkpoint. So the checkpoint also records which times were refused, and
a later reading replays those decisions.
"""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.times import format_time, latest_allowed_time
from bmhstream.columns.unix_times import NO_TIME

# [earliest, latest, count, until]: the next `count` times from `earliest` to `latest` were refused,
# the last of them after `until` events. Checkpoints store these lists; see docs/formats.md.
RefusedRange = list[int]

_STRETCH_AFTER_JUMP = 64


class JumpLimit:
    """The rule of `--max-jump`, shared by all the inputs of one run. Times are in milliseconds.

    `stored_newest` returns the store's newest time. It is called for each block, because other
    writers move the window too.
    """

    def __init__(self, span: int, span_text: str, stored_newest: Callable[[], int]) -> None:
        self._span, self._span_text, self._stored_newest = span, span_text, stored_newest
        self._newest = NO_TIME

    def jumps(self, times: Integers, newest_known: int) -> dict[int, str]:
        """Check the next times. Return the index of each that jumps, with the reason to report.

        A refused time does not become the newest. If no earlier time is known, the first passes.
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
            accepted = int(jumps[0]) if len(jumps) else len(stretch)
            newest, start, length = int(running[accepted]), start + accepted, 4 * length
            if len(jumps):
                reasons[start] = (
                    f"is more than --max-jump {self._span_text} ahead of the newest time so far, "
                    f"{format_time(newest)}"
                )
                start, length = start + 1, _STRETCH_AFTER_JUMP
        self._newest = newest
        return reasons


class FutureTimeFilter:
    """Decides which times of one input are refused. It must see all of them, in order.

    An earlier run may have stored the input's first `known` events. Up to there, exactly the times
    that it recorded in `earlier` are refused. `refusals` is the record for the next checkpoint.
    """

    def __init__(
        self,
        earlier: Iterable[RefusedRange] = (),
        known: int = 0,
        jump_limit: JumpLimit | None = None,
    ) -> None:
        self.refusals: list[RefusedRange] = []
        self._jump_limit = jump_limit
        self._earlier, self._known = deque(earlier), known
        # The number of times accepted so far, and the newest of them.
        self._events, self._newest = 0, NO_TIME
        self._newest_before_refusal = NO_TIME
        # The reason for each jump in the last block, by its index there.
        self._jumps: dict[int, str] = {}

    def refuse(self, times: Integers) -> NDArray[np.bool_]:
        """Check the next block of times, and return a mask of those that are refused."""
        refused, ahead = self._replay_refusals(times), times > latest_allowed_time()
        if ahead.any() or self._jump_limit is not None:
            is_known = ~refused & (self._events + np.cumsum(~refused) <= self._known)
            refused |= ahead & ~is_known
            if self._jump_limit is not None:
                new = np.flatnonzero(~(refused | is_known))
                newest_known = int(times.max(where=is_known, initial=self._newest))
                jumps = self._jump_limit.jumps(times[new], newest_known)
                self._jumps = {int(new[index]): reason for index, reason in jumps.items()}
                refused[list(self._jumps)] = True
        if indexes := np.flatnonzero(refused).tolist():
            newest = np.maximum.accumulate(np.where(refused, self._newest, times)).tolist()
            for refused_before, index in enumerate(indexes):
                self._record(int(times[index]), self._events + index - refused_before)
                self._newest_before_refusal = max(newest[index], self._newest)
        self._events += len(times) - len(indexes)
        self._newest = int(times.max(where=~refused, initial=self._newest))
        return refused

    def reason(self, index: int, time: int) -> str:
        """Say why the time at this index of the last block was refused."""
        if time > latest_allowed_time():
            return f"time {format_time(time)} is more than a day in the future"
        why = self._jumps.get(index, "was too far ahead when it was first read")
        return f"time {format_time(time)} {why}"

    def _replay_refusals(self, times: Integers) -> NDArray[np.bool_]:
        """Return a mask of the times in this block that the earlier run refused."""
        refused = np.zeros(len(times), np.bool_)
        # `events + i` is the number of events before index i, for any i from `start` on.
        start, events = 0, self._events
        while self._earlier:
            earliest, latest, count, until = self._earlier.popleft()
            until, rest = min(until, self._known), times[start:]
            indexes = start + np.flatnonzero((rest >= earliest) & (rest <= latest))[:count]
            indexes = indexes[events + indexes - np.arange(len(indexes)) <= until]
            refused[indexes] = True
            start, events = int(indexes.max(initial=start - 1)) + 1, events - len(indexes)
            if len(indexes) < count and events + len(times) <= until:
                # The range goes on in the next block.
                self._earlier.appendleft([earliest, latest, count - len(indexes), until])
                break
        return refused

    def _record(self, time: int, until: int) -> None:
        """Add a time that was refused after `until` events to `refusals`, in few ranges.

        Refusals with no event between them share a range. Two ranges are merged if no accepted
        time falls into the result. The last range is not merged until an event follows it: its
        rows may yet be deleted from the end of the file, and new rows take their place.
        """
        refusals, new = self.refusals, [time, time, 1, until]
        if refusals and refusals[-1][3] == until:
            new = _merge_ranges(refusals.pop(), new)
        elif len(refusals) > 1:
            merged = _merge_ranges(*refusals[-2:])
            if merged[0] > self._newest_before_refusal:
                refusals[-2:] = [merged]
        refusals.append(new)


def _merge_ranges(first: RefusedRange, second: RefusedRange) -> RefusedRange:
    return [min(first[0], second[0]), max(first[1], second[1]), first[2] + second[2], second[3]]
