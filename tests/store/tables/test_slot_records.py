"""Records against the layout in docs/formats.md, written out with `struct`."""

import math
import struct

import pytest

from bmhstream.params import MAX_WEIGHT
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes
from bmhstream.store.tables.record_formats import (
    FREE,
    LARGE,
    NO_CELL,
    SMALL,
    Record,
    SlotRecords,
    decode_bag,
    decode_signature,
    decode_signatures,
)


def record(kind=SMALL, cell=NO_CELL, buckets=0, number=0, key=b"k", entries=()):
    header = struct.pack("<BIIQH", kind, cell, buckets, number, len(key))
    return header + key + b"".join(struct.pack("<Qd", *entry) for entry in entries)


SOUND = [
    record(key="clé".encode(), entries=[(2**64 - 1, MAX_WEIGHT), (5, 5e-324)]),
    record(FREE, cell=7, number=2**32 - 1, key=b""),
    record(LARGE, cell=2**31, buckets=3, number=2**40, key=b"x" * 300),
    record(entries=[(1, 0.5)]),
    record(LARGE, cell=0),
    record(),
]


def test_each_field_is_read_from_its_place():
    records = SlotRecords.decode(PackedBytes.of(SOUND))
    assert records.kinds.tolist() == [SMALL, FREE, LARGE, SMALL, LARGE, SMALL]
    assert records.cells.tolist() == [NO_CELL, 7, 2**31, NO_CELL, 0, NO_CELL]
    assert records.buckets.tolist() == [0, 0, 3, 0, 0, 0]
    assert records.numbers.tolist() == [0, 2**32 - 1, 2**40, 0, 0, 0]
    assert records.keys == ["clé", "", "x" * 300, "k", "k", "k"]
    assert records.inline.offsets.tolist() == [0, 2, 2, 2, 3, 3, 3]
    assert records.inline.ids.tolist() == [2**64 - 1, 5, 1]
    assert records.inline.weights.tolist() == [MAX_WEIGHT, 5e-324, 0.5]


def test_one_record_is_read_as_many_are():
    for value in SOUND:
        *fields, entries = Record.decode(value)
        ids, weights = decode_bag(entries)
        assert record(*fields, zip(ids.tolist(), weights.tolist(), strict=True)) == value


@pytest.mark.parametrize("rows", [slice(0, 6), slice(2, 5), slice(3, 3)])
def test_they_are_written_as_they_were_read(rows):
    assert SlotRecords.decode(PackedBytes.of(SOUND))[rows].encode().strings() == SOUND[rows]


@pytest.mark.parametrize(
    ("fault", "values"),
    [
        ("record is cut off", [b"", record()[:18]]),
        ("entry is cut off", [record(entries=[(1, 1)])[:-1], record() + b"\0"]),
        ("out of range", [record(entries=[(1, w)]) for w in (0, -1, 1e39, math.inf, math.nan)]),
        ("contradict", [record(3), record(key=b""), record(key=b"x" * 17)[:-16]]),
        ("contradict", [record(buckets=1), record(number=1), record(FREE)]),
        ("contradict", [record(FREE, number=number, key=b"") for number in (2**32, 2**63)]),
        ("contradict", [record(FREE, buckets=1, key=b""), record(FREE, key=b"", entries=[(1, 1)])]),
        ("contradict", [record(LARGE), record(LARGE, 0, entries=[(1, 1)])]),
        ("contradict", [record(LARGE, 0, *counts) for counts in [(2, 1), (0, 1), (1, 2**63)]]),
    ],
)
def test_a_broken_one_is_refused(fault, values):
    for value in values:
        with pytest.raises(DamageError, match=fault):
            SlotRecords.decode(PackedBytes.of([*SOUND, value]))
        with pytest.raises(DamageError, match=fault):
            decode_bag(Record.decode(value).entries)


def test_a_signature_is_all_positive_and_finite_or_all_infinite():
    sound = [[5e-324, 1.0, 1.7e308], [math.inf] * 3]
    values = [struct.pack("<3d", *signature) for signature in sound]
    assert decode_signatures(PackedBytes.of(values), 3).tolist() == sound
    assert [decode_signature(value, 3).tolist() for value in values] == sound
    broken = {struct.pack("<3d", 1, 1, bad): "range" for bad in (0, -1, math.inf, math.nan)}
    broken |= {struct.pack("<3d", *[-math.inf] * 3): "range", values[0][:-1]: "size", b"": "size"}
    for value, fault in broken.items():
        with pytest.raises(DamageError, match=fault):
            decode_signatures(PackedBytes.of([*values, value]), 3)
        with pytest.raises(DamageError, match=fault):
            decode_signature(value, 3)
