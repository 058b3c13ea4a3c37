"""A store's window: its length and step, and the stored state that says where it stands."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from bmhstream.columns.times import format_time, latest_allowed_time
from bmhstream.errors import IncompatibleError, InputError, ParameterError
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import checked_fields
from bmhstream.store.tables.transaction import Transaction

Span = str | timedelta

MILLISECOND = timedelta(milliseconds=1)
_UNIT_MILLISECONDS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}
_LONGEST_SPAN = 36_525 * _UNIT_MILLISECONDS["d"]
_FEWEST_DEFAULT_STEPS = 7

_META_NAME = "window"
WINDOW_TABLES = "window_parts", "window_steps"
# The newest step of a store that has seen no time. Every real step is far above it.
NO_STEP = -(2**61)


class Window(NamedTuple):
    """The length of a window and of its steps, in milliseconds.

    Step `n` begins `n * step` after the Unix epoch. Released pickles name this class and module.
    """

    length: int
    step: int

    @property
    def steps(self) -> int:
        return self.length // self.step

    def options(self) -> dict[str, str]:
        """Return the `window` and `step` arguments that would give a `SketchStore` this window."""
        return {"window": span_text(self.length), "step": span_text(self.step)}


def checked_window(window: Span | None, step: Span | None) -> Window | None:
    """Validate a store's `window` and `step` arguments, and return None if there is no window.

    The default step is the largest of a day, an hour and a minute that divides the window into
    seven or more whole steps, and otherwise a second.
    """
    if window is None:
        if step is not None:
            raise ParameterError("a step needs a window")
        return None
    length = span_milliseconds("window", window)
    if step is None:
        fitting = (
            unit
            for unit in map(_UNIT_MILLISECONDS.__getitem__, "dhm")
            if not length % unit and length >= _FEWEST_DEFAULT_STEPS * unit
        )
        return Window(length, next(fitting, _UNIT_MILLISECONDS["s"]))
    if length % (unit := span_milliseconds("step", step)):
        raise ParameterError(
            f"the window must be a whole number of steps, and {span_text(length)} is no "
            f"multiple of {span_text(unit)}"
        )
    return Window(length, unit)


def span_text(milliseconds: int) -> str:
    """Format whole seconds, given in milliseconds, in the largest unit that fits, as in "28d"."""
    name = next(name for name in "dhms" if not milliseconds % _UNIT_MILLISECONDS[name])
    return f"{milliseconds // _UNIT_MILLISECONDS[name]}{name}"


def describe_window(window: Window | None) -> str:
    if window is None:
        return "no window"
    return "a window of {window} in steps of {step}".format_map(window.options())


def require_mergeable(ours: Window | None, theirs: Window | None) -> None:
    """Raise `IncompatibleError` unless both have the same window, or neither has one."""
    if ours != theirs:
        raise IncompatibleError(
            f"cannot merge: one has {describe_window(ours)}, "
            f"and the other {describe_window(theirs)}"
        )


def span_milliseconds(name: str, span: Span) -> int:
    """Parse a span such as "28d", or a timedelta. Errors call the argument `name`."""
    if isinstance(span, timedelta):
        seconds, rest = divmod(span, timedelta(seconds=1))
        if rest:
            raise ParameterError(f"{name} must be a whole number of seconds, not {span}")
        length = seconds * _UNIT_MILLISECONDS["s"]
    elif not isinstance(span, str):
        raise TypeError(
            f"{name} must be text such as '28d', or a timedelta, not {type(span).__name__}"
        )
    elif match := re.fullmatch(r"\s*([0-9]{1,20}) ?([smhdw])\s*", span):
        length = int(match[1]) * _UNIT_MILLISECONDS[match[2]]
    else:
        raise ParameterError(
            f"{name} must be a whole number and a unit, as in 90s, 15m, 6h, 28d or 2w, not {span!r}"
        )
    if not 0 < length <= _LONGEST_SPAN:
        raise ParameterError(f"{name} must be from a second to 100 years, not {span}")
    return length


def step_of(window: Window, times: Any) -> Any:
    """Return the step of a time in milliseconds, or the steps of an array of times.

    A time more than a day in the future is an `InputError`.
    """
    latest = times.max(initial=0) if isinstance(times, np.ndarray) else times
    if latest > latest_allowed_time():
        raise InputError(f"the time {format_time(int(latest))} is more than a day in the future")
    return times // window.step


@dataclass
class WindowState:
    """Where a store's window stands, and counts of what its tables hold."""

    window: Window
    newest: int = NO_STEP  # the window's newest step
    version: bytes = b""  # random; new when events are added or deleted, but not when they expire
    slots: int = 0  # the slots below this have a value in `window_parts`
    entries: int = 0  # how many entries those values hold
    log_values: int = 0  # the length of the window log, in stored values
    log_entries: int = 0  # and in entries
    log_reads: int = 0  # how many advances have read the log since it was last folded

    @property
    def oldest(self) -> int:
        return self.newest - self.window.steps + 1

    def facts(self) -> dict[str, str | None]:
        """Return the window's entries for `SketchStore.info`."""
        start, end = (
            None if self.newest == NO_STEP else format_time(step * self.window.step)
            for step in (self.oldest, self.newest + 1)
        )
        return {**self.window.options(), "window_start": start, "window_end": end}

    def save(self, transaction: Transaction) -> None:
        window = [self.window.length, self.window.step, self.newest]
        counts = [self.slots, self.entries, self.log_values, self.log_entries, self.log_reads]
        transaction.put_meta(_META_NAME, [*window, self.version, *counts])


def load_window_state(transaction: Transaction) -> WindowState | None:
    """Read the state of the store's window, or return None if it has no window."""
    if (stored := transaction.get_meta(_META_NAME)) is None:
        return None
    fields = checked_fields(stored, int, int, int, bytes, int, int, int, int, int)
    version, slots, entries, log_values, log_entries, log_reads = fields[3:]
    if min(fields[4:]) < 0 or slots > transaction.slot_count:
        raise DamageError("the counts of its window are out of range")
    window, newest = decode_window(fields[:3])
    return WindowState(window, newest, version, slots, entries, log_values, log_entries, log_reads)


def version_of(transaction: Transaction) -> bytes:
    """Return the store's version. Stores with equal versions differ only by expired events."""
    return (load_window_state(transaction) or transaction.head).version


def decode_window(stored: Any) -> tuple[Window, int]:
    """Decode the stored list `[length, step, newest]` into a window and its newest step."""
    length, step, newest = checked_fields(stored, int, int, int)
    try:
        window = checked_window(length * MILLISECOND, step * MILLISECOND)
    except (ParameterError, OverflowError):
        window = None
    if window is None or not (newest == NO_STEP or abs(newest * step) < 2**62):
        raise DamageError("its window is out of range")
    return window, newest
