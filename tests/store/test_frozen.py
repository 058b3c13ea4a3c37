"""Files of each format, which every later version has to read and go on writing."""

import gzip
import hashlib
import struct
import subprocess
import zlib
from itertools import count

import lmdb
import msgpack
import pytest
from xxhash import xxh3_64_digest

from bmhstream import SketchStore
from bmhstream.store.windows.spans import load_window_state
from tests.store.helpers import ROOT, assert_holds, expected, start_python, write
from tools import sample_store as sample

DATA = ROOT / "tests" / "data"
POSITIONS = {"file": {"rows": 720}, "orders/0": 3, "orders/1": 99}


def sample_sketches(repeats, *later):
    parts = [part for turn in sample.TURNS for part in sample.events_of(turn)]
    params = {"size": sample.SIZE, "seed": sample.SEED, "repeats": repeats}
    sketches = expected(sample.SHARD_EVENTS, *parts, *later, **params)
    return {key: sketch for key, sketch in sketches.items() if key not in sample.DELETED}


def thawed(path, name):
    path.mkdir()
    (path / "data.mdb").write_bytes(gzip.decompress((DATA / f"{name}.mdb.gz").read_bytes()))
    return path


@pytest.fixture(params=[1, 2])
def number(request):
    return request.param


@pytest.fixture
def frozen(path, repeats, number):
    return thawed(path, f"format{number}/store-{repeats}")


def test_a_frozen_store_opens_whole_for_reading_and_stays_as_it_is(frozen, repeats, number):
    before = (frozen / "data.mdb").read_bytes()
    with SketchStore(frozen, readonly=True) as store:
        assert store.info()["format"] == number
        assert_holds(store, sample_sketches(repeats))
        assert store.positions() == POSITIONS
        assert [match.key for match in store.similar(store["large"], threshold=0.9)] == ["large"]
        assert list(store.pairs(0.5)) == list(store.pairs(0.5, exact=True)) != []
        store.backup(frozen.with_name("copy"))
    assert (frozen / "data.mdb").read_bytes() == before


def test_only_a_commit_migrates_and_an_open_reader_follows(path):
    def write_elsewhere(then):
        code = (
            "import sys, bmhstream\n"
            "with bmhstream.SketchStore(sys.argv[1]) as store, store.batch() as batch:\n"
            "    batch.update(['large', 'new', f'small {70:020}'], [0, 0, 1], [1e9, 1e9, 1])\n"
            f"    {then}"
        )
        with start_python(code, path, stderr=subprocess.DEVNULL) as writer:
            return writer.wait()

    with SketchStore(thawed(path, "format1/store-sum"), readonly=True) as reader:
        assert write_elsewhere("batch.expect_position('orders/0', 2)") == 1
        assert (reader.info()["format"], reader.similar("large", threshold=0.9)) == (1, [])
        assert write_elsewhere("batch.expect_position('orders/0', 3)") == 0
        assert [match.key for match in reader.similar("large", threshold=0.9)] == ["new"]
        assert (reader.info()["format"], reader.positions()) == (2, POSITIONS)
        with reader._read() as transaction:
            assert transaction.head.recent
        reader.check()


def test_a_frozen_window_is_read_merged_and_moved(tmp_path, path, repeats):
    params = {"size": sample.SIZE, "seed": sample.SEED, "repeats": repeats}

    def since(first):
        return expected(*(part for day, part in sample.timed_events() if day >= first), **params)

    export = DATA / f"format2/export-{repeats}-window.msgpack"
    with (
        SketchStore(thawed(path, f"format2/store-{repeats}-window")) as frozen,
        SketchStore(tmp_path / "new", window=sample.WINDOW, step="1d", **params) as new,
    ):
        with frozen._read() as transaction:
            state = load_window_state(transaction)
            assert min(transaction.head.recent, state.entries, state.log_entries) > 0
        new.merge(export)
        assert frozen.merge(export).skipped
        for store in (frozen, new):
            assert_holds(store, since(20_001))
            store.advance(86_400 * 20_004)
            assert_holds(store, since(20_002))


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


def test_a_frozen_export_is_merged_once(tmp_path, frozen, repeats, number):
    export = DATA / f"format{number}/export-{repeats}.msgpack"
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
    with lmdb.open(str(path), max_dbs=32, readonly=True) as env:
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
            lists = (struct.pack(">I", n) for n in range(-(-head["recent"] // 496)))
            recent = b"".join(value(b"recent_slots", name) for name in lists)
            places = {each: at for at, (each,) in enumerate(struct.iter_unpack("<I", recent))}
            table = b"recent_records" if slot in places else b"records"
            record = value(table, struct.pack(">I", places.get(slot, slot)))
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
    assert (head["format"], kind, entries, record[19:].decode()) == (2, 2, 90, key)
    assert totals == {element: 3 - element // 30 for element in range(90)}
    assert signature == sample_sketches("sum")[key].signature().astype("<f8").tobytes()
