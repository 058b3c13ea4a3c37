"""Times that are numbers. Inside, a time is whole milliseconds since the Unix epoch."""

import difflib
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.errors import ParameterError

# Stands for what is no time. It is numpy's NaT.
NO_TIME = -(2**63)
# The years 1 to 9999.
FIRST_TIME, LAST_TIME = -62_135_596_800_000, 253_402_300_799_999
UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}


def unix_times(numbers: NDArray[Any], unit: str | None = None) -> Integers:
    """Without a unit, 9 or 10 digits are seconds, and 12 or 13 are milliseconds."""
    if unit == "ns" and numbers.dtype.itemsize == 8:  # too many digits for a double
        numbers, unit = numbers // 1000, "us"
    values = numbers.astype(np.float64)
    scale: Any = UNITS.get(unit or "")
    if scale is None:
        # 202401311200 is a date.
        are_millis = ((values >= 1e11) & (values < 19e10)) | ((values >= 21e10) & (values < 1e13))
        scale = np.where((values >= 1e8) & (values < 1e10), 1e6, np.where(are_millis, 1e3, np.nan))
    # Rounded to microseconds first, as the double nearest to x.123 may be below it.
    with np.errstate(over="ignore", invalid="ignore"):
        times = np.floor(np.rint(values * scale) / 1000)
    return np.where((times >= FIRST_TIME) & (times <= LAST_TIME), times, NO_TIME).astype(np.int64)


# Convert local times to UTC.


# The usual abbreviations that have had one meaning since 1970, by hours ahead of UTC. CST, IST, BST
# and PST have had several, and until 2014 the tz database used EST for Australia too.
_BY_HOURS = (
    *((-10, "HST"), (-9, "AKST"), (-8, "AKDT"), (-7, "MST"), (-6, "MDT"), (-4, "EDT")),
    *((0, "WET"), (1, "WEST CET WAT"), (2, "CEST EET CAT SAST"), (3, "EEST EAT")),
    *((8, "HKT AWST"), (9, "JST"), (9.5, "ACST"), (10, "AEST"), (10.5, "ACDT"), (11, "AEDT")),
    *((12, "NZST"), (13, "NZDT")),
)
ABBREVIATIONS = {name: hours for hours, names in _BY_HOURS for name in names.split()}

_EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)
# A day, half an hour, a minute and a second: ever shorter spans in which to look for a change.
_SPANS = (86_400_000, 1_800_000, 60_000, 1000)


def find_zone(name: str) -> ZoneInfo:
    """Look up an IANA time zone. An unknown name is a `ParameterError`."""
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

    def times(self, local: Integers) -> Integers:
        """Convert times. One that the clocks skipped gives NO_TIME, a repeated one the earlier."""
        before, after = self._offsets(local)
        if (before > after).any():
            self._notify(
                f"some times came twice in {self._zone.key}, as the clocks went back; each is "
                "read as the earlier of the two. To tell them apart, write them with their offset"
            )
        return np.where(before < after, NO_TIME, local - before)

    def day_starts(self, midnights: Integers) -> Integers:
        """Convert dates to their first instant, also where the clocks skipped midnight."""
        before: Integers = self._offsets(midnights)[0]
        return midnights - before

    def abbreviated(self, local: Integers, abbreviation: str) -> Integers:
        """Convert times marked as, say, CST. They give NO_TIME unless the zone then used that."""
        first, second = self._offsets(local, abbreviation)
        offsets = np.where(first == NO_TIME, second, first)
        # Moscow has put its clocks back and kept the abbreviation.
        is_known = (offsets != NO_TIME) & ((second == NO_TIME) | (second == offsets))
        return np.where(is_known, local - offsets, NO_TIME)

    def _offsets(self, local: Integers, abbreviation: str | None = None) -> Integers:
        """Two rows of offsets from UTC: by the rule before the nearest change, and after it.

        They differ only for a time that is skipped or repeated. The zone is asked about the two
        ends of each day, and about shorter spans only where those ends disagree.
        """
        offsets = np.zeros((2, len(local)), np.int64)
        places = np.flatnonzero(local != NO_TIME)
        for span in _SPANS:
            if not len(places):
                break
            spans, codes = _numbered(local[places] // span)
            at_start, at_end = (
                np.array([self._offsets_at(time, abbreviation) for time in times.tolist()]).T
                for times in (spans * span, (spans + 1) * span - 1000)
            )
            for row, found in zip(offsets, at_start, strict=True):
                row[places] = found[codes]
            places = places[(at_start != at_end).any(axis=0)[codes]]
        return offsets

    def _offsets_at(self, time: int, abbreviation: str | None) -> list[int]:
        """As `_offsets` for one time, with NO_TIME for a rule that has another abbreviation."""
        wall = _EPOCH + min(max(time, FIRST_TIME), LAST_TIME) * _MILLISECOND
        return [
            (self._zone.utcoffset(moment) or timedelta()) // _MILLISECOND
            if abbreviation is None or self._zone.tzname(moment) == abbreviation
            else NO_TIME
            for moment in (wall, wall.replace(fold=1))
        ]


def _numbered(values: Integers) -> tuple[Integers, Integers]:
    """Distinct values that include all of these, and the index of each among them."""
    low, high = values.min(), values.max()
    if (high - low) * 100 < len(values):  # so few that sorting would cost more
        return np.arange(low, high + 1), values - low
    return np.unique(values, return_inverse=True)
