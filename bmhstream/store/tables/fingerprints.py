"""Reads each slot's fingerprint rows, the short form of its signature that searches scan.

A fingerprint has 16 bits for each component of a signature. These are split into four *planes* of 4
bits, so that a scan of the first plane reads only a sixteenth of the signatures' bytes. A slot has
one *row* in each plane. A plane's rows lie end to end in a table, cut into *pieces* that fill half
a page whatever the sketch size is. Pieces have their own checksum, which C verifies for many pieces
at a time, so they do not go through `Table`.
"""

from itertools import repeat
from typing import Any

import numpy as np

from bmhstream._core import Floats, Integers, search
from bmhstream._core.search import PIECE_WORDS, PLANES, Counts, StoredRows, Words
from bmhstream._core.tables import assign_in_order
from bmhstream.bags import ranges, sorted_unique
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import number_keys
from bmhstream.store.tables.transaction import LOG_ROW_TABLES, ROW_TABLES, Transaction
from bmhstream.tasks import even_slices, run_in_threads, thread_count

PIECE_COUNT_NAME = "row_pieces"
# A scan of fewer words takes about as long as starting a thread.
_WORDS_PER_TASK = 2**17
_MOST_TASKS = 16


def piece_count(transaction: Transaction, logged: bool) -> int:
    """Return how many pieces each plane has, in the write log or in the main tables."""
    rows = transaction.head.recent if logged else transaction.slot_count
    most = -(-rows * search.row_words(transaction.params.size) // PIECE_WORDS)
    pieces = most if logged else transaction.cached(_stored_piece_count)
    if type(pieces) is not int or not 0 <= pieces <= most:
        raise DamageError("its count of search rows does not fit its keys")
    return pieces


def _stored_piece_count(transaction: Transaction) -> Any:
    return transaction.get_meta(PIECE_COUNT_NAME) or 0


class FingerprintRows:
    """Reads each slot's current rows: from its last log entry, or else from the main tables."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._main, self._logged = RowPlanes(transaction), RowPlanes(transaction, logged=True)

    def read(self, slots: Integers, planes: int = PLANES) -> Words:
        """Return the slots' rows in the first `planes` planes, as `rows[plane, slot]`."""
        rows = self._main.read(slots, planes)
        if self._logged.count:
            entries = self._transaction.write_log.last_entries(slots)
            rows[:, entries >= 0] = self._logged.read(entries[entries >= 0], planes)
        return rows

    def unequal(self, query: Floats, planes: int, slots: Integers | None = None) -> Counts:
        """Return a lower bound on how many components of each slot differ from the query's.

        Only the first `planes` planes are compared. Without `slots`, the result covers all slots
        that have rows.
        """
        rows = search.make_rows(query[None])[:, 0]
        if not self._logged.count:
            return self._main.unequal(rows, planes, slots)
        log = self._transaction.write_log
        if slots is None:
            unequal = np.full(self._transaction.slot_count, len(query), np.uint32)
            unequal[: self._main.count] = self._main.unequal(rows, planes)
            assign_in_order(unequal, log.slots, self._logged.unequal(rows, planes))
            return unequal
        unequal, entries = np.empty(len(slots), np.uint32), log.last_entries(slots)
        unequal[entries < 0] = self._main.unequal(rows, planes, slots[entries < 0])
        unequal[entries >= 0] = self._logged.unequal(rows, planes, entries[entries >= 0])
        return unequal

    def logged_near(self, query: Floats, matches: int) -> Integers:
        """Return the slots with a log entry that may equal the query in `matches` components.

        A slot may be returned more than once.
        """
        unequal = self._logged.unequal(search.make_rows(query[None])[:, 0], 1)
        return self._transaction.write_log.slots[unequal <= len(query) - matches].astype(np.int64)


class RowPlanes:
    """The rows in the main tables, numbered by slot, or in the write log, numbered by entry.

    Rows beyond the stored pieces read as zero.
    """

    def __init__(self, transaction: Transaction, logged: bool = False) -> None:
        self._transaction = transaction
        self._tables = LOG_ROW_TABLES if logged else ROW_TABLES
        self._first_plane = PLANES * logged  # checksums number the log's planes from 4
        self._row_words = search.row_words(transaction.params.size)
        rows = transaction.head.recent if logged else transaction.slot_count
        self._pieces = piece_count(transaction, logged)
        self.count = min(self._pieces * PIECE_WORDS // self._row_words, rows)

    def read(self, numbers: Integers, planes: int = PLANES) -> Words:
        pieces, starts = self._locate(numbers)
        rows = np.empty((planes, len(numbers), self._row_words), np.uint64)
        for plane in range(planes):
            self._read_plane(plane, pieces, starts, rows[plane])
        return rows

    def unequal(self, query: Words, planes: int, numbers: Integers | None = None) -> Counts:
        """Count the components in which each row differs from the query's, in the first planes.

        Without `numbers`, all rows are compared.
        """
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
        if tasks > 1:
            run_in_threads(scan, even_slices(len(unequal), tasks), thread_count())
        else:
            scan(slice(0, None))
        return unequal

    def verify(self) -> None:
        """Verify every piece, also those of outdated log entries, which scans read too."""
        self.unequal(np.zeros((PLANES, self._row_words), np.uint64), PLANES)
        for table in self._tables:
            if self._transaction.entry_count(table) != self._pieces:
                raise DamageError(f"its {table} table has missing or stray values")

    def _in_place(self, planes: int) -> StoredRows | None:
        """Describe the planes so that C can scan them in the mapped file, or return None.

        That works only in a read transaction, whose pages are all in the file.
        """
        transaction = self._transaction
        if (file := transaction.file_view()) is None:
            return None
        roots = [(tree.root, tree.depth) for tree in map(transaction.tree, self._tables[:planes])]
        return StoredRows(file, transaction.page_bytes, self._first_plane, roots)

    def _locate(self, numbers: Integers) -> tuple[Integers, Integers]:
        """Return the pieces that hold the rows, and each row's offset in them end to end."""
        firsts, within = np.divmod(numbers * self._row_words, PIECE_WORDS)
        pieces = sorted_unique(ranges(firsts, (within + self._row_words - 1) // PIECE_WORDS + 1))
        return pieces, pieces.searchsorted(firsts) * PIECE_WORDS + within

    def _read_plane(self, plane: int, pieces: Integers, starts: Integers, rows: Words) -> None:
        keys, get = number_keys(pieces[pieces < self._pieces]), self._transaction.raw.get
        handle = self._transaction.handle(self._tables[plane])
        stored = list(map(get, keys, repeat(b""), repeat(handle)))
        names = (self._first_plane + plane << 32 | pieces).astype(np.uint64)
        if not search.read_rows(stored, names, starts, rows):
            raise self._damage(plane)

    def _damage(self, plane: int) -> DamageError:
        table = self._tables[plane]
        return DamageError(f"a piece of its {table} table is missing or fails its checksum")
