"""Each slot's fingerprint rows, kept so that a scan reads a sixteenth of the signatures' bytes.

A plane's rows lie end to end, cut into pieces that fill half a page whatever the size is. Pieces
carry a checksum of their own that C verifies as it scans, so they bypass `Table`.
"""

from itertools import islice

import numpy as np

from bmhstream._core import Floats, Integers, search
from bmhstream._core.search import PIECE_BYTES, PIECE_WORDS, PLANES, Counts, Words
from bmhstream.search.groups import distinct
from bmhstream.store.failures import DamageError
from bmhstream.store.transaction import Transaction

_PIECE_COUNT = "row_pieces"
# Half a megabyte, which stays in the cache between being copied and being compared.
_PIECES_AT_ONCE = 256
_KEY = np.dtype([("plane", "u1"), ("number", ">u4")])


class Rows:
    """A slot beyond the stored pieces has rows of zeros, like an empty or deleted key."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._row_words = search.row_words(transaction.params.size)
        count = transaction.get_meta(_PIECE_COUNT) or 0
        most = -(-transaction.slot_count * self._row_words // PIECE_WORDS)
        if type(count) is not int or not 0 <= count <= most:
            raise DamageError("its count of search rows does not fit its keys")
        self._count: int = count

    def read(self, slots: Integers) -> Words:
        """The slots' rows, by plane."""
        numbers, places = self._locate(slots)
        return self._load(numbers).reshape(PLANES, -1).take(places, axis=1)

    def replace(self, slots: Integers, rows: Words) -> Words:
        """Store the rows of ascending slots, and return those that they had."""
        numbers, places = self._locate(slots, fill_gap=True)
        pieces = self._load(numbers)
        words = pieces.reshape(PLANES, -1)
        old = words.take(places, axis=1)
        words[:, places] = rows
        pieces[:, :, PIECE_WORDS] = search.checksum_pieces(pieces, _names(numbers))
        values = pieces.view(f"V{PIECE_BYTES}").ravel().tolist()
        with self._transaction.raw.cursor(self._transaction.rows) as cursor:
            cursor.putmulti(zip(_keys(numbers), values, strict=True))
        if numbers[-1] >= self._count:
            self._count = int(numbers[-1]) + 1
            self._transaction.put_meta(_PIECE_COUNT, self._count)
        return old

    def unequal(self, query: Floats, planes: int) -> Counts:
        """For each slot that has rows, at least how many of its components differ from `query`."""
        scan = search.Scan(search.make_rows(query[None])[:planes, 0], self._count)
        raw, table = self._transaction.raw, self._transaction.rows
        cursors = [raw.cursor(table) for _ in range(planes)]
        try:
            streams = [
                cursor.iternext(keys=False) if cursor.set_range(bytes([plane])) else iter(())
                for plane, cursor in enumerate(cursors)
            ]
            for first in range(0, self._count, step := _PIECES_AT_ONCE // planes):
                count = min(step, self._count - first)
                pieces: list[bytes] = []
                for stream in streams:
                    pieces += islice(stream, count)
                if not scan.add(pieces, first, count):
                    raise _damage()
        finally:
            for cursor in cursors:
                cursor.close()
        whole_rows = self._count * PIECE_WORDS // self._row_words
        return scan.unequal[: min(whole_rows, self._transaction.slot_count)]

    def require_no_strays(self) -> None:
        if self._transaction.raw.stat(self._transaction.rows)["entries"] != PLANES * self._count:
            raise DamageError("its rows table has stray values")

    def _locate(self, slots: Integers, fill_gap: bool = False) -> tuple[Integers, Integers]:
        """The pieces that hold the slots' words, and where those are in these pieces end to end."""
        words = slots[:, None] * self._row_words + np.arange(self._row_words)
        owners, within = np.divmod(words, PIECE_WORDS)
        gap = np.arange(self._count, owners[-1, -1] if fill_gap else 0)
        numbers = distinct(owners.ravel(), gap)
        return numbers, numbers.searchsorted(owners) * (PIECE_WORDS + 1) + within

    def _load(self, numbers: Integers) -> Words:
        stored = numbers[numbers < self._count]
        get, table = self._transaction.raw.get, self._transaction.rows
        data = b"".join([get(key, b"", table) for key in _keys(stored)])
        if len(data) != PLANES * len(stored) * PIECE_BYTES:
            raise _damage()
        found = np.frombuffer(data, np.uint64).reshape(PLANES, len(stored), PIECE_WORDS + 1)
        if (search.checksum_pieces(found, _names(stored)) != found[:, :, PIECE_WORDS]).any():
            raise _damage()
        pieces = np.zeros((PLANES, len(numbers), PIECE_WORDS + 1), np.uint64)
        pieces[:, : len(stored)] = found
        return pieces


def _names(numbers: Integers) -> Words:
    return (np.arange(PLANES)[:, None] << 32 | numbers).astype(np.uint64)


def _keys(numbers: Integers) -> list[bytes]:
    keys = np.empty((PLANES, len(numbers)), _KEY)
    keys["plane"], keys["number"] = np.arange(PLANES)[:, None], numbers
    raw: list[bytes] = keys.view(f"V{_KEY.itemsize}").ravel().tolist()
    return raw


def _damage() -> DamageError:
    return DamageError("a piece of its rows table is missing or fails its checksum")
