"""Scoring stored bags against a query, which sorts only the bags that may reach the cutoff."""

import math
import struct
from fractions import Fraction

import numpy as np
import pytest

from bmhstream import FormatError, SketchStore, geometric_grid
from bmhstream._core.query import QueryBag, StoredBags
from bmhstream.params import MAX_WEIGHT, Params
from bmhstream.store.database.values import PackedBytes
from bmhstream.store.tables.bag_scores import scored_bags

ROUNDINGS = {
    "float32": lambda weight: weight * (weight >= 2**-126),
    "binary": lambda weight: float(weight >= 1),
    geometric_grid(1, 1): lambda weight: (weight >= 1) * 2.0 ** (math.frexp(weight)[1] - 1),
}
NO_ENTRIES = np.zeros(2, np.int64), np.empty(0, np.uint64), np.empty(0)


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
            for name in ("tiny", "dust", "parts", "2 ids", "17 ids", "402 ids"):
                query = query_bag(bags[name], transaction.params, by_containment)
                true = {key: true_score(bags[name], bags[key], by_containment) for key in bags}
                for cutoff in {0.0, *true.values()}:
                    (found,) = scored_bags(transaction, query, np.arange(len(events)), cutoff)
                    expected = {k: score for k, score in true.items() if score >= cutoff and score}
                    assert dict(zip(found.keys, found.scores, strict=True)) == expected
                    assert found.keys == transaction.keys_of(found.slots)


def score_bucket(query, entries, cutoff):
    """Score one key that has these entries in its only bucket."""
    bucket = PackedBytes.of([b"".join(struct.pack("<Qd", *entry) for entry in entries)])
    bags = StoredBags(np.array([0]), np.array([1]), np.array([len(entries)]), NO_ENTRIES)
    return query_bag(query, Params()).scores(bags, lambda _: bucket, cutoff)


def test_a_bag_well_below_the_cutoff_is_not_scored_exactly(each_backend):
    for cutoff, expected in ((0.25, 0.25), (0.26, 0)):
        assert score_bucket({1: 1.0, 2: 1.0}, [(3, 2.0), (1, 1.0)], cutoff) == expected


@pytest.mark.parametrize("weight", [0.0, -1.0, math.nan, math.inf, np.nextafter(MAX_WEIGHT, 1e99)])
def test_a_bad_weight_is_refused_at_any_place(each_backend, weight):
    for place in range(21):
        weights = [weight if i == place else (MAX_WEIGHT, 5e-324)[i % 2] for i in range(20)]
        found = score_bucket({1: 1.0}, list(enumerate(weights)), 1.0)
        assert isinstance(found, str) == (place < 20)


def test_entries_of_a_record_that_are_out_of_order_are_refused():
    in_record = np.array([0, 2]), np.array([2, 1], np.uint64), np.ones(2)
    bags = StoredBags(*np.zeros((3, 1), np.int64), in_record)
    fault = query_bag({1: 1.0}, Params()).scores(bags, lambda _: PackedBytes.of([]), 0)
    assert "out of order" in fault


@pytest.mark.parametrize(("slots", "buckets"), [([0, 1], [b""]), ([0], []), ([0], [b"", b""])])
def test_columns_and_buckets_that_do_not_fit_are_refused(slots, buckets):
    bags = StoredBags(np.array(slots), np.array([1]), np.array([1]), NO_ENTRIES)
    with pytest.raises(ValueError, match="do not fit"):
        query_bag({1: 1.0}, Params()).scores(bags, lambda _: PackedBytes.of(buckets), 0)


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
