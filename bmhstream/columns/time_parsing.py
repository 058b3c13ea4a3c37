"""Parse times that are written as text, a whole column at once, and explain those that fail.

A text's shape is the text with every digit replaced by 0, such as "0000-00-00 00:00". A column has
few shapes. So a regular expression is matched once for each shape, and its groups tell where the
year, the month and the rest stand in all the texts of that shape. numpy then reads those digits.

The groups are named after strptime's directives (Y, m, d, H, M, S, ...). Those of the time zone
start with z.
"""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.columns.unix_times import ABBREVIATIONS, DAY, NO_TIME, UNITS, LocalZone, unix_times
from bmhstream.errors import ParameterError

# Reads the digits from `start` to `stop` as a number. It gives an int if it reads one text and an
# array if it reads many, so the same arithmetic serves both.
_Digits = Callable[[int, int], Any]

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(_MONTHS, 1)}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_TO_SHAPE = bytes.maketrans(b"123456789", b"000000000")

# The patterns are for shapes, in which every digit is a 0.
_SHORT_NUMBER = "00|(?<!0)0(?!0)"
_GAP = "(?:[ \t]|\u00a0|\u202f)"
_FRACTION = "(?:[.,](?P<f>0+))?"
_WEEKDAY = "(?P<a>mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_HALF_DAY = rf"(?P<p>[AP])(?:M|\.{_GAP}?M\.?)"
# The group z is empty if the text has no zone. A zone's name after an offset or Z is ignored.
_OFFSET = (
    "(?P<z>(?P<zZ>Z)|(?:UTC|GMT)?"
    "(?:(?P<sign>[-+]|\u2212)(?P<zH>00?)(?::?(?P<zM>00)(?::?(?P<zS>00))?)?"
    r"(?: [A-Z]{3,5}| \(.+\))?)?|(?P<zN>(?-i:[A-Z]{3,5})))"
    r"(?:(?<=[0Z])\[!?[-+/\w]+\](?(sign)|(?(zZ)|(?<=\[UTC\]))))?"
)
# An offset needs the minutes before it, or 10-05 would be 15:00.
_CLOCK = (
    f"(?:(?:T|[,:]?{_GAP}+(?:at{_GAP})?|[:_])(?P<H>{_SHORT_NUMBER})"
    f"(?::?(?P<M>00)(?::?(?P<S>00){_FRACTION})?|(?![-+]))"
    f"(?:{_GAP}?{_HALF_DAY})?{_GAP}?{_OFFSET}|(?P<utc>Z| UTC))?"
)
_DIRECTIVES = {
    **{letter: f"(?P<{letter}>{_SHORT_NUMBER})" for letter in "mdHM"},
    **dict.fromkeys("bB", f"(?P<b>{'|'.join([*_MONTHS, 'sept', *_MONTH_NUMBERS])})"),
    **dict.fromkeys("aA", _WEEKDAY),
    **dict.fromkeys("zZ", _OFFSET),
    "Y": "(?P<Y>0000)",
    "y": "(?P<y>00)",
    "I": f"(?P<H>{_SHORT_NUMBER})",
    "S": f"(?P<S>{_SHORT_NUMBER})",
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
# ISO 8601 with a signed year, which no other format matches. It is always accepted, so that a
# decoder can pass on a typed timestamp as text whatever `--time-format` says.
_SIGNED_YEAR = "+%Y-%m-%d"
# The formats of digits alone, which can be mistaken for a Unix time.
_DIGIT_FORMATS = [
    date + clock
    for date in ("%Y%m%d", "%y%m%d", "%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y")
    for clock in ("", "%H", "%H%M", "%H%M%S")
]
# From 1900 to 2099.
_LIKELY_TIMES = range(-25_567 * DAY, 47_482 * DAY)
_NUMBER = re.compile(rb"\s*(?P<whole>-?0+)(?:[.,](?P<f>0*))?(?P<power>[eE][-+]?0+)?\s*")
# What a spreadsheet keeps of a long number, such as 1.70669E+12.
_ROUNDED = re.compile(rb"\s*0(?:[.,]0{1,5})?E\+00\s*")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")


def parse_time(text: bytes, time_format: str | None = None) -> int:
    """Parse one time, in UTC unless it names a zone. Return NO_TIME if it is invalid."""
    match = _match_shape(text.translate(_TO_SHAPE), time_format)
    if match is None or match.re is _NUMBER or _ambiguous_abbreviation(match):
        return int(parse_times(text, np.array([0, len(text)]), time_format)[0])
    time, exists = _calendar_time(match, lambda start, stop: int(text[start:stop]))
    return int(time) if exists else NO_TIME


def parse_times(
    data: bytes,
    offsets: NDArray[Any],
    time_format: str | None = None,
    zone: LocalZone | None = None,
) -> Integers:
    """Parse the texts that the offsets bound in `data`, with NO_TIME for each invalid one.

    `time_format` is a strptime format, a unit of Unix time, or None for the usual formats. `zone`
    applies to the times that name no zone of their own.
    """
    times = np.full(len(offsets) - 1, NO_TIME)
    for rows, texts, shape in _by_shape(data, offsets):
        if (match := _match_shape(shape, time_format)) is None:
            continue
        if match.re is _NUMBER:
            times[rows] = unix_times(_read_numbers(match, texts), time_format)
        else:
            local, exist = _calendar_time(match, partial(_read_digits, texts))
            times[rows] = _to_utc(np.where(exist, local, NO_TIME), match, zone)
    return times


def _by_shape(data: bytes, offsets: NDArray[Any]) -> Iterator[tuple[Any, NDArray[np.uint8], bytes]]:
    """Group texts by shape. Yield their indexes, their bytes as a matrix, and the shape."""
    lengths = np.diff(offsets)
    for rows in _equal_indexes(lengths):
        if width := int(lengths[rows[0]]):
            # A view with an item of this width at every byte, so that one lookup gathers the texts.
            from_each_byte = np.ndarray(len(data) - width + 1, f"V{width}", data, strides=(1,))
            texts = from_each_byte[offsets[rows]]
            shapes = np.frombuffer(texts.tobytes().translate(_TO_SHAPE), f"S{width}")
            for alike in _equal_indexes(shapes):
                shape = shapes[alike[0] :][:1].tobytes()
                yield rows[alike], texts[alike].view(np.uint8).reshape(-1, width), shape


def _equal_indexes(values: NDArray[Any]) -> list[NDArray[np.intp]]:
    """Return the indexes of the values, in one array for each distinct value."""
    if values.tobytes() == values[:1].tobytes() * len(values):
        return [np.arange(len(values))] if len(values) else []
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)


def _match_shape(shape: bytes, time_format: str | None) -> re.Match[bytes] | None:
    """Match a shape as a Unix time (with `_NUMBER`), or else with the first format that fits."""
    formats = _USUAL_FORMATS
    if time_format is not None and time_format not in UNITS:
        # ISO 8601 is accepted too, unless the given format would read it as another date.
        formats = [time_format] if "%Y-%d" in time_format else [time_format, _USUAL_FORMATS[0]]
    elif number := _NUMBER.fullmatch(shape):
        return None if _ROUNDED.fullmatch(shape) else number
    patterns = map(format_pattern, (*formats, _SIGNED_YEAR))
    return next(filter(None, (pattern.fullmatch(shape) for pattern in patterns)), None)


@lru_cache(128)
def format_pattern(time_format: str) -> re.Pattern[bytes]:
    """Compile a strptime format to a pattern for shapes, or raise ParameterError.

    The pattern also allows a weekday before the date, a time of day after it, and square brackets.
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


# Reading the parts of a matched shape


def _matched_groups(match: re.Match[bytes]) -> dict[str, bytes]:
    return {name: text for name, text in match.groupdict().items() if text}


def _read_digits(texts: NDArray[np.uint8], start: int, stop: int) -> NDArray[Any]:
    numbers: NDArray[Any] = np.zeros(len(texts), np.int32 if stop - start < 10 else np.uint64)
    for column in range(start, stop):
        numbers *= 10
        numbers += texts[:, column] & 15
    return numbers


def _read_numbers(match: re.Match[bytes], texts: NDArray[np.uint8]) -> NDArray[Any]:
    """Read texts whose shape matched `_NUMBER`."""
    if match["power"] or match["whole"].startswith(b"-") or len(match["whole"]) > 19:
        pointed = np.where(texts == ord(","), np.uint8(ord(".")), texts)
        with np.errstate(over="ignore"):
            return pointed.view(f"S{texts.shape[1]}")[:, 0].astype(np.float64)
    whole = _read_digits(texts, *match.span("whole"))
    return whole + _thousandths(match, partial(_read_digits, texts)) / 1000 if match["f"] else whole


def _thousandths(match: re.Match[bytes], digits: _Digits) -> Any:
    start, count = match.start("f"), min(len(match["f"]), 3)
    return digits(start, start + count) * 10 ** (3 - count)


def _calendar_time(match: re.Match[bytes], digits: _Digits) -> tuple[Any, Any]:
    """Return the time in milliseconds, less any offset in the text, and whether it exists."""
    groups = _matched_groups(match)

    def part(name: str) -> Any:
        return digits(*match.span(name)) if name in groups else 0

    day, exists = _calendar_day(match, groups, digits)
    hour, minute, second = part("H"), part("M"), part("S")
    exists = exists & _fits_weekday(groups, day) & (minute < 60) & (second <= 60)
    if "p" in groups:
        exists = exists & (hour > 0) & (hour <= 12)
        hour = hour % 12 + 12 * (groups["p"].upper() == b"P")
    # A leap second stays in its minute.
    time = ((hour * 60 + minute) * 60 + second - (second == 60)) * 1000
    if "f" in groups:
        time = time + _thousandths(match, digits)
    exists = exists & (time <= DAY)
    if "sign" in groups:
        hours, minutes, seconds = part("zH"), part("zM"), part("zS")
        exists = exists & (hours < 24) & (minutes < 60) & (seconds < 60)
        sign = 1000 if groups["sign"] == b"+" else -1000
        time = time - ((hours * 60 + minutes) * 60 + seconds) * sign
    elif "zN" in groups:
        time = time - int(ABBREVIATIONS.get(groups["zN"].decode(), 0) * 3_600_000)
    return day * np.int64(DAY) + time, exists


def _calendar_day(
    match: re.Match[bytes], groups: dict[str, bytes], digits: _Digits
) -> tuple[Any, Any]:
    """Return the date in days since the epoch, and whether that date exists."""

    def part(name: str) -> Any:
        return digits(*match.span(name)) if name in groups else 1

    # As POSIX has it, 69 is 1969 and 68 is 2068.
    year = part("Y") if "Y" in groups else (part("y") + 31) % 100 + 1969
    month = _MONTH_NUMBERS[groups["b"][:3].lower().decode()] if "b" in groups else part("m")
    day, first_day = part("d"), _days_before(year, month)
    exists = (year > 0) & (month > 0) & (month <= 12) & (day > 0)
    return first_day + day - 1, exists & (day <= _days_before(year, month + 1) - first_day)


def _days_before(year: Any, month: Any) -> Any:
    """Return the number of days from the epoch to the start of a month."""
    # Years are counted from March, so that a leap day comes last.
    months = year * 12 + month - 3
    year = months // 12
    leap_days = year // 4 - year // 100 + year // 400
    return year * 365 + leap_days + (153 * (months - year * 12) + 2) // 5 - 719_468


def _fits_weekday(groups: dict[str, bytes], day: Any) -> Any:
    if "a" not in groups or "d" not in groups:
        return True
    weekday = [name[:3] for name in _WEEKDAYS].index(groups["a"].decode().title())
    return (day + 3) % 7 == weekday  # the epoch was a Thursday


def _to_utc(times: Integers, match: re.Match[bytes], zone: LocalZone | None) -> Integers:
    """Convert the times of one shape from `zone` to UTC, unless the texts gave their own offset."""
    if name := _ambiguous_abbreviation(match):
        if zone is None:
            return np.full_like(times, NO_TIME)
        return zone.abbreviated_to_utc(times, name)
    if zone is None or (groups := _matched_groups(match)).keys() & {"z", "utc"}:
        return times
    return zone.to_utc(times) if "H" in groups else zone.dates_to_utc(times)


def _ambiguous_abbreviation(match: re.Match[bytes]) -> str | None:
    """Return the text's zone abbreviation, if it has one whose offset is ambiguous or unknown."""
    name = match["zN"].decode() if "zN" in match.re.groupindex and match["zN"] else None
    return None if name in ABBREVIATIONS else name


# Explaining why a text is not a time


def explain_bad_time(text: str, time_format: str | None, option: str) -> str:
    """Say why a text is not a time, in words that can follow the text in a sentence.

    `option` is the flag with which the user can give a format, or "" if there is none.
    """
    data = text.encode(errors="replace")
    shape = data.translate(_TO_SHAPE)
    if match := _match_shape(shape, time_format):
        if match.re is _NUMBER:
            return explain_bad_number(text, time_format, option)
        return _explain_bad_date(match, data, option)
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
            choices = " or ".join(f"{option} '{candidate}'" for candidate in formats)
            advice = f"settle it with {choices}" if option else "write the year first"
            what = "is ambiguous" if len(formats) > 1 else "is of a form that can be ambiguous"
            return f"{what} ({advice})"
    unzoned, _, zone = shape.strip().replace(b"[", b" ").rpartition(b" ")
    if zone[:1].isalpha() and b":" in unzoned and _match_shape(unzoned, None):
        return "names a zone, which is not read (write its offset, such as +01:00)"
    if b":" in shape and _match_shape(b"0000-00-00 " + shape.strip(), None):
        return "is a time of day with no date"
    other_forms = f" ({option} reads other forms)" if option else ""
    return f"is neither ISO 8601, such as 2024-01-31T09:30:00Z, nor a Unix time{other_forms}"


def explain_bad_number(text: str, unit: str | None, option: str) -> str:
    """Say why a number is not a time. The arguments are as for `explain_bad_time`."""
    if unit is not None:
        return "is outside the years 1 to 9999"
    number = float(text.replace(",", "."))
    digits = len(str(int(number))) if 0 <= number < 1e20 else 0
    if formats := digit_formats(text.strip()):
        seems = "a date without separators"
    elif 15 <= digits <= 16:
        seems, formats = "Unix microseconds", ["us"]
    elif 18 <= digits <= 19:
        seems, formats = "Unix nanoseconds", ["ns"]
    elif 1900 <= number < 2200:
        seems, formats = "a year alone", ["%Y"]
    elif 10_000 <= number < 25_569:  # which in a spreadsheet would be before 1970
        return (
            f"seems to count days, and is {np.datetime64(int(number), 'D')} if they are from 1970, "
            'as in R (save it as a date: in R, as.Date(x, origin = "1970-01-01"))'
        )
    elif 25_569 <= number < 80_000:
        return "seems to be a spreadsheet's serial day (save it as a date, such as 2024-01-31)"
    else:
        hint = f" (if it counts from 1970, {option} s, ms, us or ns reads it)" if option else ""
        return f"is no Unix time in seconds, of 9 or 10 digits, or milliseconds, of 12 or 13{hint}"
    choices = " or ".join(f"{option} {candidate}" for candidate in formats)
    advice = choices if option else "a datetime, or Unix seconds or milliseconds"
    return f"seems to be {seems} (if so, pass {advice})"


def digit_formats(text: str) -> list[str]:
    """Return the formats, such as %y%m%d, under which a text of digits is a likely date."""
    if not text.isdigit():
        return []
    fitting = [
        candidate
        for candidate in _DIGIT_FORMATS
        if len(candidate.replace("%Y", "YYYY")) == len(text)
        and parse_time(text.encode(errors="replace"), candidate) in _LIKELY_TIMES
    ]
    # Two digits fit almost anywhere as a year, so a year of four is the better sign.
    return [candidate for candidate in fitting if "%Y" in candidate] or fitting


def _explain_bad_date(match: re.Match[bytes], text: bytes, option: str) -> str:
    """Say why a text that fits a format is still not a time."""

    def digits(start: int, stop: int) -> int:
        return int(text[start:stop])

    groups = _matched_groups(match)
    day, exists = _calendar_day(match, groups, digits)
    if exists and not _fits_weekday(groups, day):
        return f"has the wrong weekday: {np.datetime64(day, 'D')} is a {_WEEKDAYS[(day + 3) % 7]}"
    if (name := _ambiguous_abbreviation(match)) and _calendar_time(match, digits)[1]:
        hint = f", or pass a --time-zone that used {name} at that time" if option else ""
        return (
            f"names a zone by {name}, an abbreviation that is ambiguous or unknown "
            f"(write its offset, such as +01:00{hint})"
        )
    return "is no date and time that exists"
