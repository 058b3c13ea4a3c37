"""Writes fingerprint rows into their pieces. fingerprints.py describes and reads them."""

from itertools import repeat

import numpy as np

from bmhstream._core import Integers, search
from bmhstream._core.search import PIECE_WORDS, PLANES, Words
from bmhstream.bags import ranges, sorted_unique
from bmhstream.forks import cached_property
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import number_keys
from bmhstream.store.tables.fingerprints import PIECE_COUNT_NAME, piece_count
from bmhstream.store.tables.transaction import LOG_ROW_TABLES, ROW_TABLES, Transaction


class RowWriter:
    """Writes rows to the main tables, numbered by slot, or to the write log, numbered by entry."""

    def __init__(self, transaction: Transaction, logged: bool = False) -> None:
        self._transaction, self._is_logged = transaction, logged
        self._tables = LOG_ROW_TABLES if logged else ROW_TABLES
        self._first_plane = PLANES * logged  # checksums number the log's planes from 4

    @cached_property
    def _piece_count(self) -> int:
        return piece_count(self._transaction, self._is_logged)

    def replace(self, numbers: Integers, rows: Words) -> Words:
        """Store the rows under the ascending numbers, and return the rows that they replace."""
        transaction, row_words = self._transaction, rows.shape[2]
        firsts, within = np.divmod(numbers * row_words, PIECE_WORDS)
        spanned = ranges(firsts, (within + row_words - 1) // PIECE_WORDS + 1)
        # Any pieces that are missing before the last are added too, with blank rows.
        pieces = sorted_unique(spanned, np.arange(self._piece_count, spanned[-1]))
        starts = pieces.searchsorted(firsts) * PIECE_WORDS + within
        keys, stored = number_keys(pieces), int(pieces.searchsorted(self._piece_count))
        old = np.empty(rows.shape, np.uint64)
        for plane, table in enumerate(self._tables):
            handle = transaction.handle(table)
            values = list(map(transaction.raw.get, keys[:stored], repeat(b""), repeat(handle)))
            names = (self._first_plane + plane << 32 | pieces).view(np.uint64)
            if (new := search.swap_rows(values, names, starts, old[plane], rows[plane])) is None:
                raise DamageError(f"a piece of its {table} table is missing or fails its checksum")
            if new == values:
                continue
            items = list(zip(keys, new, strict=True))
            with transaction.raw.cursor(handle) as cursor:
                cursor.putmulti(items[:stored])
                if cursor.putmulti(items[stored:], append=True)[1] != len(items) - stored:
                    raise DamageError(f"its {table} table is out of order")
        if stored < len(keys):
            self._piece_count = int(pieces[-1]) + 1
            if not self._is_logged:
                transaction.put_meta(PIECE_COUNT_NAME, self._piece_count)
        return old
