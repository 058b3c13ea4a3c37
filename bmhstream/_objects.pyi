from typing import Any

def push(pushed: bytearray, element: object, weight: object, max_weight: float, /) -> bool:
    """Append one event; False if the buffer is full or the event is not a plain, valid one."""

def take(pushed: bytearray, columns: bytearray, /) -> None:
    """Move the pushed events into `columns`: all ids, then all weights."""

def read_elements(elements: list[Any], ids: Any, start: int, /) -> int:
    """Fill `ids` from `start` on; return the first position that is left to the caller."""

def read_weights(numbers: list[Any], weights: Any, start: int, /) -> int:
    """Likewise. The weights' range is not checked."""
