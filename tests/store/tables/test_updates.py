"""What a commit's C code stores, against docs/formats.md in plain Python; and what it refuses."""

import struct
from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest

from bmhstream import FormatError, SketchStore, WeightError
from bmhstream._core.updates import RowPlaces
from bmhstream.store import writing
from bmhstream.store.database.values import number_key
from bmhstream.store.tables.write_log import compact
from tests.store.helpers import assert_holds, expected, make_store, write

SIZE = 40  # so a key with more than 10 entries is large
HEADER = struct.Struct("<BIIQH")  # kind, cell, buckets, entries in them, bytes of the key


def bucket_of(element, buckets):
    hashed = ((element ^ element >> 32) * 0x9E3779B97F4A7C15 % 2**64) >> 32
    mask = (1 << (buckets - 1).bit_length()) - 1
    return hashed & mask if hashed & mask < buckets else hashed & mask >> 1


def stored_entries(transaction, key):
    """Return a key's entries from its record and its buckets, each of which must be in place."""
    slot = transaction.slot_of(key)
    record = transaction.packed_record(slot)
    _, _, buckets, count, length = HEADER.unpack_from(record)
    assert record[HEADER.size :][:length] == key.encode()
    inline = list(struct.iter_unpack("<Qd", record[HEADER.size + length :]))
    assert inline == sorted(inline, key=lambda entry: (entry[0], -entry[1]))
    assert len(inline) <= SIZE // 4
    totals = []
    for bucket in range(buckets):
        value = transaction.table("totals").get(number_key(slot) + number_key(bucket))
        entries = list(struct.iter_unpack("<Qd", value))
        assert entries == sorted(entries, key=lambda entry: (entry[0], -entry[1]))
        assert all(bucket_of(element, buckets) == bucket for element, _ in entries)
        totals += entries
    assert len(totals) == count
    return inline + totals


@pytest.mark.usefixtures("each_backend")
@pytest.mark.parametrize("bounds", [{}, {"GROUP_ENTRIES": 200, "ROUND_ENTRIES": 300}])
def test_stored_totals_are_exact_and_in_their_buckets(path, monkeypatch, bounds):
    for name, value in {"_KEYS_PER_THREAD": 3, **bounds}.items():
        monkeypatch.setattr(writing, name, value)
    random, totals, history = np.random.default_rng(0), defaultdict(dict), []
    with SketchStore(path, size=SIZE, repeats="sum") as store:
        for count in (1, 30, 1500, 1, 2, 40, 900, 1):
            keys = [f"k{number}" for number in random.zipf(1.4, count) % 25]
            elements = (random.integers(2000, size=count) << 29).tolist()
            weights = random.random(count) * random.choice([0, 1, 1, 2.0**70], count)
            history.append((keys, elements, weights))
            with store.batch() as batch:
                batch.update(*history[-1])
            repeated = 0
            for key, element, weight in zip(*history[-1], strict=True):
                bag = totals[key]
                if weight:
                    repeated += element in bag
                    bag[element] = bag.get(element, 0) + Fraction(weight)
            assert batch.repeated == repeated
        with store._read() as transaction:
            for key, bag in totals.items():
                found = defaultdict(Fraction)
                for element, weight in stored_entries(transaction, key):
                    found[element] += Fraction(weight)
                assert found == bag
        assert_holds(store, expected(*history, size=SIZE, repeats="sum"))


def test_a_key_becomes_large_with_one_entry_too_many(path, repeats):
    with SketchStore(path, size=SIZE, repeats=repeats) as store:
        for element in range(13):
            write(store, ("k", [element]))
            with store._read() as transaction:
                assert transaction.packed_record(0)[0] == (1 if element < 10 else 2)
            store.check()


def test_a_total_that_grows_too_large_changes_nothing(path):
    with SketchStore(path, size=SIZE, repeats="sum") as store:
        write(store, ("k", range(100), [3e38] * 100))
        before = store["k"]
        with pytest.raises(WeightError, match="total would pass"):
            write(store, (["new", "k"], [1, 7], [1, 3e38]))
        assert_holds(store, {"k": before})


def change_first_value(store, table, change):
    def job(transaction):
        compact(transaction)
        key = min(transaction.table(table).verified_keys())
        transaction.table(table).put(key, change(transaction.table(table).get(key)))

    store._write(job)


def ending_in(number):
    return lambda value: value[:-8] + struct.pack("<d", number)


def with_counts(buckets, totals):
    return lambda record: record[:5] + struct.pack("<IQ", buckets, totals) + record[17:]


@pytest.mark.parametrize(
    ("repeats", "table", "change", "fault"),
    [
        ("sum", "totals", lambda value: value[:-1], "cut off"),
        *[("sum", "totals", ending_in(bad), "weight") for bad in (0, -1, np.nan, 1e39)],
        *[("max", "signatures", ending_in(bad), "component") for bad in (0, -1, np.nan, np.inf)],
        ("max", "signatures", lambda value: value[:-8], "wrong size"),
        ("max", "signatures", lambda value: value + b"\0", "wrong size"),
        ("max", "records", lambda record: record[:10], "cut off"),
        ("max", "records", lambda record: record[:-1] + b"j", "another"),
        ("max", "records", lambda _: HEADER.pack(0, 0, 0, 0, 0), "another"),
        ("max", "records", with_counts(1, 1), "totals"),
        ("sum", "records", with_counts(2, 2**62), "more totals than there are"),
    ],
)
def test_a_write_refuses_a_malformed_value(path, repeats, table, change, fault):
    with SketchStore(make_store(path, ("k", range(100)), size=SIZE, repeats=repeats)) as store:
        change_first_value(store, table, change)
        with pytest.raises(FormatError, match=f"damaged.*{fault}"):
            write(store, ("k", range(200)))


@pytest.mark.parametrize("words", [1, 16, 251, 252, 253, 600])
@pytest.mark.parametrize("piece_count", [0, 1, 7, 5000])
def test_rows_are_put_where_a_flat_array_has_them(words, piece_count):
    random = np.random.default_rng(words)
    for count in (1, 2, 30, 300):
        numbers = np.sort(random.choice(300, count, replace=False))
        rows = random.integers(1, 2**63, (count, words), np.uint64)
        flat = np.zeros(800 * 252, np.uint64)
        flat[: 300 * words].reshape(300, words)[numbers] = rows
        filled = np.flatnonzero(flat.reshape(-1, 252).any(axis=1)).tolist()
        places = RowPlaces(numbers, words, piece_count)
        assert places.pieces.tolist() == sorted({*filled, *range(piece_count, filled[-1])})
        assert places.stored == sum(piece < piece_count for piece in filled)

        blank, old = RowPlaces(np.array([299]), words, 0), np.empty_like(rows)
        sealed = blank.replace(2, [], old[:1], np.zeros_like(rows[:1]))
        stored = [sealed[piece] for piece in places.pieces[: places.stored]]
        written = places.replace(2, stored, old, rows)
        assert not old.any()
        for piece, value in zip(places.pieces, written, strict=True):
            assert value[:-8] == flat[252 * piece :][:252].tobytes()

        again = RowPlaces(numbers, words, 5000)
        stored = [written[index] for index in places.pieces.searchsorted(again.pieces)]
        assert again.replace(2, stored, old, rows) == []
        assert np.array_equal(old, rows)
        assert again.replace(3, stored, old, rows) is None
        assert again.replace(2, [*stored[:-1], stored[-1][:-1]], old, rows) is None


@pytest.mark.parametrize("numbers", [[-1], [3, 3], [900, 2]])
def test_rows_out_of_order_are_refused(numbers):
    with pytest.raises(ValueError, match="ascend"):
        RowPlaces(np.array(numbers), 16, 0)
