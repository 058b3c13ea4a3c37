from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

_Digest = Callable[[bytes], bytes]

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

def read_values(
    get: Callable[..., Any],
    table: Any,
    digest: _Digest,
    salt: bytes,
    keys: list[bytes],
    ends: Any,
    /,
) -> bytes | tuple[int, str]:
    """The values end to end, with where each ends from `ends[1]` on; or a key's index and fault."""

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
    untidy: list[tuple[bytes, bytes]],
    /,
) -> None:
    """Pieces whose keys are beyond `last` are only listed, in `appended`. `untidy` gets the old
    first piece of each value that has lost pieces, or half of its length."""
