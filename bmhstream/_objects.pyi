from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

# `Table.first_from` of the key directory's table.
_FirstFrom = Callable[[bytes], tuple[bytes, bytes]]
# The weight and position of an event that a sketch refused, and how many events it was given.
_Refusal = tuple[float, int, int]

class SketchBase:
    """One sketch of the core. `add` passes an unusual or bad event to the subclass's `_add`.

    Arrays must be contiguous and aligned, with ids as uint64 and everything else as float64.
    """

    def add(self, element: str | bytes | SupportsIndex, weight: SupportsFloat = 1.0) -> None:
        """Add one event.

        An element that comes again keeps its LARGEST weight, unless the sketch was made with
        `repeats="sum"`, where its weights add up. To count events, use `repeats="sum"`.
        """

    @staticmethod
    def _use_core(address: int, /) -> None:
        """Take the address of the core's `bmh_sketch_functions`, before any sketch is made."""

    def _core_start(self, packed_params: bytes, /) -> None:
        """Make this an empty sketch, given the bytes of a valid `bmh_params`."""

    def _try_add(self, element: int, weight: float, /) -> bool:
        """Buffer an event. Return False if its weight is so large that a total might overflow."""

    def _core_update(self, ids: Any, weights: Any, signature: Any = None, /) -> _Refusal | None:
        """Add events, and merge a signature into a max sketch. A refusal changes nothing."""

    def _core_merge(self, other: SketchBase, /) -> _Refusal | None:
        """Update this sketch with what `other._core_save` gives. Their parameters must be equal."""

    def _core_save(self) -> tuple[bytes | None, bytes, bytes]:
        """Return the sketch's state as `codec.Columns`."""

    def _write_signature(self, signature: Any, /) -> None: ...
    def _count_matches(self, other: SketchBase, /) -> int:
        """Return how many components of the two signatures are equal and finite."""

    def _core_retained(self) -> int: ...
    def _core_h_max(self) -> float: ...
    def _bytes_held(self) -> int: ...

class EventColumns:
    """Collects keyed events in columns. A key's code is its number, in the order of arrival."""

    def __init__(self, timed: bool, /) -> None: ...
    @property
    def _timed(self) -> bool: ...
    def try_add(self, key: object, element: object, weight: object, /) -> bool:
        """Check and append an event without a time, and return whether that was done.

        It is not done for an unusual or bad event, for timed columns, after `_take`, or in a
        forked child.
        """

    def add(self, key: str, element: int, weight: float, step: int, /) -> None:
        """Append one valid event. Its step is kept only if the columns are timed."""

    def _add_bag(self, key: str, ids: Any, weights: Any, /) -> int:
        """Append one key's events from contiguous arrays, and return the key's code."""

    def _codes_of(self, keys: list[str], /) -> bytes:
        """Return the keys' codes as int64, and give each new key the next one."""

    def _take(self) -> tuple[list[str], bytearray, bytearray, bytearray, bytearray]:
        """Return the keys, and move out the columns of codes, ids, weights and steps."""

def plain_id(element: object, /) -> int | None:
    """Return the id of a valid string, bytes or a 64-bit `int`, and None for anything else."""

def read_elements(elements: list[Any], ids: Any, start: int, /) -> int:
    """Fill `ids` from `start` on, and return the position at which `plain_id` first fails."""

def read_weights(numbers: list[Any], weights: Any, start: int, /) -> int:
    """Fill `weights` as `read_elements` fills `ids`. The weights' range is not checked."""

def find_name(first_from: _FirstFrom, name: bytes, /) -> int | None:
    """Return a name's slot in the key directory, -1 if it is missing, or None for a bad block."""

def find_names(first_from: _FirstFrom, names: tuple[bytes, ...], out: Any, /) -> bool | None:
    """Look up many names, reading each block once. Return True, or None for a bad block.

    `out` has two rows of int64. They get each name's slot or -1, and the order of the names.
    """

def insert_names(block: bytes, names: list[bytes], slots: Any, /) -> bytes | None:
    """Return the block with ascending new names and their int64 slots, or None if it is broken."""

def read_values(
    source: tuple[Callable[..., Any], Any] | tuple[memoryview, int, int, int],
    salt: bytes,
    keys: bytes,
    key_bytes: int,
    offsets: Any = ...,
    /,
) -> bytes | tuple[int, str]:
    """Return the keys' verified values, concatenated, and write their ends to `offsets[1:]`.

    `keys` has the keys end to end. `source` is an LMDB transaction's `get` and a table's handle, or
    else a `MappedTree`. If a value is missing or damaged, return its index and the reason instead.
    """

def write_values(
    replace: Callable[[bytes, bytes], bytes | None],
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
