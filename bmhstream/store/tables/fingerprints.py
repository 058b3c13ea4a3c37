"""Numbered fingerprint rows, kept so that a scan reads a sixteenth of the signatures' bytes.

A plane's rows lie end to end, cut into pieces that fill half a page whatever the size is. Pieces
carry a checksum of their own that C verifies many at a time, so they bypass `Table`.
"""

from itertools import repeat

import numpy as np

from bmhstream._core import Floats, Integers, search
from bmhstream._core.search import PIECE_WORDS, PLANES, Counts, StoredRows, Words
from bmhstream._core.tables import assign_in_order
from bmhstream.bags import ranges, sorted_unique
from bmhstream.store.database.lmdb_pages import TREE, Tree
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import number_keys
from bmhstream.store.tables.transaction import LOG_ROW_TABLES, ROW_TABLES, Transaction
from bmhstream.tasks import even_slices, run_in_threads, thread_count

_PIECE_COUNT = "row_pieces"
# Fewer are scanned in about the time that a thread takes to start.
_WORDS_PER_TASK = 2**17
_MOST_TASKS = 16


class RowPlanes:
    """The settled rows, by slot, or the recent ones, by place. Beyond the pieces, rows are 0."""

    def __init__(self, transaction: Transaction, recent: bool = False) -> None:
        self._transaction, self._is_recent = transaction, recent
        self._tables = LOG_ROW_TABLES if recent else ROW_TABLES
        self._first_plane = PLANES * recent
        self._row_words = search.row_words(transaction.params.size)
        rows = transaction.head.recent if recent else transaction.slot_count
        most = -(-rows * self._row_words // PIECE_WORDS)
        pieces = most if recent else transaction.get_meta(_PIECE_COUNT) or 0
        if type(pieces) is not int or not 0 <= pieces <= most:
            raise DamageError("its count of search rows does not fit its keys")
        self._pieces: int = pieces
        self.count = min(pieces * PIECE_WORDS // self._row_words, rows)

    def read(self, numbers: Integers, planes: int = PLANES) -> Words:
        pieces, starts = self._locate(numbers)
        rows = np.empty((planes, len(numbers), self._row_words), np.uint64)
        for plane in range(planes):
            self._swap(plane, pieces, starts, rows[plane])
        return rows

    def replace(self, numbers: Integers, rows: Words) -> Words:
        """Store the rows of ascending numbers, and return those that they had."""
        pieces, starts = self._locate(numbers, fill_gap=True)
        keys, stored = number_keys(pieces), int(pieces.searchsorted(self._pieces))
        old = np.empty(rows.shape, np.uint64)
        for plane, table in enumerate(self._tables):
            sealed = self._swap(plane, pieces, starts, old[plane], rows[plane])
            if stored == len(keys) and np.array_equal(old[plane], rows[plane]):
                continue
            items = list(zip(keys, sealed, strict=True))
            with self._transaction.raw.cursor(self._transaction.handle(table)) as cursor:
                cursor.putmulti(items[:stored])
                if cursor.putmulti(items[stored:], append=True)[1] != len(items) - stored:
                    raise DamageError(f"its {table} table is out of order")
        if stored < len(keys):
            self._pieces = int(pieces[-1]) + 1
            if not self._is_recent:
                self._transaction.put_meta(_PIECE_COUNT, self._pieces)
        return old

    def unequal(self, query: Words, planes: int, numbers: Integers | None = None) -> Counts:
        """How many parts differ from those of the query's rows, for these numbers or for all."""
        unequal = np.empty(self.count if numbers is None else len(numbers), np.uint32)
        stored = self._in_place(planes) if len(unequal) else None
        if stored is None:
            numbers = np.arange(self.count) if numbers is None else numbers
            step = search.COMPONENTS_AT_ONCE // self._transaction.params.size
            for start in range(0, len(numbers), step):
                rows = self.read(numbers[start : start + step], planes)
                unequal[start : start + step] = search.count_unequal(rows, query)
            return unequal

        def scan(part: slice) -> None:
            starts = np.array([part.start]) if numbers is None else numbers[part]
            plane = search.scan_stored_rows(stored, starts, query, unequal[part])
            if plane is not None:
                raise self._damage(plane)

        tasks = min(len(unequal) * planes * self._row_words // _WORDS_PER_TASK, _MOST_TASKS)
        run_in_threads(scan, even_slices(len(unequal), tasks), thread_count())
        return unequal

    def verify(self) -> None:
        """Also the rows that later ones have outdated, which a scan reads all the same."""
        self.unequal(np.zeros((PLANES, self._row_words), np.uint64), PLANES)
        for table in self._tables:
            if self._transaction.entry_count(table) != self._pieces:
                raise DamageError(f"its {table} table has missing or stray values")

    def _in_place(self, planes: int) -> StoredRows | None:
        """For a read transaction, whose pages are all in the file."""
        raw, file = self._transaction.raw, self._transaction.file_view()
        if file is None:
            return None
        tables = self._tables[:planes]
        trees = (Tree(*TREE.unpack(raw.get(table.encode(), b""))) for table in tables)
        page_bytes = raw.stat(self._transaction.handle(tables[0]))["psize"]
        roots = [(tree.root, tree.depth) for tree in trees]
        return StoredRows(file, page_bytes, self._first_plane, roots)

    def _locate(self, numbers: Integers, fill_gap: bool = False) -> tuple[Integers, Integers]:
        """The pieces that hold the rows, and where each starts in these pieces end to end."""
        firsts, within = np.divmod(numbers * self._row_words, PIECE_WORDS)
        spanned = ranges(firsts, (within + self._row_words - 1) // PIECE_WORDS + 1)
        pieces = sorted_unique(spanned, np.arange(self._pieces, spanned[-1] if fill_gap else 0))
        return pieces, pieces.searchsorted(firsts) * PIECE_WORDS + within

    def _swap(
        self, plane: int, pieces: Integers, starts: Integers, old: Words, new: Words | None = None
    ) -> list[bytes]:
        keys, get = number_keys(pieces[pieces < self._pieces]), self._transaction.raw.get
        handle = self._transaction.handle(self._tables[plane])
        stored = list(map(get, keys, repeat(b""), repeat(handle)))
        names = (self._first_plane + plane << 32 | pieces).astype(np.uint64)
        if (sealed := search.swap_rows(stored, names, starts, old, new)) is None:
            raise self._damage(plane)
        return sealed

    def _damage(self, plane: int) -> DamageError:
        table = self._tables[plane]
        return DamageError(f"a piece of its {table} table is missing or fails its checksum")


# Each slot's fingerprint rows as they are now: its last recent ones, or else the settled ones.


class FingerprintRows:
    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._settled, self._recent = RowPlanes(transaction), RowPlanes(transaction, recent=True)

    def read(self, slots: Integers, planes: int = PLANES) -> Words:
        """By plane."""
        if not self._recent.count:
            return self._settled.read(slots, planes)
        rows, places = self._settled.read(slots, planes), self._transaction.recent.places(slots)
        rows[:, places >= 0] = self._recent.read(places[places >= 0], planes)
        return rows

    def unequal(self, query: Floats, planes: int, slots: Integers | None = None) -> Counts:
        """At least how many components differ from `query`, for the slots or all with rows."""
        rows = search.make_rows(query[None])[:, 0]
        if not self._recent.count:
            return self._settled.unequal(rows, planes, slots)
        recent = self._transaction.recent
        if slots is None:
            unequal = np.full(self._transaction.slot_count, len(query), np.uint32)
            unequal[: self._settled.count] = self._settled.unequal(rows, planes)
            assign_in_order(unequal, recent.slots, self._recent.unequal(rows, planes))
            return unequal
        unequal, places = np.empty(len(slots), np.uint32), recent.places(slots)
        unequal[places < 0] = self._settled.unequal(rows, planes, slots[places < 0])
        unequal[places >= 0] = self._recent.unequal(rows, planes, places[places >= 0])
        return unequal

    def recent_near(self, query: Floats, matches: int) -> Integers:
        """The slots, perhaps repeated, with a recent entry that may have so many matches."""
        unequal = self._recent.unequal(search.make_rows(query[None])[:, 0], 1)
        return self._transaction.recent.slots[unequal <= len(query) - matches].astype(np.int64)
