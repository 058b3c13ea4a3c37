"""Where a store's window stands, and the counts that say which values its tables have."""

from dataclasses import astuple, dataclass
from typing import Any

from bmhstream.columns.times import format_time
from bmhstream.errors import ParameterError
from bmhstream.store.database.packing import checked_fields
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import MILLISECOND, Window, checked_window

_NAME = "window"
WINDOW_TABLES = "window_parts", "window_steps"
# The newest step of a store that has seen no time. Every real step is far above it.
NO_STEP = -(2**61)


@dataclass
class WindowState:
    window: Window
    newest: int = NO_STEP
    version: bytes = b""  # like the head's, but expiry leaves it as it is
    slots: int = 0  # those below this have a value in `window_parts`
    entries: int = 0  # in those values
    log_values: int = 0
    log_entries: int = 0
    log_reads: int = 0  # advances since the log was last folded

    @property
    def oldest(self) -> int:
        return self.newest - self.window.steps + 1

    def facts(self) -> dict[str, str | None]:
        """For `info`."""
        start, end = (
            None if self.newest == NO_STEP else format_time(step * self.window.step)
            for step in (self.oldest, self.newest + 1)
        )
        return {**self.window.options(), "window_start": start, "window_end": end}

    def save(self, transaction: Transaction) -> None:
        window, *rest = astuple(self)
        transaction.put_meta(_NAME, [*window, *rest])


def load_window_state(transaction: Transaction) -> WindowState | None:
    if (stored := transaction.get_meta(_NAME)) is None:
        return None
    fields = checked_fields(stored, int, int, int, bytes, int, int, int, int, int)
    if min(fields[4:]) < 0 or fields[4] > transaction.slot_count:
        raise DamageError("the counts of its window are out of range")
    return WindowState(*decode_window(fields[:3]), *fields[3:])


def version_of(transaction: Transaction) -> bytes:
    """Two stores with one version have the same events, but for those that have expired."""
    return (load_window_state(transaction) or transaction.head).version


def decode_window(stored: Any) -> tuple[Window, int]:
    """A window and its newest step."""
    length, step, newest = checked_fields(stored, int, int, int)
    try:
        window = checked_window(length * MILLISECOND, step * MILLISECOND)
    except (ParameterError, OverflowError):
        window = None
    if window is None or not (newest == NO_STEP or abs(newest * step) < 2**62):
        raise DamageError("its window is out of range")
    return window, newest
