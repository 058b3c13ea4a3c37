"""Scoring stored bags against a query, which sorts only the bags that may reach the cutoff."""

import math
import struct
from fractions import Fraction

import numpy as np
import pytest

from bmhstream import FormatError, SketchStore, geometric_grid
from bmhstream._core.query import QueryBag
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.store.database.values import PackedBytes
from bmhstream.store.tables.bag_scores import scored_bags
from bmhstream.store.tables.record_formats import LARGE, SMALL

ROUNDINGS = {
    "float32": lambda weight: weight * (weight >= 2**-126),
    "binary": lambda weight: float(weight >= 1),
    geometric_grid(1, 1): lambda weight: (weight >= 1) * 2.0 ** (math.frexp(weight)[1] - 1),
}


def random_events():
    """Bags of every length round a vector's, some with totals that take several entries."""
    random = np.random.default_rng(0)
    pool = np.array([0, 2**64 - 1, *random.integers(2**64, size=400, dtype=np.uint64)], np.uint64)
    bags = {"empty": [(0, 0.0)], "tiny": [(0, 1e-39), (2**64 - 1, 2.0**-126)]}
    for count in (*range(1, 20), 33, 120, 402):
        ids = random.choice(pool[: 2 * count], count, replace=False).tolist()
        ids += ids[::3]
        bags[f"{count} ids"] = list(zip(ids, random.lognormal(0, 2, len(ids)), strict=True))
    bags["parts"] = [(int(e), weight) for e in pool[:30] for weight in (2.0**60, 3.0, 1e-30)]
    bags["dust"] = [(int(e), 1e-38) for e in pool[1:]] + [(0, 2e-38)]
    return bags


def counted(events, rounding):
    """The weights with which a bag's elements count, in the order of their ids."""
    totals = {}
    for element, weight in sorted(events):
        totals[element] = totals.get(element, 0) + Fraction(weight)
    below = {e: math.nextafter(t, 0) if float(t) > t else float(t) for e, t in totals.items()}
    return {e: rounding(weight) for e, weight in below.items() if rounding(weight)}


def in_order(values):
    total = 0.0
    for value in values:  # `sum` would compensate
        total += value
    return total


def query_bag(bag, params, by_containment=False):
    ids, weights = np.array(list(bag), np.uint64), np.array(list(bag.values()), float)
    return QueryBag(ids, weights, in_order(bag.values()), params, by_containment)


def true_score(a, b, by_containment):
    shared, ours = in_order(min(a[e], b[e]) for e in a if e in b), in_order(a.values())
    return shared and shared / (ours if by_containment else ours + in_order(b.values()) - shared)


@pytest.mark.parametrize("by_containment", [False, True])
@pytest.mark.parametrize("grid", ROUNDINGS)
def test_the_bags_that_reach_a_cutoff_get_the_specified_bits(
    each_backend, tmp_path, monkeypatch, grid, by_containment
):
    monkeypatch.setattr("bmhstream._core.query._BUCKETS_AT_ONCE", 6)
    events = random_events()
    bags = {key: counted(some, ROUNDINGS[grid]) for key, some in events.items()}
    with SketchStore(tmp_path / "store", size=24, repeats="sum", grid=grid) as store:
        with store.batch() as batch:
            for key, some in events.items():
                ids, weights = zip(*some, strict=True)
                batch.update(key, np.array(ids, np.uint64), weights)
        store.delete(["9 ids", "19 ids"])
        del bags["9 ids"], bags["19 ids"]
        with store._read() as transaction:
            slots = np.arange(transaction.slot_count)
            for name in ("tiny", "dust", "parts", "2 ids", "17 ids", "402 ids"):
                query = query_bag(bags[name], transaction.params, by_containment)
                true = {key: true_score(bags[name], bags[key], by_containment) for key in bags}
                for cutoff in {0.0, *true.values()}:
                    ((found, unheld),) = scored_bags(transaction, query, slots, cutoff)
                    expected = {k: score for k, score in true.items() if score >= cutoff and score}
                    assert {key: score for _, key, score in found} == expected
                    assert all(transaction.slot_of(key) == slot for slot, key, _ in found)
                    assert not len(unheld)


def packed(entries):
    return b"".join(struct.pack("<Qd", *entry) for entry in entries)


def record(kind, buckets=0, number=0, key=b"key", entries=()):
    return struct.pack("<BIIQH", kind, 0, buckets, number, len(key)) + key + packed(entries)


def score(records, buckets=(), cutoff=0.0):
    """Score the record of slot 7, in a store of one bucket, against the bag {1: 1, 2: 1}."""
    records, buckets = PackedBytes.of(records), PackedBytes.of(buckets)
    query = query_bag({1: 1.0, 2: 1.0}, Params(repeats="sum"))
    return query.score(np.array([7]), records, lambda _: buckets, 1, cutoff)


@pytest.mark.parametrize("weight", [0.0, -1.0, math.nan, math.inf, np.nextafter(MAX_WEIGHT, 1e99)])
def test_a_bad_weight_is_refused_at_any_place(each_backend, weight):
    for place in range(21):
        weights = [weight if i == place else (MAX_WEIGHT, 5e-324)[i % 2] for i in range(20)]
        in_record = score([record(SMALL, entries=enumerate(weights))], cutoff=1)
        in_bucket = score([record(LARGE, 1, 20)], [packed(enumerate(weights))], cutoff=1)
        assert isinstance(in_record, str) == isinstance(in_bucket, str) == (place < 20)


@pytest.mark.parametrize(
    ("value", "fault"),
    [
        (record(SMALL)[:10], "cut off"),
        (record(SMALL, buckets=1), "contradict"),
        (record(SMALL, entries=[(2, 1), (1, 1)]), "out of order"),
        (record(SMALL, key=b"\xff", entries=[(1, 1)]), "not text"),
        (record(LARGE, 2**32 - 1, 2**40), "more totals"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_record_is_refused(value, fault):
    assert fault in score([value])


@pytest.mark.parametrize(("records", "buckets"), [(0, 1), (2, 1), (1, 0), (1, 2)])
def test_values_that_do_not_fit_their_keys_are_refused(records, buckets):
    with pytest.raises(ValueError, match="do not fit"):
        score([record(LARGE, 1, 1)] * records, [packed([(1, 1)])] * buckets)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda value: value[:-1], "cut off"),
        (lambda value: value[:-16], "as many totals"),
        (lambda value: value[:-8] + struct.pack("<d", -1), "out of range"),
    ],
)
def test_a_bucket_that_passes_its_checksum_is_still_checked(tmp_path, spoil, fault):
    def rewrite(transaction):
        table = transaction.table("totals")
        table.put(bytes(8), spoil(table.get(bytes(8))))

    with SketchStore(tmp_path / "store", repeats="sum") as store:
        with store.batch() as batch:
            batch.update("large", range(200))
        store._write(rewrite)
        for options in ({"refine": True}, {"by": "containment"}):
            with pytest.raises(FormatError, match=fault):
                store.similar(dict.fromkeys(range(200), 1), **options)
