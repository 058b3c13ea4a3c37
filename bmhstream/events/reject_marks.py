"""Make a rejected row safe to open in a spreadsheet or a terminal, in a way that can be undone.

The marks are in the rows themselves, so they outlast any mending, sorting or saving of the file.
"""

import re
from collections.abc import Iterator
from functools import cache

from bmhstream.events.input_options import Notify, silently

_START = "{bmhstream"
_MARK = r"\{bmhstream(?::(?P<code>[0-9a-f]{2,4}))?\}"
_MARK_BYTES = re.compile(_MARK.encode())
_BRACE = "{bmhstream:7b}"
_SIGN = r"[-=+@\uff0d\uff1d\uff0b\uff20]"
_FORMULA_AHEAD = re.compile(rf'(?>[\s"]|{_MARK})*+{_SIGN}')
# The end of a chunk that must wait for the next: marks that a sign may follow, or part of a mark.
_UNDECIDED = re.compile(
    rb'(?=\{)(?>%s[\s"\x80-\xff]*+)*+(?:\{[bmhstrea:0-9a-f]{0,14})?\Z' % _MARK.encode()
)
# The bytes on each side of a mark that can decide what it is.
_CONTEXT = 2048
# Control characters but tabs and line ends, line separators, and overrides of the direction.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def escape_reject(text: str, delimiter: str | None = None) -> str:
    """Put `{bmhstream}` before what would be a formula, and spell U+001B as `{bmhstream:1b}`.

    Text that already looks like a mark has its first brace spelled in that way too.
    """
    escaped = re.sub(_MARK, lambda hit: _BRACE + hit[0][1:], text)
    guarded = _formula_start(delimiter).sub(rf"\g<0>{_START}}}", escaped)
    return _CONTROL.sub(lambda hit: f"{_START}:{ord(hit[0]):02x}}}", guarded)


def _cell_ends(delimiter: str | None) -> str:
    """A spreadsheet may split the row at any usual delimiter, whichever the file has."""
    return ",;\t|\r\n" + (" " if delimiter == "\\s+" else delimiter or "")


@cache
def _formula_start(delimiter: str | None) -> re.Pattern[str]:
    ends = re.escape(_cell_ends(delimiter))
    start = rf'(?:\A|(?<=(?P<end>[{ends}])))(?P<quote>(?> {{0,99}}")?+)'
    # A negative number is harmless if its cell surely ends with it. `-1]` is no formula either.
    number = r" *-[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?(?P=quote)(?:(?P=end)|[\]}\r\n]|\Z)"
    return re.compile(rf'{start}(?=[\s"]{{0,99}}+{_SIGN})(?!{number})')


def unescape_rejects(
    chunks: Iterator[bytes],
    delimiter: str | None = None,
    *,
    is_json: bool = False,
    notify: Notify = silently,
) -> Iterator[bytes]:
    """Undo the marks in chunks of UTF-8.

    Nothing tells a rejects file from other input, whose text may look like a mark. So marks are
    undone only where a rejects file can have them, and `notify` hears of the first that is undone
    and the first that is not.
    """
    ends, reported, before = _cell_ends(delimiter), set(), b"\n"
    for data in _without_cut_marks(chunks):
        if b"{" not in data or _START.encode() not in data:
            before = (before + data[-_CONTEXT:])[-_CONTEXT:]
            yield data
            continue
        restored, done = bytearray(before), 0
        for mark in _MARK_BYTES.finditer(data):
            restored += data[done : mark.start()]
            done = mark.end()
            if mark["code"]:
                meant = _spelled_character(mark["code"], is_json)
            else:
                sides = restored[-_CONTEXT:], data[done : done + _CONTEXT]
                left, right = (side.decode(errors="replace") for side in sides)
                meant = b"" if _guards_formula(left, right, ends, is_json) else None
            restored += mark[0] if meant is None else meant
            if (is_undone := meant is not None) not in reported:
                reported.add(is_undone)
                notify(_notice(mark[0].decode(), is_undone))
        restored += data[done:]
        yield bytes(restored[len(before) :])
        before = bytes(restored[-_CONTEXT:])


def _without_cut_marks(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Move the ends of chunks, so that each mark is in one chunk with the text that decides it."""
    held = b""
    for chunk in chunks:
        data, held = held + chunk, b""
        tail = data.find(b"{b", -_CONTEXT)
        if cut := _UNDECIDED.search(data, len(data) - 1 if tail < 0 else tail):
            data, held = data[: cut.start()], cut[0]
        yield data
    if held:
        yield held


def _spelled_character(code: bytes, is_json: bool) -> bytes | None:
    """The character that a mark stands for. None if it is not one that valid input can hold."""
    character = chr(int(code, 16))
    is_valid = character >= " " if is_json else character != "\0"
    is_spelled = character == "{" or _CONTROL.match(character)
    return character.encode() if is_valid and is_spelled else None


def _guards_formula(left: str, right: str, ends: str, is_json: bool) -> bool:
    """Whether a `{bmhstream}` between these two texts can be one that `escape_reject` put there."""
    unquoted = left[:-1].rstrip(" ") if left.endswith('"') else left
    starts_cell = unquoted.endswith(tuple(ends)) or (" " in ends and left.endswith(' "'))
    if _FORMULA_AHEAD.match(right):
        # CSV may have been saved with another delimiter since.
        return starts_cell or not is_json
    # The sign may be gone from a mended cell, but something is left in it.
    return starts_cell and right.lstrip(" ")[:1] not in f'{ends}"'


def _notice(mark: str, is_undone: bool) -> str:
    if is_undone:
        return (
            f"undid the marks of a rejects file, such as {mark}; "
            f"to keep that as text, write its first brace as {_BRACE}"
        )
    return f"{mark} is read as text; if it is left over from mending a rejects file, take it out"
