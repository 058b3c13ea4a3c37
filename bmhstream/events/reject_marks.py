"""Make a rejected row safe to open in a spreadsheet or a terminal, in a way that can be undone.

The marks are in the rows themselves, so they outlast any mending, sorting or saving of the file.
"""

import re
from collections.abc import Iterator
from functools import cache

_START = "{bmhstream"
_MARK = re.compile(rb"\{bmhstream(?::([0-9a-f]{2,4}))?\}")
_CUT_MARK = re.compile(rb"\{[bmhstrea:0-9a-f]{0,14}\Z")
# Control characters but tabs and line ends, line separators, and overrides of the direction.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def marked(text: str, delimiter: str | None = None) -> str:
    """`{bmhstream}` goes before what would be a formula, and `{bmhstream:1b}` stands for U+001B."""
    guarded = _formula_start(delimiter or ",").sub(rf"\g<0>{_START}}}", text)
    return _CONTROL.sub(lambda hit: f"{_START}:{ord(hit[0]):02x}}}", guarded)


@cache
def _formula_start(delimiter: str) -> re.Pattern[str]:
    """A spreadsheet may split the row at any usual delimiter, whichever the file has."""
    ends = re.escape(",;\t|\r\n" + (" " if delimiter == "\\s+" else delimiter))
    start = rf'(?:\A|(?<=(?P<end>[{ends}])))(?P<quote>(?> {{0,99}}")?+)'
    # A negative number is harmless if its cell surely ends with it. `-1]` is no formula either.
    number = r" *-[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?(?P=quote)(?:(?P=end)|[\]}\r\n]|\Z)"
    sign = r'[\s"]{0,99}+[-=+@\uff0d\uff1d\uff0b\uff20]'
    return re.compile(rf"{start}(?={sign})(?!{number})")


def unmarked(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Chunks of UTF-8, with every mark undone."""
    held = b""
    for chunk in chunks:
        data, held = held + chunk, b""
        if b"{" in data:
            if cut := _CUT_MARK.search(data, max(len(data) - 16, 0)):
                data, held = data[: cut.start()], cut[0]
            data = _MARK.sub(_restored, data) if _START.encode() in data else data
        yield data
    if held:
        yield held


def _restored(mark: re.Match[bytes]) -> bytes:
    if mark[1] is None:
        return b""
    character = chr(int(mark[1], 16))
    return character.encode() if _CONTROL.match(character) else mark[0]
