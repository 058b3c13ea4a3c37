"""What happens to a row that is no event: stop, or skip it and maybe keep it in a file."""

import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from bmhstream.errors import InputError, ParameterError
from bmhstream.events.input_options import Notify, silently
from bmhstream.events.reject_marks import escape_reject

if TYPE_CHECKING:
    from bmhstream.events.event_blocks import BadRow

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
