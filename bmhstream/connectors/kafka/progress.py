"""What a consumer reports about itself."""

import time
from collections.abc import Callable
from typing import NamedTuple

from bmhstream.connectors.kafka.offset_ledger import OffsetLedger
from bmhstream.events.input_options import Notify

# A topic full of bad messages must not flood the log.
_MOST_SKIPS_NAMED = 20


class _ProgressFields(NamedTuple):
    events: int
    skipped: int
    """Bad messages."""
    repeated: int
    """Events whose element was known to be under their key already."""
    seconds: float
    rate: float
    """Messages a second: since the report before, or over the whole run in the final one."""
    lag: int | None
    """Offsets not yet read in `partitions`; None until the brokers have told their ends."""
    partitions: tuple[int, ...]
    """Those that the consumer holds."""


class Progress(_ProgressFields):
    """The counts are of what this run has committed."""

    # Not one of the tuple's fields, since programs unpack those.
    late: int = 0
    """Those of the events that were too old for the store's window, and left out."""
    # Keys that the window let go, for the command's closing line.
    _expired: int = 0


class ProgressReporter:
    def __init__(
        self,
        ledger: OffsetLedger,
        notify: Notify,
        on_progress: Callable[[Progress], None] | None,
        every: float,
    ) -> None:
        self._ledger, self._notify = ledger, notify
        self._on_progress, self._every = on_progress, every
        self._began = self._reported_at = time.monotonic()
        self._reported_messages = self._skips = 0
        self.conclude(lag=None)

    def note_skipped(self, message: str) -> None:
        self._skips += 1
        if self._skips <= _MOST_SKIPS_NAMED:
            self._notify(message)
        elif self._skips == _MOST_SKIPS_NAMED + 1:
            self._notify("skipping more bad messages without naming each; --rejects keeps them all")

    def report_if_due(self, lag: Callable[[], int | None]) -> None:
        now = time.monotonic()
        if now - self._reported_at < self._every:
            return
        messages = self._messages()
        rate = max(messages - self._reported_messages, 0) / (now - self._reported_at)
        self._reported_at, self._reported_messages, self._skips = now, messages, 0
        if self._on_progress is not None:
            self._on_progress(self._progress(rate, lag()))

    def conclude(self, lag: int | None) -> None:
        seconds = time.monotonic() - self._began
        self.final = self._progress(self._messages() / seconds if seconds else 0.0, lag)

    def _messages(self) -> int:
        return self._ledger.events + self._ledger.skipped + self._ledger.pending_messages

    def _progress(self, rate: float, lag: int | None) -> Progress:
        ledger, seconds = self._ledger, time.monotonic() - self._began
        partitions = tuple(sorted(ledger.reached))
        progress = Progress(
            ledger.events, ledger.skipped, ledger.repeated, seconds, rate, lag, partitions
        )
        progress.late, progress._expired = ledger.late, ledger.expired
        return progress
