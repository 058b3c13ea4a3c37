"""The lengths of a window and of its steps."""

import re
from datetime import timedelta
from typing import NamedTuple

from bmhstream.errors import IncompatibleError, ParameterError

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
