import dataclasses
import mmap
import os
import struct
import subprocess
import sys

import lmdb
import numpy as np
import pytest

from bmhstream import FormatError, SketchStore
from bmhstream.store.database import environment
from bmhstream.store.database.values import PackedBytes, number_key
from bmhstream.store.tables import record_formats
from bmhstream.store.tables.record_formats import NO_CELL, SlotRecords
from bmhstream.store.tables.write_log import compact
from tests.store.helpers import ROOT, events, make_store, sketch_of, write
from tools.sample_store import build_sample

PAGE = mmap.PAGESIZE


@pytest.fixture
def sample(path):
    build_sample(path, "sum")
    return path


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    """A large store's pages are not all verified on opening."""
    if request.param == "large":
        monkeypatch.setattr(environment, "READER_BUDGET", 0)
        monkeypatch.setattr(environment, "WRITER_BUDGET", 0)


def flip_all(path, needle):
    file = path / "data.mdb"
    data = file.read_bytes()
    assert needle in data
    file.write_bytes(data.replace(needle, needle[:-1] + bytes([needle[-1] ^ 1])))


@pytest.mark.parametrize("readonly", [False, True])
def test_a_truncated_or_emptied_store(sample, either_size, readonly):
    file = sample / "data.mdb"
    whole = file.read_bytes()
    for length in (0, 10, 200, PAGE, 2 * PAGE, 3 * PAGE + 1, len(whole) // 2):
        file.write_bytes(whole[:length])
        with pytest.raises(FormatError, match="truncated" if length else "empty"):
            SketchStore(sample, readonly=readonly)
        assert file.stat().st_size == length
    file.unlink()
    with pytest.raises(FormatError, match="missing"):
        SketchStore(sample, readonly=readonly)


def test_a_file_that_lacks_only_free_pages_is_healthy(path):
    """LMDB does not write pages that a transaction takes and gives back."""
    make_store(path, events(0, 100))
    with lmdb.open(str(path), max_dbs=32) as env:
        bands = env.open_db(b"bands")
        for _ in range(3):
            with env.begin(bands, write=True) as transaction:
                transaction.put(b"\xff" * 9, bytes(50 * PAGE))
                transaction.delete(b"\xff" * 9)
        assert (env.info()["last_pgno"] + 1) * PAGE > (path / "data.mdb").stat().st_size
    with SketchStore(path) as store:
        assert store.check().keys == len(set(events(0, 100)[0]))


def test_a_store_truncated_while_it_is_open(sample):
    with SketchStore(sample) as store:
        os.truncate(sample / "data.mdb", 2 * PAGE)
        with pytest.raises(FormatError, match="truncated"):
            store["large"]


@pytest.mark.parametrize("engine", [0, 1])
@pytest.mark.parametrize("entries", [0, 500])
def test_a_foreign_lmdb_database_is_left_alone(path, engine, entries):
    with lmdb.open(str(path), lib_version=engine) as env, env.begin(write=True) as transaction:
        for number in range(entries):
            transaction.put(b"%d" % number, b"value")
    before = (path / "data.mdb").read_bytes()
    with pytest.raises(FormatError, match="not a bmhstream store: it is another program's LMDB"):
        SketchStore(path)
    assert (path / "data.mdb").read_bytes() == before


def test_a_newer_format(path, monkeypatch):
    with SketchStore(path) as store, monkeypatch.context() as newer:
        newer.setattr(record_formats, "FORMAT", 3)
        store["a"] = sketch_of(["x"])
    with pytest.raises(FormatError, match=r"newer bmhstream.*format 2.*upgrade"):
        SketchStore(path)


@pytest.mark.long
def test_the_environment_cannot_choose_another_lmdb_engine(path):
    code = "import sys, bmhstream; bmhstream.SketchStore(sys.argv[1]).check()"
    variables = os.environ | {"LMDB_DEFAULT_LIB_VERSION": "1"}
    subprocess.run([sys.executable, "-c", code, path], env=variables, check=True)
    with lmdb.open(str(path)) as env:
        assert env.lib_version()[0] == 0


def test_a_flipped_value_spoils_only_its_key(sample):
    with SketchStore(sample) as store:
        signature = store.signature("large")
    flip_all(sample, signature[:2].tobytes())
    with SketchStore(sample) as store:
        for use in (store.check, lambda: store["large"], lambda: write(store, ("large", [1]))):
            with pytest.raises(FormatError, match=f"{sample} is damaged.*checksum"):
                use()
        assert store["merged"]
        del store["large"]
        store.check()


def test_a_flipped_key_or_position_does_not_pass_for_an_absent_one(sample):
    flip_all(sample, b"merged\xc4")
    flip_all(sample, b"orders/0")
    with SketchStore(sample) as store:
        for use in (lambda: "merged" in store, lambda: store.position("orders/0")):
            with pytest.raises(FormatError, match="damaged"):
                use()


def test_a_damaged_source_is_named_and_not_copied(tmp_path, sample):
    flip_all(sample, struct.pack("<d", 3e30))
    with SketchStore(tmp_path / "target", size=160, seed=5, repeats="sum") as target:
        with pytest.raises(FormatError, match=f"{sample} is damaged"):
            target.merge(sample)
        assert len(target) == 0
    with SketchStore(sample) as store:
        for copy in (store.export, store.backup):
            with pytest.raises(FormatError, match=f"{sample} is damaged"):
                copy(tmp_path / "copy")
    assert not (tmp_path / "copy").exists()


def test_a_merge_into_a_new_store_mends_damaged_search_rows(tmp_path, sample):
    def spoil(transaction):
        with transaction.raw.cursor(transaction.handle("rows0")) as cursor:
            cursor.first()
            cursor.put(cursor.key(), cursor.value()[::-1])

    with SketchStore(sample) as store:
        store._write(spoil)
        with pytest.raises(FormatError, match="rows"):
            store.check()
        with SketchStore(tmp_path / "new", size=160, seed=5, repeats="sum") as mended:
            mended.merge(store)
            assert mended.check().keys == len(store)
            assert mended == store


@pytest.mark.parametrize(
    ("budget", "found_on_opening"), [(2**12, {"branch", "leaf"}), (8, {"branch"}), (0, set())]
)
def test_opening_verifies_as_many_pages_as_it_can_afford(
    tmp_path, sample, monkeypatch, budget, found_on_opening
):
    with SketchStore(sample) as store:
        store.backup(tmp_path / "compact")  # which has no unused pages
        needle = store.signature("large")[:2].tobytes()
    file = tmp_path / "compact" / "data.mdb"
    whole = file.read_bytes()
    flags = np.frombuffer(whole, np.uint16)[5 :: PAGE // 2].tolist()
    monkeypatch.setattr(environment, "READER_BUDGET", budget)
    for kind, page in (("branch", flags.index(1)), ("leaf", whole.index(needle) // PAGE)):
        file.write_bytes(whole[: page * PAGE] + b"\xff" * 8 + whole[page * PAGE + 8 :])
        opened = False
        with pytest.raises(FormatError, match="LMDB pages"):
            store, opened = SketchStore(file.parent, readonly=True), True
            store.check()
        store.close()
        assert opened == (kind not in found_on_opening)


@pytest.mark.parametrize("commits", range(4))
def test_a_flipped_commit_number_does_not_turn_back_time(path, either_size, commits):
    make_store(path, *[("a", [number]) for number in range(commits + 2)])
    whole = (path / "data.mdb").read_bytes()
    for offset in (144, PAGE + 144):
        for bit in range(4):
            flipped = bytearray(whole)
            flipped[offset] ^= 1 << bit
            (path / "data.mdb").write_bytes(flipped)
            with pytest.raises(FormatError):
                SketchStore(path)


def rewrite_record(transaction, name, **fields):
    slot = transaction.slot_of(name)
    compact(transaction)
    columns = {field: np.array([value]) for field, value in fields.items()}
    if "texts" in fields:
        columns["texts"] = PackedBytes.of([fields["texts"]])
    records = dataclasses.replace(transaction.records([slot]), **columns)
    transaction.table("records").put(number_key(slot), records.encode().data)


def spoil_signature(transaction):
    (cell,) = transaction.records([transaction.slot_of("large")]).cells.tolist()
    transaction.table("signatures").put(number_key(cell), np.ones(160).tobytes())


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (spoil_signature, "not that of its totals"),
        (lambda transaction: rewrite_record(transaction, "merged", texts=b"other"), "another"),
        (lambda transaction: rewrite_record(transaction, "large", numbers=501), "as many totals"),
        (lambda transaction: rewrite_record(transaction, "large", buckets=99), "missing"),
        (lambda transaction: transaction.table("totals").put(b"\xff" * 8, b""), "stray"),
        (lambda transaction: transaction.names.remove([b"merged"]), "as many keys"),
        (lambda transaction: setattr(transaction.head, "free_slot", 0), "free slots"),
    ],
)
def test_check_finds_what_checksums_cannot(sample, spoil, fault):
    with SketchStore(sample) as store:
        store._write(spoil)
        with pytest.raises(FormatError, match=fault):
            store.check()


@pytest.mark.parametrize("slot", [-1, 2, 2**32, 2**63])
def test_a_first_free_slot_out_of_range_is_not_passed_on(path, slot):
    with SketchStore(path) as store:
        write(store, (["a", "b"], ["x", "y"]))
        store._write(lambda transaction: setattr(transaction.head, "free_slot", slot))
        with pytest.raises(FormatError, match="free slots"):
            del store["a"]


def test_a_link_out_of_range_does_not_reach_the_head(path):
    with SketchStore(path) as store:
        write(store, (["a", "b"], ["x", "y"]))
        del store["a"]
        broken = SlotRecords.free(np.array([NO_CELL]), 2).encode().data
        store._write(compact)
        store._write(lambda transaction: transaction.table("records").put(bytes(4), broken))
        with pytest.raises(FormatError, match="free slots"):
            write(store, ("c", ["x"]))
        assert list(store) == ["b"]


@pytest.mark.parametrize("pair", [(0, 1), (0, -1), (3, 4)])
def test_a_write_refuses_totals_that_are_in_the_wrong_bucket(path, pair):
    def swap(transaction):
        table = transaction.table("totals")
        keys = list(table.verified_keys())
        keys = [keys[place] for place in pair]
        table.put_many(keys, table.get_many(keys[::-1]))

    with SketchStore(make_store(path, ("a", range(500)), repeats="sum")) as store:
        store._write(swap)
        with pytest.raises(FormatError, match="wrong bucket"):
            write(store, *[("a", [element]) for element in range(50)])


def test_a_write_refuses_a_record_that_counts_too_few_totals(sample):
    with SketchStore(sample) as store:
        store._write(lambda transaction: rewrite_record(transaction, "large", numbers=20))
        with pytest.raises(FormatError, match="more totals"):
            write(store, ("large", range(300)))


@pytest.mark.parametrize(
    ("command", "report"),
    [
        (["tools.flip_bits", "--flips", "60"], "reported"),
        (["tools.fuzz", "--rounds", "600"], "refused"),
    ],
)
@pytest.mark.long
def test_seeded_damage_gives_no_signal_and_no_wrong_answer(command, report):
    run = subprocess.run([sys.executable, "-m", *command], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert report in run.stdout
