"""Convert numbers and local times to the package's form of a time: Unix milliseconds, in UTC."""

import difflib
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.errors import ParameterError

# Stands for a missing or unreadable time. It has the same value as numpy's NaT.
NO_TIME = -(2**63)
# The years 1 to 9999.
FIRST_TIME, LAST_TIME = -62_135_596_800_000, 253_402_300_799_999
# Microseconds in each unit that a Unix time may have.
UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
DAY = 86_400_000
EPOCH = datetime(1970, 1, 1)
MILLISECOND = timedelta(milliseconds=1)

# The usual abbreviations that have had one meaning since 1970, by hours ahead of UTC. CST, IST, BST
# and PST have had several, and until 2014 the tz database used EST for Australia too.
_ABBREVIATIONS_BY_HOURS = (
    *((-10, "HST"), (-9, "AKST"), (-8, "AKDT"), (-7, "MST"), (-6, "MDT"), (-4, "EDT")),
    *((0, "WET"), (1, "WEST CET WAT"), (2, "CEST EET CAT SAST"), (3, "EEST EAT")),
    *((8, "HKT AWST"), (9, "JST"), (9.5, "ACST"), (10, "AEST"), (10.5, "ACDT"), (11, "AEDT")),
    *((12, "NZST"), (13, "NZDT")),
)
ABBREVIATIONS = {name: hours for hours, names in _ABBREVIATIONS_BY_HOURS for name in names.split()}

# A day, half an hour, a minute and a second: the spans in which to look for a clock change.
_SPANS = (DAY, 1_800_000, 60_000, 1000)


def unix_times(numbers: NDArray[Any], unit: str | None = None) -> Integers:
    """Convert numbers to Unix milliseconds, with NO_TIME for each that is out of range.

    Without a unit, a number of 9 or 10 digits is in seconds, and one of 12 or 13 in milliseconds.
    """
    if unit == "ns" and numbers.dtype.itemsize == 8:  # too many digits for a double
        numbers, unit = numbers // 1000, "us"
    values = numbers.astype(np.float64)
    scale: Any = UNITS.get(unit or "")
    if scale is None:
        # The gap leaves out numbers such as 202401311200, which are dates.
        are_millis = ((values >= 1e11) & (values < 19e10)) | ((values >= 21e10) & (values < 1e13))
        scale = np.where((values >= 1e8) & (values < 1e10), 1e6, np.where(are_millis, 1e3, np.nan))
    # Rounded to microseconds first, as the double nearest to x.123 may be below it.
    with np.errstate(over="ignore", invalid="ignore"):
        times = np.floor(np.rint(values * scale) / 1000)
    return np.where((times >= FIRST_TIME) & (times <= LAST_TIME), times, NO_TIME).astype(np.int64)


def find_zone(name: str) -> ZoneInfo:
    """Look up an IANA time zone, or raise ParameterError with a suggestion."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
    if not known:
        advice = "this system has no time zone database, which `pip install tzdata` supplies"
    elif close := difflib.get_close_matches(name.lower(), known, 1, 0.8):
        advice = f"did you mean {known[close[0]]}?"
    else:
        advice = "give an IANA name, such as Europe/Paris or America/New_York"
    raise ParameterError(f"--time-zone {name!r} is not known; {advice}")


class LocalZone:
    """Converts a zone's wall-clock times, counted in milliseconds as if they were UTC, to UTC.

    NO_TIME stays NO_TIME. `notify` is told when a time is one that the clocks showed twice.
    """

    def __init__(self, name: str, notify: Callable[[str], None]) -> None:
        self._zone, self._notify = find_zone(name), notify

    def to_utc(self, local: Integers) -> Integers:
        """Convert times. A skipped time gives NO_TIME, and a repeated one its earlier instant."""
        before, after = self._offsets(local)
        if (before > after).any():
            self._notify(
                f"some times came twice in {self._zone.key}, as the clocks went back; each is "
                "read as the earlier of the two. To tell them apart, write them with their offset"
            )
        return np.where(before < after, NO_TIME, local - before)

    def dates_to_utc(self, midnights: Integers) -> Integers:
        """Convert dates to their first instant, also where the clocks skipped midnight."""
        before: Integers = self._offsets(midnights)[0]
        return midnights - before

    def abbreviated_to_utc(self, local: Integers, abbreviation: str) -> Integers:
        """Convert times that name their zone by an abbreviation, such as CST.

        A time gives NO_TIME unless this zone was using that abbreviation then.
        """
        first, second = self._offsets(local, abbreviation)
        offsets = np.where(first == NO_TIME, second, first)
        # Moscow has put its clocks back and kept the abbreviation.
        is_known = (offsets != NO_TIME) & ((second == NO_TIME) | (second == offsets))
        return np.where(is_known, local - offsets, NO_TIME)

    def _offsets(self, local: Integers, abbreviation: str | None = None) -> Integers:
        """Return two rows of UTC offsets: by the rules before and after the nearest clock change.

        The rows differ only for a time that is skipped or repeated. Asking the zone is slow, so it
        is asked about the two ends of each day, and about shorter spans only where those disagree.
        """
        offsets = np.zeros((2, len(local)), np.int64)
        rows = np.flatnonzero(local != NO_TIME)
        for span in _SPANS:
            if not len(rows):
                break
            spans, codes = _factorize(local[rows] // span)
            at_start, at_end = (
                np.array([self._offsets_at(time, abbreviation) for time in times.tolist()]).T
                for times in (spans * span, (spans + 1) * span - 1000)
            )
            for row, found in zip(offsets, at_start, strict=True):
                row[rows] = found[codes]
            rows = rows[(at_start != at_end).any(axis=0)[codes]]
        return offsets

    def _offsets_at(self, time: int, abbreviation: str | None) -> list[int]:
        """Return both offsets of one time, with NO_TIME for a rule with another abbreviation."""
        wall = EPOCH + min(max(time, FIRST_TIME), LAST_TIME) * MILLISECOND
        return [
            (self._zone.utcoffset(moment) or timedelta()) // MILLISECOND
            if abbreviation is None or self._zone.tzname(moment) == abbreviation
            else NO_TIME
            for moment in (wall, wall.replace(fold=1))
        ]


def _factorize(values: Integers) -> tuple[Integers, Integers]:
    """Return distinct numbers that include all the values, and each value's index among them."""
    low, high = values.min(), values.max()
    if (high - low) * 100 < len(values):  # so few that sorting would cost more
        return np.arange(low, high + 1), values - low
    return np.unique(values, return_inverse=True)
