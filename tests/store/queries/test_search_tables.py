"""The rows and the index, worked out from docs/formats.md alone."""

import struct

import lmdb
import numpy as np
import pytest

from bmhstream._core.search import make_rows, scan_stored_rows
from bmhstream.search.banding import choose_banding
from bmhstream.store.tables.fingerprints import FingerprintRows, RowPlanes
from tools.paper.process import GOLDEN, MASK, mix


def packed(prints, plane):
    return sum((each >> 4 * plane & 15) << 4 * i for i, each in enumerate(prints))


def runs(prints):
    return [prints[start : start + 16] for start in range(0, len(prints), 16)]


def band_hash(prints):
    state = 0
    for run in runs(prints):
        for plane in range(4):
            state = (state + packed(run, plane)) * GOLDEN & MASK
            state ^= state >> 32
    return (state * GOLDEN & MASK) >> 32 or 1


@pytest.mark.parametrize("threshold", [0.7, 0.98])
def test_the_stored_bytes_are_as_specified(each_backend, make_store, threshold):
    store = make_store({"only": {"a": 1, "b": 2}}, size=100)
    store.build_index(threshold)
    components = store.signature("only").view(np.uint64).tolist()
    prints = [(bits * GOLDEN & MASK) >> 48 or 1 for bits in components]
    store.close()
    with lmdb.open(str(store.path), max_dbs=32) as env, env.begin(write=True) as raw:
        for plane in range(4):
            words = [packed(run, plane) for run in runs(prints)] + [0] * (252 - 7)
            salted = (word + GOLDEN * (256 * plane * 2**32 + i + 1) for i, word in enumerate(words))
            piece = struct.pack("=253Q", *words, sum(map(mix, salted)) & MASK)
            assert raw.get(bytes(4), db=env.open_db(b"rows%d" % plane, txn=raw)) == piece
        bands, width = choose_banding(100, threshold)
        for band in range(bands):
            framed = raw.get(struct.pack(">II", band, 0), db=env.open_db(b"bands", txn=raw))
            assert framed[10:] == struct.pack("<II", 0, band_hash(prints[band * width :][:width]))


@pytest.mark.long
def test_a_scan_of_damaged_pages_is_right_or_says_so(make_store):
    store = make_store({key: {key: 1} for key in range(100)})
    query = store.signature(7)
    with store._read() as transaction:
        expected, stored = (
            FingerprintRows(transaction).unequal(query, 1),
            RowPlanes(transaction)._in_place(1),
        )
        file = bytearray(stored.file)
    ((root, depth),), page = stored.trees, stored.page_bytes
    assert depth == 2
    query_rows, unequal, refused = make_rows(query[None])[:, 0], np.empty_like(expected), 0
    # Headers and offsets are at a page's start, and nodes at its end or before a piece.
    places = [*range(8, 64), *range(page // 2, page // 2 + 32), *range(page - 64, page)]
    for at in (start + place for start in range(0, len(file), page) for place in places):
        for flip in (0x10, 0xFF):
            file[at] ^= flip
            damaged = scan_stored_rows(
                stored._replace(file=file), np.array([0]), query_rows, unequal
            )
            file[at] ^= flip
            assert damaged == 0 or np.array_equal(unequal, expected)
            refused += damaged == 0 and at // page == root
    assert refused
