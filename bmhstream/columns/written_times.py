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
from bmhstream.columns.unix_times import NO_TIME, UNITS, number_fault, unix_times
from bmhstream.errors import ParameterError

# The digits from one place to another, as a number: an int of one text, or an array of many.
_Digits = Callable[[int, int], Any]

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(_MONTHS, 1)}
_TO_SHAPE = bytes.maketrans(b"123456789", b"000000000")

# The patterns are for shapes, in which every digit is a 0.
_TWO = "00|(?<!0)0(?!0)"
_GAP = "(?:[ \t]|\u00a0|\u202f)"
_FRACTION = "(?:[.,](?P<f>0+))?"
_OFFSET = (
    "(?:Z|(?:UTC|GMT)?(?:(?P<sign>[-+]|\u2212)(?P<zH>00?)(?::?(?P<zM>00)(?::?(?P<zS>00))?)?"
    r"(?: [A-Z]{3,5})?)?)(?:(?<=[0Z])\[[-+/\w]+\](?(sign)|(?<=\[UTC\])))?"
)
# An offset needs the minutes before it, or 10-05 would be 15:00.
_CLOCK = (
    f"(?:(?:T|[,:]?{_GAP}+|[:_])(?P<H>{_TWO})(?::?(?P<M>00)(?::?(?P<S>00){_FRACTION})?|(?![-+]))"
    f"(?:{_GAP}?(?P<p>[AP]M))?{_GAP}?{_OFFSET}|Z| UTC)?"
)
_DIRECTIVES = {
    **{letter: f"(?P<{letter}>{_TWO})" for letter in "mdHM"},
    **dict.fromkeys("bB", f"(?P<b>{'|'.join([*_MONTHS, 'sept', *_MONTH_NUMBERS])})"),
    **dict.fromkeys("aA", "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"),
    **dict.fromkeys("zZ", _OFFSET),
    "Y": "(?P<Y>0000)",
    "y": "(?P<y>00)",
    "I": f"(?P<H>{_TWO})",
    "S": f"(?P<S>{_TWO})",
    "f": "(?P<f>0+)",
    "p": "(?P<p>[AP]M)",
    "%": "%",
}
_USUAL_FORMATS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d"),
    *("%d %b %Y", "%d-%b-%Y", "%d/%b/%Y", "%b %d, %Y", "%a, %d %b %Y"),
]
_NUMBER = re.compile(rb"\s*(?P<whole>-?0+)(?:[.,](?P<f>0*))?(?P<power>[eE][-+]?0+)?\s*")
# All that a spreadsheet keeps of a long number.
_ROUNDED = re.compile(rb"\s*0(?:[.,]0{1,5})?E\+00\s*")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")


def text_time(text: bytes, time_format: str | None = None) -> int:
    """NO_TIME if it is none."""
    match = _match(text.translate(_TO_SHAPE), time_format)
    if match is None or match.re is _NUMBER:
        return int(text_times(text, np.array([0, len(text)]), time_format)[0])
    time, exists = _calendar_time(match, lambda start, stop: int(text[start:stop]))
    return int(time) if exists else NO_TIME


def text_times(data: bytes, offsets: NDArray[Any], time_format: str | None = None) -> Integers:
    """Of the texts between the offsets, with NO_TIME for each that is none."""
    times = np.full(len(offsets) - 1, NO_TIME)
    for rows, texts, shape in _by_shape(data, offsets):
        if (match := _match(shape, time_format)) is None:
            continue
        if match.re is _NUMBER:
            times[rows] = unix_times(_numbers(match, texts), time_format)
        else:
            found, exist = _calendar_time(match, partial(_digits, texts))
            times[rows] = np.where(exist, found, NO_TIME)
    return times


def text_fault(text: str, time_format: str | None, option: str) -> str:
    """Why it is no time. `option` is the one that takes a format, if there is one."""
    shape = text.encode(errors="replace").translate(_TO_SHAPE)
    if match := _match(shape, time_format):
        if match.re is _NUMBER:
            return number_fault(float(text.replace(",", ".")), time_format, option)
        return "is no date and time that exists"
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
    unzoned, _, zone = shape.strip().rpartition(b" ")
    if zone[:1].isalpha() and b":" in unzoned and _match(unzoned, None):
        return "names a zone, which is not read (write its offset, such as +01:00)"
    other_forms = f" ({option} reads other forms)" if option else ""
    return f"is neither ISO 8601, such as 2024-01-31T09:30:00Z, nor a Unix time{other_forms}"


@lru_cache(64)
def format_pattern(time_format: str) -> re.Pattern[bytes]:
    """Of a format in the manner of strptime. Any time of day may follow one that has none."""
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
    try:
        return re.compile(rf"\s*{pattern}\s*".encode(errors="replace"), re.IGNORECASE)
    except re.error:
        raise ParameterError(f"--time-format {time_format!r} names a part twice") from None


def _match(shape: bytes, time_format: str | None) -> re.Match[bytes] | None:
    formats = _USUAL_FORMATS
    if time_format is not None and time_format not in UNITS:
        formats = [time_format] if "%Y-%d" in time_format else [time_format, _USUAL_FORMATS[0]]
    elif number := _NUMBER.fullmatch(shape):
        return None if _ROUNDED.fullmatch(shape) else number
    return next(filter(None, (format_pattern(form).fullmatch(shape) for form in formats)), None)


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


def _calendar_time(match: re.Match[bytes], digits: _Digits) -> tuple[Any, Any]:
    """The time, and whether there is such a one."""
    found = {name: text for name, text in match.groupdict().items() if text}

    def part(name: str, default: int = 0) -> Any:
        return digits(*match.span(name)) if name in found else default

    # As POSIX has it, 69 is 1969 and 68 is 2068.
    year = part("Y") if "Y" in found else (part("y") + 31) % 100 + 1969
    month = _MONTH_NUMBERS[found["b"][:3].lower().decode()] if "b" in found else part("m", 1)
    day, hour, minute, second = part("d", 1), part("H"), part("M"), part("S")
    first_day = _days_before(year, month)
    exists = (year > 0) & (month > 0) & (month <= 12) & (minute < 60) & (second <= 60)
    exists = exists & (day > 0) & (day <= _days_before(year, month + 1) - first_day)
    if "p" in found:
        exists = exists & (hour > 0) & (hour <= 12)
        hour = hour % 12 + 12 * (found["p"].upper() == b"PM")
    # A leap second stays in its minute.
    time = ((hour * 60 + minute) * 60 + second - (second == 60)) * 1000
    if "f" in found:
        time = time + _thousandths(match, digits)
    exists = exists & (time <= 86_400_000)
    if "sign" in found:
        hours, minutes, seconds = part("zH"), part("zM"), part("zS")
        exists = exists & (hours < 24) & (minutes < 60) & (seconds < 60)
        sign = 1000 if found["sign"] == b"+" else -1000
        time = time - ((hours * 60 + minutes) * 60 + seconds) * sign
    return (first_day + day - 1) * np.int64(86_400_000) + time, exists


def _days_before(year: Any, month: Any) -> Any:
    """From the epoch to the month's start. Years are counted from March, so leap days come last."""
    months = year * 12 + month - 3
    year = months // 12
    leap_days = year // 4 - year // 100 + year // 400
    return year * 365 + leap_days + (153 * (months - year * 12) + 2) // 5 - 719_468
