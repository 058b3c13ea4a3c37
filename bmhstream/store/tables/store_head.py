"""The one record that describes a store as a whole. Every commit rewrites it."""

import os
from dataclasses import dataclass, field, fields
from typing import Any

from bmhstream.errors import ParameterError
from bmhstream.params import Params, checked_params
from bmhstream.store.database.packing import checked_fields, checked_list, pack, unpack
from bmhstream.store.database.store_failures import DamageError, NewerFormatError

FORMAT = 2
HEAD_KEY = b"bmhstream"
NO_SLOT = 2**32 - 1


def new_token() -> bytes:
    return os.urandom(16)


@dataclass
class Head:
    params: Params
    repeats_chosen: bool
    keys: int = 0
    slots: int = 0  # how many have ever been handed out
    free_slot: int = NO_SLOT  # the first of a chain through the records of deleted keys
    cells: int = 0  # how many places for a signature have ever been handed out
    version: bytes = b""  # random, and new whenever a sketch changes
    origin: bytes = b""  # random; names what was written to this store other than by merges
    edition: bytes = b""  # random, and new with each such write
    meta: list[str] = field(default_factory=list)  # the other names in the meta table
    recent: int = 0  # how many entries the recent tables have
    format: int = FORMAT  # as it was read; a commit writes the newest

    def note_own_write(self) -> None:
        # Named only now, so that copies of an empty store are unrelated shards.
        self.origin = self.origin or new_token()
        self.edition = new_token()

    def check_free_slot(self) -> None:
        if not (0 <= self.free_slot < self.slots or self.free_slot == NO_SLOT):
            raise DamageError("its chain of free slots leads to one that it has not")

    def encode(self) -> bytes:
        state = {name: getattr(self, name) for name in _STATE}
        return pack({**self.params._asdict(), **state, "format": FORMAT})

    @classmethod
    def decode(cls, value: bytes) -> "Head":
        stored = unpack(value)
        params = decode_params(stored)
        if stored["format"] == 1:
            stored["recent"] = 0
        state = [stored.get(name) for name in _STATE]
        kinds = bool, int, int, int, int, bytes, bytes, bytes, list, int, int
        head = cls(params, *checked_fields(state, *kinds))
        checked_list(str, head.meta)
        counts = head.keys, head.cells, head.recent
        if not 0 <= min(counts) <= max(counts) <= head.slots <= NO_SLOT:
            raise DamageError("its counts of keys, slots and signatures contradict each other")
        head.check_free_slot()
        return head


_STATE = [entry.name for entry in fields(Head) if entry.name != "params"]


def decode_params(stored: Any) -> Params:
    """Read the format and the parameters from the head of a store or of an export."""
    number = stored.get("format") if type(stored) is dict else None
    if type(number) is not int or number < 1:
        raise DamageError("its head has no format number")
    if number > FORMAT:
        raise NewerFormatError(f"it has format {number}, and this version reads format {FORMAT}")
    values = checked_fields([stored.get(name) for name in Params._fields], int, int, str, str)
    try:
        return checked_params(*values)
    except ParameterError as error:
        raise DamageError(f"its head has a bad parameter ({error})") from None
