"""Order, batching, reads, saves and merges change no bit, and the state stays bounded."""

import math
import pickle
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import pairwise, permutations

import numpy as np
import pytest

from bmhstream import StreamingSketch, geometric_grid, signatures_by_key
from tools.paper import process
from tools.paper.bagminhash1 import bagminhash1

STREAMS = {
    "exponential": lambda r: (np.arange(5000), r.exponential(size=5000)),
    "whole range": lambda r: (np.arange(3000), [2**-126, 3e38, *2 ** r.uniform(-126, 127, 2998)]),
    "ascending": lambda r: (np.arange(3000), np.geomspace(1e-30, 1e30, 3000)),
    "descending": lambda r: (np.arange(3000), np.geomspace(1e30, 1e-30, 3000)),
    "lone tiny": lambda r: ([7], [2**-126]),
    "few": lambda r: (r.integers(9, size=30), r.exponential(size=30)),
    "repeats": lambda r: (r.zipf(1.3, 6000), r.exponential(size=6000)),
    "cycle": lambda r: (np.arange(60_000) % 20_000, np.ones(60_000)),
}


def sketch_of(ids, weights, **options):
    sketch = StreamingSketch(**options)
    sketch.update(ids, weights)
    return sketch


def cap(size):
    return size * (size.bit_length() // 2)


def fed_erratically(ids, weights, random, **options):
    shards = [StreamingSketch(**options) for _ in range(3)]
    order = random.permutation(len(ids)) if random.random() < 0.5 else np.arange(len(ids))
    cuts = np.sort(len(ids) * random.random(12) ** 3).astype(int)
    for start, stop in pairwise([0, *cuts, len(ids)]):
        part, number = order[start:stop], random.integers(3)
        sketch = shards[number]
        if random.random() < 0.5:
            sketch.update(ids[part], weights[part])
        else:
            for element, weight in zip(ids[part].tolist(), weights[part].tolist(), strict=True):
                sketch.add(element, weight)
        assert sketch.retained <= cap(sketch.size)
        match random.integers(5):
            case 0:
                sketch.signature()
            case 1:
                shards[number] = StreamingSketch.from_bytes(sketch.to_bytes())
            case 2:
                shards[number - 1].merge(sketch)
                shards[number] = StreamingSketch(**options)
    return pickle.loads(pickle.dumps(shards[0])) | shards[1] | shards[2]


@pytest.mark.parametrize("repeats", ["max", "sum"])
@pytest.mark.parametrize("size", [1, 50, 1024])
@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.long
def test_no_way_of_feeding_changes_a_bit(each_backend, stream, size, repeats):
    random = np.random.default_rng([size, len(stream), len(each_backend)])
    ids, weights = map(np.array, STREAMS[stream](random))
    options = {"size": size, "repeats": repeats}
    whole = sketch_of(ids, weights, **options)
    for _ in range(3):
        assert fed_erratically(ids, weights, random, **options) == whole


@pytest.mark.parametrize("grid", ["binary", geometric_grid(0.5, 0.1)])
@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_nor_on_the_other_grids(grid, repeats):
    random = np.random.default_rng(0)
    ids, weights = STREAMS["repeats"](random)
    options = {"grid": grid, "repeats": repeats}
    assert fed_erratically(ids, weights, random, **options) == sketch_of(ids, weights, **options)


def test_three_serialized_shards_merge_in_any_order():
    ids, weights = STREAMS["exponential"](np.random.default_rng(0))
    shards = [sketch_of(ids[part], weights[part]).to_bytes() for part in np.split(ids, [20, 900])]
    for order in permutations(map(StreamingSketch.from_bytes, shards)):
        assert order[0] | order[1] | order[2] == sketch_of(ids, weights)


@pytest.mark.parametrize(("repeats", "weight"), [("max", 0.5), ("sum", 500_000)])
def test_one_element_a_million_times(repeats, weight):
    singly = StreamingSketch(repeats=repeats)
    for _ in range(10**6):
        singly.add("again", 0.5)
    assert singly.retained <= 1
    at_once = sketch_of(["again"] * 10**6, np.full(10**6, 0.5), repeats=repeats)
    assert singly == at_once == sketch_of(["again"], [weight], repeats=repeats)


def test_totals_are_exact(each_backend):
    random = np.random.default_rng(3)
    ids, weights = random.integers(30, size=2000), 2 ** random.uniform(-126, 110, 2000)
    weights[:1000] = random.random(1000)
    expected, found = defaultdict(Fraction), defaultdict(Fraction)
    for element, weight in zip(ids.tolist(), weights.tolist(), strict=True):
        expected[element] += Fraction(weight)
    sketch = sketch_of(ids, weights, size=16, repeats="sum")
    _, _, saved_ids, parts = sketch._snapshot()
    for element, part in zip(saved_ids.tolist(), parts.tolist(), strict=True):
        found[element] += Fraction(part)
    assert found == expected
    totals = {element: float(total) for element, total in expected.items()}
    assert sketch.signature().tolist() == bagminhash1(totals, 16)


def lower_bound_on_first_point(element, weight, size):
    """What the screen knows: 1 - u for -ln u, and only the lead below the top two blocks."""
    key = process.PoissonProcess.of_element(element, weight, size, 0).key
    top = (math.frexp(math.nextafter(weight, 0))[1] + 126) // 4
    lead = (1 - process.uniform(key) - 2**-53) / 64

    def bound(block):
        own = 1 - process.uniform(process.mix(key + process.GOLDEN * (256 + block))) - 2**-53
        return lead + (own if block >= top - 1 and key % 64 != block else 0)

    return min(bound(block) / 2.0 ** (4 * block - 123) for block in (top, top - 1, top - 2))


def test_nothing_beyond_h_max_is_retained(each_backend):
    random, sketch, checked = np.random.default_rng(4), StreamingSketch(512), 0
    for turn in range(60):
        sketch.update(random.integers(2**62, size=200), random.exponential(size=200))
        if turn % 10 == 9:
            before = sketch.retained
            heavier = random.integers(2**62, size=5000), np.full(5000, 20 * 2 ** (turn // 10))
            sketch.merge(sketch_of(*heavier, size=512))
            assert sketch.retained < before
        if 2 * sketch.retained <= sketch.size:  # saving drains a larger number
            _, _, ids, weights = sketch._snapshot()
            assert len(ids) == sketch.retained
            for element, weight in zip(ids.tolist(), weights.tolist(), strict=True):
                assert lower_bound_on_first_point(element, weight, 512) <= sketch.h_max * (1 + 1e-9)
                checked += math.isfinite(sketch.h_max)
    assert checked > 20
    assert sketch.signature().max() == sketch.h_max


def test_a_small_bag_stays_small_even_once_read():
    sketch = sketch_of(range(5), None, size=4096)
    assert (sketch.retained, sketch.h_max) == (5, math.inf)
    assert sys.getsizeof(sketch) < 1000
    sketch.signature()
    assert len(sketch.to_bytes()) < 150
    assert StreamingSketch.from_bytes(sketch.to_bytes()).retained == 5


@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_threads_sharing_a_sketch_lose_nothing(repeats):
    shared = StreamingSketch(4096, repeats=repeats)

    def work(thread):
        for i in range(20_000):
            shared.add(i + 1000 * thread, 1 + thread)
            if i % 997 == 0:
                shared.update([i], [0.5])
                shared.merge(StreamingSketch(4096, repeats=repeats))
                shared.signature()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    together, shared = shared, StreamingSketch(4096, repeats=repeats)
    for thread in range(4):
        work(thread)
    assert together == shared


@pytest.mark.parametrize("repeats", ["max", "sum"])
@pytest.mark.parametrize("threads", [1, 3])
def test_signatures_by_key_equal_single_sketches(repeats, threads):
    random, n = np.random.default_rng(6), 250_000
    keys, weights = random.zipf(1.5, n) % 400 * 3, random.exponential(size=n).round(1)
    ids = random.integers(3000, size=n).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    found, rows = signatures_by_key(keys, ids, weights, size=32, repeats=repeats, threads=threads)
    assert sorted(map(int, found)) == sorted(set(keys.tolist()))
    for key, row in zip(found, rows, strict=True):
        own = keys == int(key)
        assert (
            sketch_of(ids[own], weights[own], size=32, repeats=repeats).signature() == row
        ).all()
