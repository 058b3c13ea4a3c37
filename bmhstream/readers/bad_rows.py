"""Handle the rows that are not valid events: stop, or skip them and keep them in a rejects file.

People open a rejects file in a spreadsheet or a terminal, so its rows are escaped: `{bmhstream}`
goes before a cell that would be a formula, and a control character such as U+001B is written as
`{bmhstream:1b}`. These escapes are called marks. Because they are in the rows themselves, they
survive any editing, sorting or saving, and are removed when the corrected file is ingested.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from bmhstream.errors import InputError, ParameterError
from bmhstream.readers.options import RUNS_OF_SPACES, Notify, require_choice, silently

if TYPE_CHECKING:  # `events` imports pyarrow, which a command that reads no file does not need
    from bmhstream.readers.events import BadRow

OnError = Literal["stop", "skip"]

_MAX_REPORTED_ROWS = 5
_NO_REFUND = (
    "skipping a negative weight takes nothing back: the refunded purchase stays in the store, "
    "so to cancel it, net the two rows before they are ingested"
)

_MARK_START = "{bmhstream"
_MARK = r"\{bmhstream(?::(?P<code>[0-9a-f]{2,4}))?\}"
_MARK_BYTES = re.compile(_MARK.encode())
_ESCAPED_BRACE = "{bmhstream:7b}"
# The characters that start a formula, in ASCII and in full width.
_SIGN = r"[-=+@\uff0d\uff1d\uff0b\uff20]"
_FORMULA_AHEAD = re.compile(rf'(?>[\s"]|{_MARK})*+{_SIGN}')
# The end of a chunk that must wait for the next: marks that a sign may follow, or part of a mark.
_UNDECIDED = re.compile(
    rb'(?=\{)(?>%s[\s"\x80-\xff]*+)*+(?:\{[bmhstrea:0-9a-f]{0,14})?\Z' % _MARK.encode()
)
# How many bytes on each side of a mark are looked at to decide whether it is one of ours.
_CONTEXT_BYTES = 2048
# Control characters other than tabs and line ends, line separators, and direction overrides.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class BadRowError(InputError):
    """A row is not a valid event, and the user has not asked to skip such rows."""


class NegativeWeightReason(str):
    """The reason for a bad row whose weight is negative. The user is warned about refunds."""


class BadRowPolicy:
    """Applies `--on-error` and `--rejects` to the bad rows of one run.

    Skipped rows stay pending, like the events around them, until `save` or `forget` is called.
    Call `save` just before the events are committed: a crash may then write a row to the rejects
    file twice, but cannot lose one.

    `delimiter` is the input's delimiter if the user named one. A formula can start after it.
    """

    def __init__(
        self,
        on_error: OnError | None = None,
        rejects: str | os.PathLike[str] | None = None,
        notify: Notify = silently,
        delimiter: str | None = None,
    ) -> None:
        require_choice("on_error", on_error, "stop", "skip", None)
        self.rejects = None if rejects is None else Path(rejects)
        if self.rejects is not None and on_error == "stop":
            raise ParameterError("--rejects keeps skipped rows, so it needs --on-error skip")
        if self.rejects is not None and not self.rejects.absolute().parent.is_dir():
            raise InputError(f"cannot write {self.rejects}: its folder does not exist")
        self.skips = on_error == "skip" or rejects is not None
        self.skipped = 0
        self._notify = notify
        self._delimiter = delimiter
        self._reported = 0
        self._has_warned_of_refunds = False
        self._pending = 0
        self._pending_text: IO[bytes] | None = None
        # The header of the last row that was kept, and of the last that was saved.
        self._header = self._saved_header = ""

    def handle(self, bad_rows: Iterable["BadRow"]) -> None:
        """Skip the rows, or raise BadRowError for the first if skipping is off."""
        for row in bad_rows:
            is_refund = isinstance(row.reason, NegativeWeightReason)
            if not self.skips:
                caveat = f" ({_NO_REFUND})" if is_refund else ""
                raise BadRowError(f"{row}. Mend it, or pass --on-error skip{caveat}")
            self._pending += 1
            if self._reported < _MAX_REPORTED_ROWS:
                self._reported += 1
                self._notify(f"skipping {row}")
            if is_refund and not self._has_warned_of_refunds:
                self._has_warned_of_refunds = True
                self._notify(_NO_REFUND)
            if self.rejects is not None:
                self._keep(row)

    def _keep(self, row: "BadRow") -> None:
        """Keep a row's original text under its header, so that the file can be ingested later."""
        if self._pending_text is None:
            self._pending_text = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115
        _, text, header = row.origin
        if header and header != self._header:
            text = f"{header}\n{text}"
        self._header = header
        line = f"{escape_reject(text, self._delimiter)}\n"
        self._pending_text.write(line.encode(errors="surrogateescape"))

    def save(self) -> None:
        """Count the pending rows as skipped, and append them to the rejects file."""
        if self.rejects is not None and self._pending_text is not None:
            self._pending_text.seek(0)
            with self.rejects.open("ab") as file:
                shutil.copyfileobj(self._pending_text, file)
        self.skipped += self._pending
        self._saved_header = self._header
        self.forget()

    def forget(self) -> None:
        """Drop the pending rows."""
        if self._pending_text is not None:
            self._pending_text.close()
        self._pending, self._pending_text, self._header = 0, None, self._saved_header

    def skipped_summary(self, skipped: int) -> str:
        """Return a phrase such as "3 bad rows skipped and kept in FILE", or "" if none were."""
        rows = "1 bad row" if skipped == 1 else f"{skipped:,} bad rows"
        kept = f" and kept in {self.rejects}" if self.rejects else ""
        return f"{rows} skipped{kept}" if skipped else ""


def escape_reject(text: str, delimiter: str | None = None) -> str:
    """Mark the formulas and control characters in a row of a rejects file.

    If the row already has text that looks like a mark, the opening brace of that text is escaped.
    """
    escaped = re.sub(_MARK, lambda hit: _ESCAPED_BRACE + hit[0][1:], text)
    guarded = _formula_start(delimiter).sub(rf"\g<0>{_MARK_START}}}", escaped)
    return _CONTROL.sub(lambda hit: f"{_MARK_START}:{ord(hit[0]):02x}}}", guarded)


@cache
def _formula_start(delimiter: str | None) -> re.Pattern[str]:
    """Compile a pattern whose matches end where a formula would begin."""
    ends = re.escape(_cell_ends(delimiter))
    start = rf'(?:\A|(?<=(?P<end>[{ends}])))(?P<quote>(?> {{0,99}}")?+)'
    # A negative number is harmless if its cell surely ends with it. `-1]` is no formula either.
    number = r" *-[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?(?P=quote)(?:(?P=end)|[\]}\r\n]|\Z)"
    return re.compile(rf'{start}(?=[\s"]{{0,99}}+{_SIGN})(?!{number})')


def _cell_ends(delimiter: str | None) -> str:
    """Return the characters at which a spreadsheet may split a row, whatever the file uses."""
    return ",;\t|\r\n" + (" " if delimiter == RUNS_OF_SPACES else delimiter or "")


def unescape_rejects(
    chunks: Iterator[bytes],
    delimiter: str | None = None,
    *,
    is_json: bool = False,
    notify: Notify = silently,
) -> Iterator[bytes]:
    """Undo the marks of `escape_reject` in chunks of UTF-8.

    A rejects file cannot be told from other input, whose text may happen to look like a mark. So a
    mark is undone only where `escape_reject` could have put it. `notify` is told of the first mark
    that is undone, and of the first that is not.
    """
    ends, reported, before = _cell_ends(delimiter), set(), b"\n"
    for data in _keep_marks_whole(chunks):
        if b"{" not in data or _MARK_START.encode() not in data:
            before = (before + data[-_CONTEXT_BYTES:])[-_CONTEXT_BYTES:]
            yield data
            continue
        restored, done = bytearray(before), 0
        for mark in _MARK_BYTES.finditer(data):
            restored += data[done : mark.start()]
            done = mark.end()
            if mark["code"]:
                original = _escaped_character(mark["code"], is_json)
            else:
                sides = restored[-_CONTEXT_BYTES:], data[done : done + _CONTEXT_BYTES]
                left, right = (side.decode(errors="replace") for side in sides)
                original = b"" if _guards_formula(left, right, ends, is_json) else None
            restored += mark[0] if original is None else original
            if (is_undone := original is not None) not in reported:
                reported.add(is_undone)
                notify(_mark_notice(mark[0].decode(), is_undone))
        restored += data[done:]
        yield bytes(restored[len(before) :])
        before = bytes(restored[-_CONTEXT_BYTES:])


def _keep_marks_whole(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Move the ends of chunks, so that each mark is in one chunk with the text that decides it."""
    held = b""
    for chunk in chunks:
        data, held = held + chunk, b""
        tail = data.find(b"{b", -_CONTEXT_BYTES)
        if undecided := _UNDECIDED.search(data, len(data) - 1 if tail < 0 else tail):
            data, held = data[: undecided.start()], undecided[0]
        yield data
    if held:
        yield held


def _escaped_character(code: bytes, is_json: bool) -> bytes | None:
    """Return the character with this hex code, or None if it is never escaped in valid input."""
    character = chr(int(code, 16))
    is_valid = character >= " " if is_json else character != "\0"
    is_escaped = character == "{" or _CONTROL.match(character)
    return character.encode() if is_valid and is_escaped else None


def _guards_formula(left: str, right: str, ends: str, is_json: bool) -> bool:
    """Return whether `escape_reject` could have put a `{bmhstream}` between these two texts."""
    unquoted = left[:-1].rstrip(" ") if left.endswith('"') else left
    starts_cell = unquoted.endswith(tuple(ends)) or (" " in ends and left.endswith(' "'))
    if _FORMULA_AHEAD.match(right):
        # A CSV file may have been saved with another delimiter since it was written.
        return starts_cell or not is_json
    # The user may have deleted the sign from the cell, but would have left something in it.
    return starts_cell and right.lstrip(" ")[:1] not in f'{ends}"'


def _mark_notice(mark: str, is_undone: bool) -> str:
    if is_undone:
        return (
            f"undid the marks of a rejects file, such as {mark}; "
            f"to keep that as text, write its first brace as {_ESCAPED_BRACE}"
        )
    return f"{mark} is read as text; if it is left over from mending a rejects file, take it out"
