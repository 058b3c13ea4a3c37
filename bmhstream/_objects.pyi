from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

_Digest = Callable[[bytes], bytes]

class EventBuffer:
    """Buffers single events in C. `add` passes any other event to the subclass's `_add`."""

    _max_pushed_weight: float
    @property
    def _pushed(self) -> int: ...
    def add(self, element: str | bytes | SupportsIndex, weight: SupportsFloat = 1.0) -> None:
        """Add one event.

        An element that comes again keeps its LARGEST weight, unless the sketch was made with
        `repeats="sum"`, where its weights add up. To count events, use `repeats="sum"`.
        """

    def _push(self, element: object, weight: object, /) -> bool:
        """Buffer an event. Return False if the buffer is full or the event is unusual or bad."""

    def _take(self, columns: bytearray, /) -> None:
        """Move the pushed events into `columns`: all ids, then all weights."""

def plain_id(element: object, /) -> int | None:
    """Return the id of a valid string, bytes or a 64-bit `int`, and None for anything else."""

def read_elements(elements: list[Any], ids: Any, start: int, /) -> int:
    """Fill `ids` from `start` on, and return the position at which `plain_id` first fails."""

def read_weights(numbers: list[Any], weights: Any, start: int, /) -> int:
    """Fill `weights` as `read_elements` fills `ids`. The weights' range is not checked."""

def read_values(
    get: Callable[..., Any],
    table: Any,
    digest: _Digest,
    salt: bytes,
    keys: list[bytes],
    ends: Any,
    /,
) -> bytes | tuple[int, str]:
    """Return the keys' verified values, concatenated, and write their end offsets to `ends[1:]`.

    If a value is missing or damaged, return its key's index and the reason instead.
    """

def write_values(
    replace: Callable[[bytes, bytes], bytes | None],
    digest: _Digest,
    salt: bytes,
    piece_bytes: int,
    last: bytes,
    keys: list[bytes],
    data: bytes,
    offsets: Any,
    appended: list[tuple[bytes, bytes]],
    shrunk: list[tuple[bytes, bytes]],
    /,
) -> None:
    """Checksum the values, split them into pieces, and store each piece with `replace`.

    Pieces whose keys sort after `last` are not stored, but listed in `appended`. `shrunk` gets the
    key and the old first piece of each value that has lost pieces, or half of its length.
    """
