"""Writes fingerprint rows into their pieces. fingerprints.py describes and reads them."""

from itertools import repeat

import numpy as np

from bmhstream._core import Integers
from bmhstream._core.search import PLANES, Words
from bmhstream._core.updates import RowPlaces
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
        transaction, raw = self._transaction, self._transaction.raw
        places = RowPlaces(numbers, rows.shape[2], self._piece_count)
        keys, stored = number_keys(places.pieces), places.stored
        old = np.empty(rows.shape, np.uint64)
        for plane, table in enumerate(self._tables):
            handle = transaction.handle(table)
            values = list(map(raw.get, keys[:stored], repeat(b""), repeat(handle)))
            pieces = places.replace(self._first_plane + plane, values, old[plane], rows[plane])
            if pieces is None:
                raise DamageError(f"a piece of its {table} table is missing or fails its checksum")
            if not pieces:
                continue
            items = list(zip(keys, pieces, strict=True))
            with raw.cursor(handle) as cursor:
                cursor.putmulti(items[:stored])
                if cursor.putmulti(items[stored:], append=True)[1] != len(items) - stored:
                    raise DamageError(f"its {table} table is out of order")
        if stored < len(keys):
            self._piece_count = int(places.pieces[-1]) + 1
            if not self._is_logged:
                transaction.put_meta(PIECE_COUNT_NAME, self._piece_count)
        return old
