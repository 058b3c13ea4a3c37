"""Times that are text.

Texts that differ only in their digits have one shape. A pattern is matched once for each shape,
and tells where the year, the month and the rest stand in all of those texts.
"""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.unix_times import ABBREVIATIONS, NO_TIME, UNITS, LocalZone, unix_times
from bmhstream.errors import ParameterError

# The digits from one place to another, as a number: an int of one text, or an array of many.
_Digits = Callable[[int, int], Any]

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(_MONTHS, 1)}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_DAY = 86_400_000
_TO_SHAPE = bytes.maketrans(b"123456789", b"000000000")

# The patterns are for shapes, in which every digit is a 0.
_TWO = "00|(?<!0)0(?!0)"
_GAP = "(?:[ \t]|\u00a0|\u202f)"
_FRACTION = "(?:[.,](?P<f>0+))?"
_WEEKDAY = "(?P<a>mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_HALF_DAY = rf"(?P<p>[AP])(?:M|\.{_GAP}?M\.?)"
# The group z is empty if the text has no zone. Beside an offset or Z, a zone's name is a comment.
_OFFSET = (
    "(?P<z>(?P<zZ>Z)|(?:UTC|GMT)?"
    "(?:(?P<sign>[-+]|\u2212)(?P<zH>00?)(?::?(?P<zM>00)(?::?(?P<zS>00))?)?"
    r"(?: [A-Z]{3,5}| \(.+\))?)?|(?P<zN>(?-i:[A-Z]{3,5})))"
    r"(?:(?<=[0Z])\[!?[-+/\w]+\](?(sign)|(?(zZ)|(?<=\[UTC\]))))?"
)
# An offset needs the minutes before it, or 10-05 would be 15:00.
_CLOCK = (
    f"(?:(?:T|[,:]?{_GAP}+(?:at{_GAP})?|[:_])(?P<H>{_TWO})"
    f"(?::?(?P<M>00)(?::?(?P<S>00){_FRACTION})?|(?![-+]))"
    f"(?:{_GAP}?{_HALF_DAY})?{_GAP}?{_OFFSET}|(?P<utc>Z| UTC))?"
)
_DIRECTIVES = {
    **{letter: f"(?P<{letter}>{_TWO})" for letter in "mdHM"},
    **dict.fromkeys("bB", f"(?P<b>{'|'.join([*_MONTHS, 'sept', *_MONTH_NUMBERS])})"),
    **dict.fromkeys("aA", _WEEKDAY),
    **dict.fromkeys("zZ", _OFFSET),
    "Y": "(?P<Y>0000)",
    "y": "(?P<y>00)",
    "I": f"(?P<H>{_TWO})",
    "S": f"(?P<S>{_TWO})",
    "f": "(?P<f>0+)",
    "p": _HALF_DAY,
    "%": "%",
}
_USUAL_FORMATS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d"),
    *("%d %b %Y", "%d-%b-%Y", "%d/%b/%Y", "%b %d, %Y", "%b %d %Y"),
    # As ctime, git and `date` print them, with the year after the time of day.
    *("%b %d %T %Y", "%b %d %T %Y %z", "%b %d %T %z %Y", "%d %b %T %z %Y"),
    *("%b %d %I:%M:%S %p %z %Y", "%d %b %I:%M:%S %p %z %Y"),
]
# ISO 8601 with a signed year, which no other format takes for its own. Typed times are put so.
_SIGNED_YEAR = "+%Y-%m-%d"
# What a number may be, in place of a Unix time: a date, and so much of a time of day.
_DIGIT_FORMATS = [
    date + clock
    for date in ("%Y%m%d", "%y%m%d", "%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y")
    for clock in ("", "%H", "%H%M", "%H%M%S")
]
# From 1900 to 2099.
_LIKELY_TIMES = range(-25_567 * _DAY, 47_482 * _DAY)
_NUMBER = re.compile(rb"\s*(?P<whole>-?0+)(?:[.,](?P<f>0*))?(?P<power>[eE][-+]?0+)?\s*")
# All that a spreadsheet keeps of a long number.
_ROUNDED = re.compile(rb"\s*0(?:[.,]0{1,5})?E\+00\s*")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")


def parse_time(text: bytes, time_format: str | None = None) -> int:
    """Read one time, in UTC if it has no zone. NO_TIME if it is none."""
    match = _match(text.translate(_TO_SHAPE), time_format)
    if match is None or match.re is _NUMBER or _open_abbreviation(match):
        return int(parse_times(text, np.array([0, len(text)]), time_format)[0])
    time, exists = _calendar_time(match, lambda start, stop: int(text[start:stop]))
    return int(time) if exists else NO_TIME


def parse_times(
    data: bytes,
    offsets: NDArray[Any],
    time_format: str | None = None,
    zone: LocalZone | None = None,
) -> Integers:
    """Read the texts between the offsets, with NO_TIME for each that is no time."""
    times = np.full(len(offsets) - 1, NO_TIME)
    for rows, texts, shape in _by_shape(data, offsets):
        if (match := _match(shape, time_format)) is None:
            continue
        if match.re is _NUMBER:
            times[rows] = unix_times(_numbers(match, texts), time_format)
        else:
            found, exist = _calendar_time(match, partial(_digits, texts))
            times[rows] = _in_zone(np.where(exist, found, NO_TIME), match, zone)
    return times


def digit_formats(text: str) -> list[str]:
    """The formats under which a text of digits alone is a likely date, such as %y%m%d."""
    if not text.isdigit():
        return []
    fitting = [
        form
        for form in _DIGIT_FORMATS
        if len(form) + 2 * ("%Y" in form) == len(text)
        and parse_time(text.encode(errors="replace"), form) in _LIKELY_TIMES
    ]
    # Two digits fit almost anywhere as a year, so a year of four is the better sign.
    return [form for form in fitting if "%Y" in form] or fitting


def number_fault(text: str, unit: str | None, option: str) -> str:
    """Say why a number is no time. `option` is the one that takes a format, if there is one."""
    if unit is not None:
        return "is outside the years 1 to 9999"
    number = float(text.replace(",", "."))
    digits = len(str(int(number))) if 0 <= number < 1e20 else 0
    if ways := digit_formats(text.strip()):
        seems = "a date without separators"
    elif 15 <= digits <= 16:
        seems, ways = "Unix microseconds", ["us"]
    elif 18 <= digits <= 19:
        seems, ways = "Unix nanoseconds", ["ns"]
    elif 1900 <= number < 2200:
        seems, ways = "a year alone", ["%Y"]
    elif 10_000 <= number < 25_569:  # which in a spreadsheet would be before 1970
        return (
            f"seems to count days, and is {np.datetime64(int(number), 'D')} if they are from 1970, "
            'as in R (save it as a date: in R, as.Date(x, origin = "1970-01-01"))'
        )
    elif 25_569 <= number < 80_000:
        return "seems to be a spreadsheet's serial day (save it as a date, such as 2024-01-31)"
    else:
        way = f" (if it counts from 1970, {option} s, ms, us or ns reads it)" if option else ""
        return f"is no Unix time in seconds, of 9 or 10 digits, or milliseconds, of 12 or 13{way}"
    way = " or ".join(f"{option} {way}" for way in ways)
    way = way if option else "a datetime, or Unix seconds or milliseconds"
    return f"seems to be {seems} (if so, pass {way})"


def explain_bad_time(text: str, time_format: str | None, option: str) -> str:
    """Say why a text is no time. `option` is the one that takes a format, if there is one."""
    data = text.encode(errors="replace")
    shape = data.translate(_TO_SHAPE)
    if match := _match(shape, time_format):
        if match.re is _NUMBER:
            return number_fault(text, time_format, option)
        return _calendar_fault(match, data, option)
    if _ROUNDED.fullmatch(shape):
        return "seems to have been rounded by a spreadsheet (save all of its digits)"
    if time_format is not None:
        return f"does not fit {option} {time_format!r}"
    if date := _YEAR_LAST.match(text.strip()):
        first, mark, second, year = date.groups()
        orders = [("d", "m")] * (int(second) <= 12) + [("m", "d")] * (int(first) <= 12)
        formats = [f"%{a}{mark}%{b}{mark}%{'Y' if len(year) == 4 else 'y'}" for a, b in orders]
        formats += [f"%y{mark}%m{mark}%d"] * (len(year) == 2 and int(second) <= 12)
        if formats:
            ways = " or ".join(f"{option} '{way}'" for way in formats)
            what = "is ambiguous" if len(formats) > 1 else "is of a form that can be ambiguous"
            return f"{what} (settle it with {ways})" if option else f"{what} (write the year first)"
    unzoned, _, zone = shape.strip().replace(b"[", b" ").rpartition(b" ")
    if zone[:1].isalpha() and b":" in unzoned and _match(unzoned, None):
        return "names a zone, which is not read (write its offset, such as +01:00)"
    if b":" in shape and _match(b"0000-00-00 " + shape.strip(), None):
        return "is a time of day with no date"
    other_forms = f" ({option} reads other forms)" if option else ""
    return f"is neither ISO 8601, such as 2024-01-31T09:30:00Z, nor a Unix time{other_forms}"


def _calendar_fault(match: re.Match[bytes], text: bytes, option: str) -> str:
    def digits(start: int, stop: int) -> int:
        return int(text[start:stop])

    found = _parts(match)
    day, exists = _calendar_day(match, found, digits)
    if exists and not _fits_weekday(found, day):
        return f"has the wrong weekday: {np.datetime64(day, 'D')} is a {_WEEKDAYS[(day + 3) % 7]}"
    if (name := _open_abbreviation(match)) and _calendar_time(match, digits)[1]:
        other_way = f", or pass a --time-zone that used {name} at that time" if option else ""
        return (
            f"names a zone by {name}, an abbreviation that is ambiguous or unknown "
            f"(write its offset, such as +01:00{other_way})"
        )
    return "is no date and time that exists"


@lru_cache(128)
def format_pattern(time_format: str) -> re.Pattern[bytes]:
    """Compile a format in the manner of strptime to a pattern for shapes.

    A weekday may come before it, a time of day after it, and square brackets round it.
    """
    spelt_out = time_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    pattern, letters = "", set()
    for letter, literal in re.findall("%-?(.?)|(.)", spelt_out, re.DOTALL):
        if literal:
            pattern += f"{_GAP}+" if literal == " " else re.escape(re.sub("[1-9]", "0", literal))
        elif letter in _DIRECTIVES:
            pattern += _DIRECTIVES[letter] + _FRACTION * (letter == "S" and "%f" not in spelt_out)
            letters.add(letter)
        else:
            known = " ".join(f"%{letter}" for letter in sorted(_DIRECTIVES, key=str.lower))
            raise ParameterError(f"--time-format does not know %{letter}; it knows {known}")
    if letters.isdisjoint("Yy"):
        raise ParameterError(
            "--time-format takes a format with a year, such as '%d/%m/%Y' or '%m/%d/%y %H:%M', "
            f"or the unit of a Unix time: s, ms, us or ns. It is {time_format!r}"
        )
    if letters.isdisjoint("HI") and not letters.isdisjoint("MSfpzZ"):
        raise ParameterError("--time-format has no hour (%H); the month is %m, the minute %M")
    if "d" in letters and letters.isdisjoint("mbB"):
        raise ParameterError("--time-format has a day but no month (%m)")
    if "I" in letters and "p" not in letters:
        raise ParameterError("--time-format has %I but no %p; the hour of 24 is %H")
    pattern += _CLOCK * ("d" in letters and letters.isdisjoint("HI"))
    if "d" in letters and letters.isdisjoint("aA"):
        pattern = f"(?:{_WEEKDAY},?{_GAP}+)?{pattern}"
    pattern = rf"\s*(?P<bracket>\[)?{pattern}(?(bracket)\])\s*"
    try:
        return re.compile(pattern.encode(errors="replace"), re.IGNORECASE)
    except re.error:
        raise ParameterError(f"--time-format {time_format!r} names a part twice") from None


def _match(shape: bytes, time_format: str | None) -> re.Match[bytes] | None:
    formats = _USUAL_FORMATS
    if time_format is not None and time_format not in UNITS:
        formats = [time_format] if "%Y-%d" in time_format else [time_format, _USUAL_FORMATS[0]]
    elif number := _NUMBER.fullmatch(shape):
        return None if _ROUNDED.fullmatch(shape) else number
    matches = (format_pattern(form).fullmatch(shape) for form in (*formats, _SIGNED_YEAR))
    return next(filter(None, matches), None)


def _by_shape(data: bytes, offsets: NDArray[Any]) -> Iterator[tuple[Any, NDArray[np.uint8], bytes]]:
    """For each shape: which texts have it, a row of bytes for each of those, and the shape."""
    lengths = np.diff(offsets)
    for rows in _groups(lengths):
        if width := int(lengths[rows[0]]):
            from_each_byte = np.ndarray(len(data) - width + 1, f"V{width}", data, strides=(1,))
            texts = from_each_byte[offsets[rows]]
            shapes = np.frombuffer(texts.tobytes().translate(_TO_SHAPE), f"S{width}")
            for alike in _groups(shapes):
                shape = shapes[alike[0] :][:1].tobytes()
                yield rows[alike], texts[alike].view(np.uint8).reshape(-1, width), shape


def _groups(values: NDArray[Any]) -> list[NDArray[np.intp]]:
    """The places of equal values."""
    if values.tobytes() == values[:1].tobytes() * len(values):
        return [np.arange(len(values))] if len(values) else []
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)


def _digits(texts: NDArray[np.uint8], start: int, stop: int) -> NDArray[Any]:
    numbers: NDArray[Any] = np.zeros(len(texts), np.int32 if stop - start < 10 else np.uint64)
    for place in range(start, stop):
        numbers *= 10
        numbers += texts[:, place] & 15
    return numbers


def _numbers(match: re.Match[bytes], texts: NDArray[np.uint8]) -> NDArray[Any]:
    if match["power"] or match["whole"].startswith(b"-") or len(match["whole"]) > 19:
        pointed = np.where(texts == ord(","), np.uint8(ord(".")), texts)
        with np.errstate(over="ignore"):
            return pointed.view(f"S{texts.shape[1]}")[:, 0].astype(np.float64)
    whole = _digits(texts, *match.span("whole"))
    return whole + _thousandths(match, partial(_digits, texts)) / 1000 if match["f"] else whole


def _thousandths(match: re.Match[bytes], digits: _Digits) -> Any:
    start, count = match.start("f"), min(len(match["f"]), 3)
    return digits(start, start + count) * 10 ** (3 - count)


def _parts(match: re.Match[bytes]) -> dict[str, bytes]:
    return {name: text for name, text in match.groupdict().items() if text}


def _open_abbreviation(match: re.Match[bytes]) -> str | None:
    """The text's zone abbreviation, if that does not settle its offset."""
    name = match["zN"].decode() if "zN" in match.re.groupindex and match["zN"] else None
    return None if name in ABBREVIATIONS else name


def _in_zone(times: Integers, match: re.Match[bytes], zone: LocalZone | None) -> Integers:
    """Convert the times of one shape to UTC, unless their own zone has done that."""
    if name := _open_abbreviation(match):
        return np.full_like(times, NO_TIME) if zone is None else zone.abbreviated(times, name)
    if zone is None or (found := _parts(match)).keys() & {"z", "utc"}:
        return times
    return zone.times(times) if "H" in found else zone.day_starts(times)


def _calendar_day(
    match: re.Match[bytes], found: dict[str, bytes], digits: _Digits
) -> tuple[Any, Any]:
    """The date in days since the epoch, and whether there is such a date."""

    def part(name: str) -> Any:
        return digits(*match.span(name)) if name in found else 1

    # As POSIX has it, 69 is 1969 and 68 is 2068.
    year = part("Y") if "Y" in found else (part("y") + 31) % 100 + 1969
    month = _MONTH_NUMBERS[found["b"][:3].lower().decode()] if "b" in found else part("m")
    day, first_day = part("d"), _days_before(year, month)
    exists = (year > 0) & (month > 0) & (month <= 12) & (day > 0)
    return first_day + day - 1, exists & (day <= _days_before(year, month + 1) - first_day)


def _fits_weekday(found: dict[str, bytes], day: Any) -> Any:
    if "a" not in found or "d" not in found:
        return True
    weekday = [name[:3] for name in _WEEKDAYS].index(found["a"].decode().title())
    return (day + 3) % 7 == weekday  # the epoch was a Thursday


def _calendar_time(match: re.Match[bytes], digits: _Digits) -> tuple[Any, Any]:
    """The time, less any offset that the text gives, and whether there is such a time."""
    found = _parts(match)

    def part(name: str) -> Any:
        return digits(*match.span(name)) if name in found else 0

    day, exists = _calendar_day(match, found, digits)
    hour, minute, second = part("H"), part("M"), part("S")
    exists = exists & _fits_weekday(found, day) & (minute < 60) & (second <= 60)
    if "p" in found:
        exists = exists & (hour > 0) & (hour <= 12)
        hour = hour % 12 + 12 * (found["p"].upper() == b"P")
    # A leap second stays in its minute.
    time = ((hour * 60 + minute) * 60 + second - (second == 60)) * 1000
    if "f" in found:
        time = time + _thousandths(match, digits)
    exists = exists & (time <= _DAY)
    if "sign" in found:
        hours, minutes, seconds = part("zH"), part("zM"), part("zS")
        exists = exists & (hours < 24) & (minutes < 60) & (seconds < 60)
        sign = 1000 if found["sign"] == b"+" else -1000
        time = time - ((hours * 60 + minutes) * 60 + seconds) * sign
    elif "zN" in found:
        time = time - int(ABBREVIATIONS.get(found["zN"].decode(), 0) * 3_600_000)
    return day * np.int64(_DAY) + time, exists


def _days_before(year: Any, month: Any) -> Any:
    """From the epoch to the month's start. Years are counted from March, so leap days come last."""
    months = year * 12 + month - 3
    year = months // 12
    leap_days = year // 4 - year // 100 + year // 400
    return year * 365 + leap_days + (153 * (months - year * 12) + 2) // 5 - 719_468
