"""The directory's blocks, which C searches and adds to, against a dict."""

import random

import msgpack
import numpy as np
import pytest

from bmhstream import SketchStore
from bmhstream._core import find_name, find_names, insert_names
from tools.fuzz import mutate_bytes


@pytest.mark.parametrize("first_slot", [0, 2**16 - 300, 2**32 - 3000])
def test_names_of_every_length_keep_their_slots(path, first_slot):
    chance, known = random.Random(first_slot), {}

    def name():
        return bytes(chance.choices(b"\0ab\xf4", k=chance.choice([1, 2, 3, 6, 9, 255, 256])))

    def job(transaction):
        directory = transaction.names
        for count in (1, 3, 40, 900, 2, 300, 1):
            names = list(dict.fromkeys(name() for _ in range(count)))
            assert directory.slots(names).tolist() == [known.get(each, -1) for each in names]
            assert list(map(directory.slot, names)) == [known.get(each, -1) for each in names]
            slots = directory.slots(names, lambda n: first_slot + len(known) + np.arange(n))
            for each, slot in zip(names, slots.tolist(), strict=True):
                assert known.setdefault(each, slot) == slot
        stored = [pair for b in directory.blocks() for pair in zip(b.names, b.slots, strict=True)]
        assert stored == sorted(known.items())
        assert len(set(known.values())) == len(known)

    with SketchStore(path) as store:
        store._write(job)


def test_a_forged_block_is_refused_or_read_as_msgpack_reads_it():
    chance, wanted, agreed = random.Random(0), [b"b", b"k10", b"k105", b"k29", b"z"], 0
    names = [b"k%d" % number for number in range(10, 30)]
    block = msgpack.packb([b"a", names, [7 * 2**number for number in range(20)]])
    for _ in range(5000):
        forged, out = mutate_bytes(chance, block), np.empty((2, len(wanted)), np.int64)
        first_from = {name + b"\0": (b"\xff", forged) for name in wanted}.__getitem__
        if not find_names(first_from, tuple(wanted), out):
            assert find_name(first_from, wanted[0]) is None
            continue
        found = out[0].tolist()
        assert [find_name(first_from, name) for name in wanted] == found
        assert len(insert_names(forged, wanted, np.arange(len(wanted)))) <= len(forged) + 60
        try:
            _, stored, slots = msgpack.unpackb(forged)
        except ValueError:
            continue
        if stored == sorted(set(stored)):
            assert found == [slots[stored.index(n)] if n in stored else -1 for n in wanted]
            agreed += 1
    assert agreed > 100
