"""One consistent view of a store, and what can be read from it.

Every key has a slot: a small integer that is given to another key once it is deleted.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import lmdb
import numpy as np
from numpy.typing import NDArray

from bmhstream.errors import StoreError
from bmhstream.params import Params
from bmhstream.store.failures import DamageError
from bmhstream.store.head import HEAD_KEY, Head
from bmhstream.store.names import PREFIX_BYTES, Names, name_of
from bmhstream.store.packing import pack, unpack
from bmhstream.store.records import (
    FREE,
    LARGE,
    Record,
    decode_bags,
    decode_record,
    decode_signatures,
)
from bmhstream.store.table import Table, number_keys
from bmhstream.tasks import thread_count

META_TABLE = "bmhstream"
# One for each plane, as LMDB fills pages only when appending at the very end of a table.
ROW_TABLES = ("rows0", "rows1", "rows2", "rows3")
# Each table's longest piece. Signatures are all of one size, so theirs must pack well in a page.
TABLES = {
    META_TABLE: 2000,
    "names": 2000,
    "records": 2000,
    "signatures": 1000,
    "totals": 2000,
    **dict.fromkeys(ROW_TABLES, 2024),
    "bands": 2000,
}

Slots = Sequence[int] | NDArray[np.integer[Any]]


class Transaction:
    """Do not keep `raw`, a table or a cursor across a `yield`: it would strand a forked child."""

    def __init__(
        self, raw: "lmdb.Transaction[bytes]", handles: Mapping[str, Any], head: Head | None = None
    ) -> None:
        self._raw: lmdb.Transaction[bytes] | None = raw
        self._handles = handles
        self._stored_head = None if head else read_head(raw, handles)
        self.head = head or Head.decode(self._stored_head or b"")

    @property
    def raw(self) -> "lmdb.Transaction[bytes]":
        if self._raw is None:
            raise StoreError("this transaction has ended, or belongs to the process that forked")
        return self._raw

    @property
    def params(self) -> Params:
        return self.head.params

    @property
    def slot_count(self) -> int:
        """Every slot is below this. Some may be free."""
        return self.head.slots

    @property
    def rows(self) -> list[Any]:
        return [self._handles[name] for name in ROW_TABLES]

    @property
    def bands(self) -> Any:
        return self._handles["bands"]

    @property
    def names(self) -> Names:
        return Names(self.table("names"))

    def table(self, name: str) -> Table:
        return Table(self.raw, self._handles[name], name, TABLES[name])

    def commit(self) -> None:
        head = self.head.encode()
        if head != self._stored_head:
            self.table(META_TABLE).put(HEAD_KEY, head)
        self.raw.commit()

    def end(self) -> None:
        self.raw.abort()
        self.forget()

    def forget(self) -> None:
        self._raw = None

    def slot_of(self, key: str) -> int | None:
        name = name_of(key)
        return self.names.find([name]).get(name)

    def keys_of(self, slots: Slots) -> list[str]:
        """A free slot has the empty key."""
        return [record.key for record in self.records(slots)]

    def records(self, slots: Slots) -> list[Record]:
        records = list(map(decode_record, self.table("records").get_many(number_keys(slots))))
        if claims := [record.number for record in records if record.buckets]:
            # Arrays are sized by these numbers, so they must not exceed what the table can hold.
            pieces = self.raw.stat(self._handles["totals"])["entries"]
            if max(claims) > pieces * TABLES["totals"]:
                raise DamageError("a record counts more totals than there are")
        return records

    def records_named(self, keys: Sequence[str], slots: Slots) -> list[Record]:
        records = self.records(slots)
        if [record.key for record in records] != list(keys):
            raise DamageError("a key leads to the record of another")
        return records

    def signatures(self, slots: Slots) -> NDArray[np.float64]:
        """One row for each slot: all infinite if it is free or its sketch is empty."""
        return self.signatures_of(self.records(slots))

    def sketched(self, slots: Slots) -> tuple[list[str], NDArray[np.float64]]:
        """The slots' keys and signatures, from one reading of their records."""
        records = self.records(slots)
        return [record.key for record in records], self.signatures_of(records)

    def signatures_of(self, records: Sequence[Record]) -> NDArray[np.float64]:
        signatures = self.stored_signatures(records)
        entries = [record.entries for record in records]
        if any(entries):
            decode_bags(entries).lower(self.params, signatures, threads=thread_count())
        return signatures

    def stored_signatures(self, records: Sequence[Record]) -> NDArray[np.float64]:
        """The signatures of the large records, and infinite rows for the others."""
        large = [row for row, record in enumerate(records) if record.kind == LARGE]
        signatures = np.full((len(records), self.params.size), np.inf)
        if large:
            cells = number_keys([records[row].cell for row in large])
            values = self.table("signatures").get_many(cells)
            signatures[large] = decode_signatures(values, self.params.size)
        return signatures

    def keys_from(self, start: bytes, count: int) -> tuple[list[str], list[int], bytes | None]:
        """About `count` keys in order, their slots, and the `start` of the next (None if none)."""
        names, slots, following = self.names.stretch(start, count)
        if max(map(len, names), default=0) <= PREFIX_BYTES:
            try:
                return [name.decode() for name in names], slots, following
            except UnicodeDecodeError:
                raise DamageError("a key is not text") from None
        records = self.records(slots)
        if any(record.kind == FREE for record in records):
            raise DamageError("a key leads to a deleted record")
        ordered = sorted(zip((record.key for record in records), slots, strict=True))
        return [key for key, _ in ordered], [slot for _, slot in ordered], following

    def get_meta(self, name: str) -> Any:
        """A small named value, or None."""
        if name not in self.head.meta:
            return None
        return unpack(self.table(META_TABLE).get(name.encode()))

    def put_meta(self, name: str, value: Any) -> None:
        """Store a msgpack value under a short ASCII name; None removes it."""
        if value is not None:
            self.table(META_TABLE).put(name.encode(), pack(value))
            self.head.meta = sorted({*self.head.meta, name})
        elif name in self.head.meta:
            self.table(META_TABLE).delete(name.encode())
            self.head.meta.remove(name)


def read_head(raw: "lmdb.Transaction[bytes]", handles: Mapping[str, Any]) -> bytes:
    return Table(raw, handles[META_TABLE], META_TABLE, TABLES[META_TABLE]).get(HEAD_KEY)
