"""Framed values against docs/formats.md and the xxhash package, and C's page walk against LMDB."""

import random
import struct

import lmdb
import numpy as np
import pytest
from xxhash import xxh3_64_digest

from bmhstream._core import read_values, write_values
from bmhstream.store.database.lmdb_pages import Tree
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import MappedTree, PackedBytes, Table, number_keys
from tools.fuzz import mutate_pages

NAME = "table"


def pieces_of(key, value, piece_bytes, name=NAME):
    count = -(-(len(value) + 10) // piece_bytes)
    frame = xxh3_64_digest(name.encode() + key + value) + struct.pack("<H", count) + value
    step = -(-len(frame) // count)
    return {
        key + (struct.pack(">I", index) if index else b""): frame[index * step :][:step]
        for index in range(count)
    }


def test_values_of_every_length_are_framed_as_specified():
    chance = random.Random(0)
    around_blocks = [
        blocks * 1024 + more for blocks in (1, 2, 9) for more in (-2, -1, 0, 1, 63, 64)
    ]
    for length in [*range(400), *around_blocks]:
        value, appended = chance.randbytes(length), []
        offsets = np.array([0, length])
        write_values(None, b"", 100, b"", [b"k"], value, offsets, appended, [])
        pieces = pieces_of(b"k", value, 100, name="")
        assert dict(appended) == pieces
        source = (lambda key, default, table: table.get(key, default)), pieces
        assert read_values(source, b"", b"k", 1) == value


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A deep table, some of whose pieces have pages of their own: its values, and two readers."""
    folder, chance = tmp_path_factory.mktemp("values"), random.Random(1)
    sizes = [0, 30, 900, 900, 1990, 1991, 5000]
    values = {3 * number: chance.randbytes(chance.choice(sizes)) for number in range(1, 1000)}
    with lmdb.open(str(folder), max_dbs=1, map_size=2**25, lib_version=0) as env:
        db = env.open_db(NAME.encode())
        with env.begin(db, write=True) as raw:
            for key, value in zip(number_keys(list(values), 8), values.values(), strict=True):
                for item in pieces_of(key, value, chance.choice([2000, 2000, 6000])).items():
                    raw.put(*item)
        with env.begin() as raw:
            tree = Tree.decode(raw.get(NAME.encode()))
            assert tree.depth > 2 and tree.overflow_pages
            file = memoryview((folder / "data.mdb").read_bytes())
            mapped = MappedTree(file, raw.stat(db)["psize"], tree.root, tree.depth)
            yield values, lambda where: Table(raw, db, NAME, 2000, lambda name: where), mapped


@pytest.mark.parametrize("in_the_map", [False, True])
def test_values_are_found_in_any_order(stored, in_the_map):
    values, table_at, mapped = stored
    table, every = table_at(mapped if in_the_map else None), list(values)
    for numbers in every, every[::-1], every[::2], random.Random(2).choices(every, k=300), []:
        wanted = PackedBytes.of([values[number] for number in numbers])
        assert table.get_numbered(numbers, 8) == wanted
        assert table.get_many(number_keys(numbers, 8)) == wanted
    for missing in 0, 4, every[-1] + 1:
        with pytest.raises(
            DamageError, match=f"entry {missing:016x} of its table table is missing"
        ):
            table.get_numbered([3, every[-1], missing, 6], 8)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda pieces: pieces.pop(b"k"), "is missing"),
        (lambda pieces: pieces.pop(b"k\0\0\0\2"), "lacks a piece"),
        (lambda pieces: pieces.update({b"k": b"short"}), "lacks a piece"),
        (lambda pieces: pieces.update({b"k\0\0\0\1": b"other"}), "fails its checksum"),
        (lambda pieces: pieces.update(pieces_of(b"k", bytes(250), 100, "b")), "fails its checksum"),
    ],
)
def test_the_first_bad_value_is_named(change, problem):
    pieces = pieces_of(b"j", b"sound", 100) | pieces_of(b"k", bytes(250), 100)
    change(pieces)
    source = (lambda key, default, table: table.get(key, default)), pieces
    assert read_values(source, NAME.encode(), b"jkj", 1) == (1, problem)


def test_damaged_pages_give_the_right_values_or_an_error(stored):
    values, table_at, mapped = stored
    chance, every, refused = random.Random(3), list(values), 0
    wanted = PackedBytes.of(list(values.values()))
    for _ in range(150):
        file = mutate_pages(chance, mapped.file, mapped.page_bytes)
        try:
            assert table_at(mapped._replace(file=file)).get_numbered(every, 8) == wanted
        except DamageError:
            refused += 1
    assert 50 < refused < 150


@pytest.mark.parametrize(
    "fields", [{"root": 2**64 - 1}, {"depth": 0}, {"depth": 2}, {"depth": 33}, {"page_bytes": 0}]
)
def test_a_tree_that_is_described_wrongly_is_refused(stored, fields):
    _, table_at, mapped = stored
    with pytest.raises(DamageError, match="missing"):
        table_at(mapped._replace(**fields)).get_numbered([3], 8)
