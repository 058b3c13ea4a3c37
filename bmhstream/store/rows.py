"""Each slot's fingerprint rows, kept so that a scan reads a sixteenth of the signatures' bytes.

A plane's rows lie end to end, cut into pieces that fill half a page whatever the size is. Pieces
carry a checksum of their own that C verifies many at a time, so they bypass `Table`.
"""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from bmhstream._core import Floats, Integers, search
from bmhstream._core.search import PIECE_WORDS, PLANES, SPARE_WORDS, Counts, Words
from bmhstream.search.groups import distinct
from bmhstream.store.failures import DamageError
from bmhstream.store.table import number_key, number_keys
from bmhstream.store.transaction import Transaction

# The verified words of a stretch of pieces, by its plane and first piece.
Stretches = dict[tuple[int, int], Words]

KEPT_BYTES = 2**28
_PIECE_COUNT = "row_pieces"
# A quarter of a megabyte stays in the processor's cache between being copied and being compared.
_PIECES_PER_STRETCH = 128


class ScannedRows:
    """Keeps rows in memory from the second scan of an unchanged store on, up to `KEPT_BYTES`.

    Fetching them from LMDB takes several times as long as comparing them.
    """

    def __init__(self) -> None:
        self._state: tuple[bytes | None, Stretches] = None, {}

    def at(self, transaction: Transaction) -> Stretches | None:
        version, stretches = self._state
        if version == transaction.head.version:
            return stretches
        self._state = transaction.head.version, {}
        return None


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
        return self._load(numbers).take(places, axis=1)

    def replace(self, slots: Integers, rows: Words) -> Words:
        """Store the rows of ascending slots, and return those that they had."""
        numbers, places = self._locate(slots, fill_gap=True)
        words = self._load(numbers)
        old = words.take(places, axis=1)
        words[:, places] = rows
        keys, stored = number_keys(numbers), int(numbers.searchsorted(self._count))
        for plane, table in enumerate(self._transaction.rows):
            pieces = search.seal_pieces(words[plane], _names(plane, numbers))
            items = list(zip(keys, pieces, strict=True))
            with self._transaction.raw.cursor(table) as cursor:
                cursor.putmulti(items[:stored])
                if cursor.putmulti(items[stored:], append=True)[1] != len(items) - stored:
                    raise DamageError(f"its rows{plane} table is out of order")
        if numbers[-1] >= self._count:
            self._count = int(numbers[-1]) + 1
            self._transaction.put_meta(_PIECE_COUNT, self._count)
        return old

    def unequal(self, query: Floats, planes: int, kept: Stretches | None) -> Counts:
        """For each slot that has rows, at least how many of its components differ from `query`."""
        query_rows = search.make_rows(query[None])[:, 0]
        slots = min(self._count * PIECE_WORDS // self._row_words, self._transaction.slot_count)
        unequal = np.empty(slots, np.uint32)
        # A stretch holds whole rows.
        fewest = math.lcm(self._row_words, PIECE_WORDS) // PIECE_WORDS
        step = fewest * max(_PIECES_PER_STRETCH // fewest, 1)
        rows_per_stretch = step * PIECE_WORDS // self._row_words
        for number, first in enumerate(range(0, self._count, step)):
            words = [self._stretch(plane, first, step, kept) for plane in range(planes)]
            search.count_unequal(
                words, query_rows, unequal[number * rows_per_stretch :][:rows_per_stretch]
            )
        return unequal

    def require_no_strays(self) -> None:
        for plane, table in enumerate(self._transaction.rows):
            if self._transaction.raw.stat(table)["entries"] != self._count:
                raise DamageError(f"its rows{plane} table has missing or stray values")

    def _stretch(self, plane: int, first: int, step: int, kept: Stretches | None) -> Words:
        if kept and (plane, first) in kept:
            return kept[plane, first]
        numbers = np.arange(first, min(first + step, self._count))
        with self._transaction.raw.cursor(self._transaction.rows[plane]) as cursor:
            cursor.set_range(number_key(first))
            words = _opened(islice(cursor.iternext(keys=False), len(numbers)), plane, numbers)
        if kept is not None and (plane * self._count + first) * 8 * PIECE_WORDS < KEPT_BYTES:
            kept[plane, first] = words
        return words

    def _locate(self, slots: Integers, fill_gap: bool = False) -> tuple[Integers, Integers]:
        """The pieces that hold the slots' words, and where those are in these pieces end to end."""
        words = slots[:, None] * self._row_words + np.arange(self._row_words)
        owners, within = np.divmod(words, PIECE_WORDS)
        gap = np.arange(self._count, owners[-1, -1] if fill_gap else 0)
        numbers = distinct(owners.ravel(), gap)
        return numbers, numbers.searchsorted(owners) * PIECE_WORDS + within

    def _load(self, numbers: Integers) -> Words:
        stored = numbers[numbers < self._count]
        get, keys = self._transaction.raw.get, number_keys(stored)
        words = np.zeros((PLANES, len(numbers) * PIECE_WORDS), np.uint64)
        for plane, table in enumerate(self._transaction.rows):
            found = _opened([get(key, b"", table) for key in keys], plane, stored)[:-SPARE_WORDS]
            words[plane, : len(found)] = found
        return words


def _names(plane: int, numbers: Integers) -> Words:
    return (plane << 32 | numbers).astype(np.uint64)


def _opened(pieces: Iterable[bytes], plane: int, numbers: Integers) -> Words:
    words = search.open_pieces(pieces, _names(plane, numbers))
    if words is None:
        raise DamageError(f"a piece of its rows{plane} table is missing or fails its checksum")
    return words
