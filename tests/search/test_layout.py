"""The rows and the index, worked out from docs/formats.md alone."""

import struct

import lmdb
import numpy as np
import pytest

from bmhstream.search.banding import choose_banding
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
    with lmdb.open(str(store.path), max_dbs=16) as env, env.begin(write=True) as raw:
        for plane in range(4):
            words = [packed(run, plane) for run in runs(prints)] + [0] * (252 - 7)
            salted = (word + GOLDEN * (256 * plane * 2**32 + i + 1) for i, word in enumerate(words))
            piece = struct.pack("=253Q", *words, sum(map(mix, salted)) & MASK)
            assert raw.get(bytes(4), db=env.open_db(b"rows%d" % plane, txn=raw)) == piece
        bands, width = choose_banding(100, threshold)
        for band in range(bands):
            framed = raw.get(struct.pack(">II", band, 0), db=env.open_db(b"bands", txn=raw))
            assert framed[10:] == struct.pack("<II", 0, band_hash(prints[band * width :][:width]))
