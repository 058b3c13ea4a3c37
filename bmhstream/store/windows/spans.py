"""The lengths of a window and of its steps."""

import re
from dataclasses import astuple, dataclass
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
_UNITS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}
_LONGEST = 36_525 * _UNITS["d"]
_FEWEST_DEFAULT_STEPS = 7


class Window(NamedTuple):
    """In milliseconds. Step `n` begins `n * step` after the Unix epoch."""

    length: int
    step: int

    @property
    def steps(self) -> int:
        return self.length // self.step

    def options(self) -> dict[str, str]:
        """As `SketchStore` takes them."""
        return {"window": span_text(self.length), "step": span_text(self.step)}


def checked_window(window: Span | None, step: Span | None) -> Window | None:
    if window is None:
        if step is not None:
            raise ParameterError("a step needs a window")
        return None
    length = span_milliseconds("window", window)
    if step is None:
        fitting = (
            unit
            for unit in map(_UNITS.__getitem__, "dhm")
            if not length % unit and length >= _FEWEST_DEFAULT_STEPS * unit
        )
        return Window(length, next(fitting, _UNITS["s"]))
    if length % (unit := span_milliseconds("step", step)):
        raise ParameterError(
            f"the window must be a whole number of steps, and {span_text(length)} is no "
            f"multiple of {span_text(unit)}"
        )
    return Window(length, unit)


def span_text(milliseconds: int) -> str:
    name = next(name for name in "dhms" if not milliseconds % _UNITS[name])
    return f"{milliseconds // _UNITS[name]}{name}"


def describe_window(window: Window | None) -> str:
    if window is None:
        return "no window"
    return "a window of {window} in steps of {step}".format_map(window.options())


def require_mergeable(ours: Window | None, theirs: Window | None) -> None:
    if ours != theirs:
        raise IncompatibleError(
            f"cannot merge: one has {describe_window(ours)}, and the other "
            f"{describe_window(theirs)}"
        )


def span_milliseconds(name: str, span: Span) -> int:
    if isinstance(span, timedelta):
        seconds, rest = divmod(span, timedelta(seconds=1))
        if rest:
            raise ParameterError(f"{name} must be a whole number of seconds, not {span}")
        length = seconds * _UNITS["s"]
    elif not isinstance(span, str):
        raise TypeError(
            f"{name} must be text such as '28d', or a timedelta, not {type(span).__name__}"
        )
    elif match := re.fullmatch(r"\s*([0-9]{1,20}) ?([smhdw])\s*", span):
        length = int(match[1]) * _UNITS[match[2]]
    else:
        raise ParameterError(
            f"{name} must be a whole number and a unit, as in 90s, 15m, 6h, 28d or 2w, not {span!r}"
        )
    if not 0 < length <= _LONGEST:
        raise ParameterError(f"{name} must be from a second to 100 years, not {span}")
    return length


def step_of(window: Window, times: Any) -> Any:
    """The step of a time in milliseconds, or of each in an array."""
    latest = times.max(initial=0) if isinstance(times, np.ndarray) else times
    if latest > latest_allowed_time():
        raise InputError(f"the time {format_time(int(latest))} is more than a day in the future")
    return times // window.step


# Where a store's window stands, and the counts that say which values its tables have.


_NAME = "window"
WINDOW_TABLES = "window_parts", "window_steps"
# The newest step of a store that has seen no time. Every real step is far above it.
NO_STEP = -(2**61)


@dataclass
class WindowState:
    window: Window
    newest: int = NO_STEP
    version: bytes = b""  # like the head's, but expiry leaves it as it is
    slots: int = 0  # those below this have a value in `window_parts`
    entries: int = 0  # in those values
    log_values: int = 0
    log_entries: int = 0
    log_reads: int = 0  # advances since the log was last folded

    @property
    def oldest(self) -> int:
        return self.newest - self.window.steps + 1

    def facts(self) -> dict[str, str | None]:
        """For `info`."""
        start, end = (
            None if self.newest == NO_STEP else format_time(step * self.window.step)
            for step in (self.oldest, self.newest + 1)
        )
        return {**self.window.options(), "window_start": start, "window_end": end}

    def save(self, transaction: Transaction) -> None:
        window, *rest = astuple(self)
        transaction.put_meta(_NAME, [*window, *rest])


def load_window_state(transaction: Transaction) -> WindowState | None:
    if (stored := transaction.get_meta(_NAME)) is None:
        return None
    fields = checked_fields(stored, int, int, int, bytes, int, int, int, int, int)
    if min(fields[4:]) < 0 or fields[4] > transaction.slot_count:
        raise DamageError("the counts of its window are out of range")
    return WindowState(*decode_window(fields[:3]), *fields[3:])


def version_of(transaction: Transaction) -> bytes:
    """Two stores with one version have the same events, but for those that have expired."""
    return (load_window_state(transaction) or transaction.head).version


def decode_window(stored: Any) -> tuple[Window, int]:
    """A window and its newest step."""
    length, step, newest = checked_fields(stored, int, int, int)
    try:
        window = checked_window(length * MILLISECOND, step * MILLISECOND)
    except (ParameterError, OverflowError):
        window = None
    if window is None or not (newest == NO_STEP or abs(newest * step) < 2**62):
        raise DamageError("its window is out of range")
    return window, newest
