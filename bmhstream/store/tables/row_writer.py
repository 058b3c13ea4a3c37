"""Writes fingerprint rows into their pieces. fingerprints.py describes and reads them."""

from itertools import repeat

import numpy as np

from bmhstream._core import Integers, search
from bmhstream._core.search import PIECE_WORDS, PLANES, Words
from bmhstream.bags import ranges, sorted_unique
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import number_keys
from bmhstream.store.tables.fingerprints import PIECE_COUNT_NAME, piece_count
from bmhstream.store.tables.transaction import LOG_ROW_TABLES, ROW_TABLES, Transaction


def replace_rows(transaction: Transaction, numbers: Integers, rows: Words, logged: bool) -> Words:
    """Store the rows under the ascending numbers, and return the rows that they replace."""
    row_words, count = rows.shape[2], piece_count(transaction, logged)
    firsts, within = np.divmod(numbers * row_words, PIECE_WORDS)
    spanned = ranges(firsts, (within + row_words - 1) // PIECE_WORDS + 1)
    pieces = sorted_unique(spanned, np.arange(count, spanned[-1]))
    starts = pieces.searchsorted(firsts) * PIECE_WORDS + within
    keys, stored = number_keys(pieces), int(pieces.searchsorted(count))
    old = np.empty(rows.shape, np.uint64)
    for plane, table in enumerate(LOG_ROW_TABLES if logged else ROW_TABLES):
        handle = transaction.handle(table)
        values = list(map(transaction.raw.get, keys[:stored], repeat(b""), repeat(handle)))
        names = (PLANES * logged + plane << 32 | pieces).astype(np.uint64)
        if (new_pieces := search.swap_rows(values, names, starts, old[plane], rows[plane])) is None:
            raise DamageError(f"a piece of its {table} table is missing or fails its checksum")
        if stored == len(keys) and new_pieces == values:
            continue
        items = list(zip(keys, new_pieces, strict=True))
        with transaction.raw.cursor(handle) as cursor:
            cursor.putmulti(items[:stored])
            if cursor.putmulti(items[stored:], append=True)[1] != len(items) - stored:
                raise DamageError(f"its {table} table is out of order")
    if stored < len(keys) and not logged:
        transaction.put_meta(PIECE_COUNT_NAME, int(pieces[-1]) + 1)
    return old
