"""What happens to a row that is no event: stop, or skip it and maybe keep it in a file."""

import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from bmhstream.errors import InputError, ParameterError
from bmhstream.events.options import Notify, silently

if TYPE_CHECKING:
    from bmhstream.events.rows import BadRow

OnError = Literal["stop", "skip"]

_MOST_REPORTED = 5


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
        self._reported = 0
        self._pending = 0
        self._pending_text: IO[bytes] | None = None
        self._header = ""

    def handle(self, bad_rows: Iterable["BadRow"]) -> None:
        for row in bad_rows:
            if not self.skips:
                raise BadRowError(f"{row}. Mend it, or pass --on-error skip")
            self._pending += 1
            if self._reported < _MOST_REPORTED:
                self._reported += 1
                self.notify(f"skipping {row}")
            if self.rejects is not None:
                self._keep(row)

    def save(self) -> None:
        if self.rejects is not None and self._pending_text is not None:
            self._pending_text.seek(0)
            with self.rejects.open("ab") as file:
                shutil.copyfileobj(self._pending_text, file)
            self._pending_text.close()
            self._pending_text = None
        self.skipped += self._pending
        self._pending = 0

    def forget(self) -> None:
        if self._pending_text is not None:
            self._pending_text.close()
            self._pending_text = None
            self._header = ""
        self._pending = 0

    def _keep(self, row: "BadRow") -> None:
        """Rows are kept as they stood, under their header, so the mended file can be ingested."""
        if self._pending_text is None:
            self._pending_text = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115
        _, text, header = row.origin
        if header and header != self._header:
            text = f"{header}\n{text}"
        self._header = header
        self._pending_text.write(f"{text}\n".encode(errors="surrogateescape"))
