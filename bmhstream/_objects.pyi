from typing import Any, SupportsFloat, SupportsIndex

class EventBuffer:
    """Gathers single events for the core. What it cannot take goes to the subclass's `_add`."""

    _max_pushed_weight: float
    @property
    def _pushed(self) -> int: ...
    def add(self, element: str | bytes | SupportsIndex, weight: SupportsFloat = 1.0) -> None:
        """Add one event.

        An element that comes again keeps its LARGEST weight, unless the sketch was made with
        `repeats="sum"`, where its weights add up. To count events, use `repeats="sum"`.
        """

    def _push(self, element: object, weight: object, /) -> bool:
        """False if the buffer is full or the event is not a plain, valid one."""

    def _take(self, columns: bytearray, /) -> None:
        """Move the pushed events into `columns`: all ids, then all weights."""

def plain_id(element: object, /) -> int | None:
    """The id of valid text, bytes or a 64-bit `int`; None for anything else."""

def read_elements(elements: list[Any], ids: Any, start: int, /) -> int:
    """Fill `ids` from `start` on; return the first position that is left to the caller."""

def read_weights(numbers: list[Any], weights: Any, start: int, /) -> int:
    """Likewise. The weights' range is not checked."""
