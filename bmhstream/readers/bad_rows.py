"""What happens to a row that is no event: stop, or skip it and maybe keep it in a file."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from bmhstream.errors import InputError, ParameterError
from bmhstream.readers.options import Notify, silently

if TYPE_CHECKING:
    from bmhstream.readers.events import BadRow


OnError = Literal["stop", "skip"]

_MOST_REPORTED = 5
_NO_REFUND = (
    "skipping a negative weight takes nothing back: the refunded purchase stays in the store, "
    "so to cancel it, net the two rows before they are ingested"
)


class BadRowError(InputError):
    """A row is no event, and bad rows are not to be skipped."""


class BadRowPolicy:
    """Skipped rows are pending, like the events round them, until `save` or `forget`.

    Call `save` just before the events are committed: a crash may then keep a row twice, but
    cannot lose one.
    """

    def __init__(
        self,
        on_error: OnError | None = None,
        rejects: Path | None = None,
        notify: Notify = silently,
    ) -> None:
        if rejects is not None and on_error == "stop":
            raise ParameterError("--rejects keeps skipped rows, so it needs --on-error skip")
        if rejects is not None and not rejects.absolute().parent.is_dir():
            raise InputError(f"cannot write {rejects}: its folder does not exist")
        self.rejects = rejects
        self.skips = on_error == "skip" or rejects is not None
        self.skipped = 0
        self.notify = notify
        # One that was given, beside the usual ones.
        self.delimiter: str | None = None
        self._reported = 0
        self._has_met_refund = False
        self._pending = 0
        self._pending_text: IO[bytes] | None = None
        self._header = self._saved_header = ""

    def handle(self, bad_rows: Iterable["BadRow"]) -> None:
        for row in bad_rows:
            is_refund = row.reason.endswith(" is negative")
            if not self.skips:
                caveat = f" ({_NO_REFUND})" if is_refund else ""
                raise BadRowError(f"{row}. Mend it, or pass --on-error skip{caveat}")
            self._pending += 1
            if self._reported < _MOST_REPORTED:
                self._reported += 1
                self.notify(f"skipping {row}")
            if is_refund and not self._has_met_refund:
                self._has_met_refund = True
                self.notify(_NO_REFUND)
            if self.rejects is not None:
                self._keep(row)

    def skipped_summary(self, skipped: int) -> str:
        """What became of so many skipped rows; empty for none."""
        rows = "1 bad row" if skipped == 1 else f"{skipped:,} bad rows"
        kept = f" and kept in {self.rejects}" if self.rejects else ""
        return f"{rows} skipped{kept}" if skipped else ""

    def save(self) -> None:
        if self.rejects is not None and self._pending_text is not None:
            self._pending_text.seek(0)
            with self.rejects.open("ab") as file:
                shutil.copyfileobj(self._pending_text, file)
        self.skipped += self._pending
        self._saved_header = self._header
        self.forget()

    def forget(self) -> None:
        if self._pending_text is not None:
            self._pending_text.close()
        self._pending, self._pending_text, self._header = 0, None, self._saved_header

    def _keep(self, row: "BadRow") -> None:
        """Rows are kept as they stood, under their header, so the mended file can be ingested."""
        if self._pending_text is None:
            self._pending_text = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115
        _, text, header = row.origin
        if header and header != self._header:
            text = f"{header}\n{text}"
        self._header = header
        self._pending_text.write(
            f"{escape_reject(text, self.delimiter)}\n".encode(errors="surrogateescape")
        )


# Make a rejected row safe to open in a spreadsheet or a terminal, in a way that can be undone.
#
# The marks are in the rows themselves, so they outlast any mending, sorting or saving of the file.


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
