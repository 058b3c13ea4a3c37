"""Files of format 1, which every later version has to read and go on writing."""

import gzip
import hashlib
import struct
import zlib
from itertools import count

import lmdb
import msgpack
import pytest
from xxhash import xxh3_64_digest

from bmhstream import SketchStore
from tests.store.helpers import ROOT, assert_holds, expected, write
from tools import sample_store as sample

DATA = ROOT / "tests" / "data" / "format1"
POSITIONS = {"file": {"rows": 720}, "orders/0": 3, "orders/1": 99}


def sample_sketches(repeats, *later):
    parts = [part for turn in sample.TURNS for part in sample.events_of(turn)]
    params = {"size": sample.SIZE, "seed": sample.SEED, "repeats": repeats}
    sketches = expected(sample.SHARD_EVENTS, *parts, *later, **params)
    return {key: sketch for key, sketch in sketches.items() if key not in sample.DELETED}


@pytest.fixture
def frozen(path, repeats):
    path.mkdir()
    data = gzip.decompress((DATA / f"store-{repeats}.mdb.gz").read_bytes())
    (path / "data.mdb").write_bytes(data)
    return path


def test_a_frozen_store_is_read_searched_and_written(frozen, repeats):
    with SketchStore(frozen) as store:
        assert_holds(store, sample_sketches(repeats))
        assert store.positions() == POSITIONS
        assert store.position("orders/0") == 3
        assert store.index_threshold == (0.8 if repeats == "max" else None)
        assert [match.key for match in store.similar(store["large"], threshold=0.9)] == ["large"]
        later = list(sample.events_of(4))
        write(store, *later)
        assert_holds(store, sample_sketches(repeats, *later))


def test_a_frozen_export_is_merged_once(tmp_path, frozen, repeats):
    export = DATA / f"export-{repeats}.msgpack"
    with SketchStore(
        tmp_path / "new", size=sample.SIZE, seed=sample.SEED, repeats=repeats
    ) as store:
        store.merge(export)
        assert_holds(store, sample_sketches(repeats))
        assert store.positions() == POSITIONS
    with SketchStore(frozen) as store:
        assert store.merge(export).skipped
        store.export(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == export.read_bytes()


def test_a_new_store_can_be_read_from_the_specification_alone(path):
    sample.build_sample(path, "sum")
    key = "long " + "é" * 1500
    with lmdb.open(str(path), max_dbs=16, readonly=True) as env:
        tables = {name: env.open_db(name) for name in env.dbs()}
        with env.begin() as transaction:

            def value(table, name):
                framed = transaction.get(name, db=tables[table])
                for index in range(1, struct.unpack_from("<H", framed, 8)[0]):
                    framed += transaction.get(name + struct.pack(">I", index), db=tables[table])
                assert framed[:8] == xxh3_64_digest(table + name + framed[10:])
                return framed[10:]

            head = msgpack.unpackb(value(b"bmhstream", b"bmhstream"))
            group = b"positions/%d" % (zlib.crc32(b"orders/1") % 64)
            assert msgpack.unpackb(value(b"bmhstream", group))["orders/1"] == 99
            name = key.encode()[:240] + hashlib.blake2b(key.encode(), digest_size=16).digest()
            stops = transaction.cursor(tables[b"names"]).iternext(values=False)
            _, names, slots = msgpack.unpackb(value(b"names", next(s for s in stops if s > name)))
            slot = slots[names.index(name)]
            record = value(b"records", struct.pack(">I", slot))
            kind, cell, buckets, entries, _ = struct.unpack_from("<BIIQH", record)
            signature = value(b"signatures", struct.pack(">I", cell))
            mask = next(2**power for power in count() if 2**power >= buckets) - 1
            totals = {}
            for bucket in range(buckets):
                stored = value(b"totals", struct.pack(">II", slot, bucket))
                for element, weight in struct.iter_unpack("<Qd", stored):
                    mixed = ((element ^ element >> 32) * 0x9E3779B97F4A7C15 % 2**64) >> 32
                    assert bucket == mixed & (mask if mixed & mask < buckets else mask >> 1)
                    totals[element] = weight
    assert (head["format"], kind, entries, record[19:].decode()) == (1, 2, 90, key)
    assert totals == {element: 3 - element // 30 for element in range(90)}
    assert signature == sample_sketches("sum")[key].signature().astype("<f8").tobytes()
