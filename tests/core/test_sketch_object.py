"""A sketch as a Python object: calls between two sketches, subclasses, and threads."""

import gc
import pickle
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bmhstream import StreamingSketch, WeightError, codec
from tests.core.test_sketch import sketch_of
from tests.core.threads import updating_in_a_thread


class Named(StreamingSketch):
    def __init__(self, name):
        super().__init__(size=16, repeats="sum")
        self.name = name


@pytest.mark.parametrize("size", [1, 7, 8, 37, 256, 4096])
@pytest.mark.parametrize("count", [1, 100, 600, 3000])
def test_jaccard_and_merge_agree_with_numpy_on_the_signatures(each_backend, size, count):
    def of_range(start):
        sketch = StreamingSketch(size)
        for element in range(start, start + count):
            sketch.add(element, 1 + element % 7)
        return sketch

    x, y = of_range(0).signature(), of_range(count // 3).signature()
    # New sketches each time, whose events are still buffered or retained.
    assert of_range(0).jaccard(of_range(count // 3)) == np.count_nonzero(x == y) / size
    merged, other = of_range(0), of_range(count // 3)
    merged.merge(other)
    assert np.array_equal(merged.signature(), np.minimum(x, y))
    assert np.array_equal(other.signature(), y)


@pytest.mark.parametrize(("repeats", "weight"), [("max", 3), ("sum", 6)])
def test_a_sketch_compares_and_merges_with_itself(repeats, weight):
    sketch = StreamingSketch(repeats=repeats)
    sketch.add("a", 3)
    sketch.merge(sketch)
    assert sketch.jaccard(sketch) == 1
    assert sketch == sketch_of({"a": weight}, repeats=repeats)


@pytest.mark.parametrize("method", ["merge", "jaccard", "jaccard_interval", "containment"])
def test_the_other_must_be_a_sketch(method):
    sketch = sketch_of({"a": 1})
    with pytest.raises(TypeError, match="expected a StreamingSketch, not BBitSignature"):
        getattr(sketch, method)(sketch.bbit(8))


def test_a_refused_merge_names_the_entry():
    sketch = sketch_of({"a": 1, "b": 3e38}, repeats="sum")
    with pytest.raises(WeightError, match=r"total would pass.*position 1$"):
        sketch.merge(sketch)


def test_a_subclass_keeps_its_type_and_is_collected():
    sketch = Named("ann")
    sketch.add("a", 2)
    for made in (
        sketch.copy(),
        Named.from_bytes(sketch.to_bytes()),
        pickle.loads(pickle.dumps(sketch)),
    ):
        assert type(made) is Named
        assert made == sketch_of({"a": 2}, size=16, repeats="sum")
    sketch.name, reference = sketch, weakref.ref(sketch)
    del sketch
    gc.collect()
    assert reference() is None


def test_a_sketch_that_was_never_initialized_raises():
    blank, sketch = StreamingSketch.__new__(StreamingSketch), sketch_of({"a": 1})
    calls = [blank.signature, blank.to_bytes, blank.copy, lambda: blank.h_max, lambda: bool(blank)]
    for call in *calls, lambda: blank.update(["a"]), lambda: sketch.merge(blank):
        with pytest.raises(AttributeError):
            call()


def test_initializing_again_gives_an_empty_sketch():
    sketch = sketch_of({"a": 1})
    sketch.add("b")
    sketch.__init__(size=8)
    assert sketch == StreamingSketch(size=8)


def test_arrays_of_the_wrong_length_never_reach_the_core():
    sketch, ids = StreamingSketch(8), np.arange(3, dtype=np.uint64)
    for call in (
        lambda: sketch._core_update(ids, np.ones(2)),
        lambda: sketch._core_update(ids, np.ones(3), np.ones(7)),
        lambda: sketch._write_signature(np.empty(7)),
        lambda: sketch._count_matches(StreamingSketch(9)),
        lambda: sketch._core_merge(sketch_of(range(2000), size=9)),
    ):
        with pytest.raises(ValueError, match="lengths do not fit"):
            call()
    assert not sketch


def test_a_large_update_lets_other_threads_run_and_add():
    sketch = StreamingSketch()
    with updating_in_a_thread(sketch):
        sketch.add("a", 1e6)
    assert sketch == sketch_of({"a": 1e6} | dict.fromkeys(range(100_000), 1))


def test_threads_may_merge_two_sketches_into_each_other():
    def merge_often(into, other):
        for _ in range(300):
            into.merge(other)
            into.jaccard(other)

    a, b = sketch_of(range(3000), size=4096), sketch_of(range(2000, 5000), size=4096)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(merge_often, (a, b), (b, a)))
    assert a == b == sketch_of(range(5000), size=4096)


def test_the_byte_order_is_converted_both_ways(monkeypatch):
    sketch = sketch_of(range(2000), size=8)
    sketch.add("new", 1e6)
    data, columns = sketch.to_bytes(), sketch._core_save()
    swapped = tuple(np.frombuffer(column, "<u8").astype(">u8").tobytes() for column in columns)
    monkeypatch.setattr(sys, "byteorder", "big")
    assert codec.encode_columns(sketch._params, swapped) == data
    assert codec._swap_if_big_endian(columns) == swapped
