import copy
import inspect
import itertools
import math
import os
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import bmhstream
from bmhstream import IncompatibleError, ParameterError, StreamingSketch, WeightError, _core
from bmhstream.estimates import jaccard_interval
from bmhstream.params import MAX_WEIGHT


def sketch_of(bag, **options):
    sketch = StreamingSketch(**options)
    sketch.update(bag)
    return sketch


@pytest.mark.parametrize(("repeats", "weight"), [("max", 3), ("sum", 5)])
def test_a_repeated_element(repeats, weight):
    sketch = StreamingSketch(repeats=repeats)
    sketch.add("a", 2)
    sketch.add("a", 3)
    assert sketch.jaccard(sketch_of({"a": weight})) == 1
    merged = sketch_of({"a": 2}, repeats=repeats) | sketch_of({"a": 3}, repeats=repeats)
    assert merged == sketch


def test_add_takes_its_arguments_in_every_form():
    sketch = StreamingSketch(repeats="sum")
    sketch.add("a")
    sketch.add("a", weight=2)
    sketch.add(element="a")
    sketch.add(weight=np.float32(0.5), element=b"a")
    sketch.add(np.int64(7), Fraction(1, 2))
    assert sketch == sketch_of({"a": 4.5, "7": 0.5}, repeats="sum")
    for call in (sketch.add, lambda: sketch.add("a", 1, 2), lambda: sketch.add("a", wieght=2)):
        with pytest.raises(TypeError, match="argument"):
            call()
    assert str(inspect.signature(sketch.add)) == "(element, weight=1.0)"
    assert 'repeats="sum"' in sketch.add.__doc__


def test_a_sparse_bag_needs_no_dimension():
    a, b = (sketch_of({"x": 0.3, 2**62: weight}, size=4096) for weight in (1.7, 0.7))
    assert a.jaccard(b) == pytest.approx(0.5, abs=0.035)


@pytest.mark.parametrize("repeats", ["max", "sum"])
@pytest.mark.parametrize("weight", [-1, math.nan, math.inf, 3.5e38, -1e-300, 10**400], ids=str)
def test_a_bad_weight_changes_nothing(each_backend, weight, repeats):
    sketch = sketch_of({"a": 1}, repeats=repeats)
    with pytest.raises(ValueError, match="a weight must be from 0 to"):
        sketch.add("b", weight)
    for position in (0, 31, 2999):
        weights = [1.0] * 3000
        weights[position] = weight
        with pytest.raises(WeightError, match=f"at position {position}$"):
            sketch.update(range(3000), weights)
    assert sketch == sketch_of({"a": 1}, repeats=repeats)


@pytest.mark.parametrize("element", [1.0, True, None, np.float64(1), np.True_, ("a",)], ids=repr)
def test_add_refuses_what_is_not_text(element):
    with pytest.raises(TypeError, match="must be text or an integer"):
        StreamingSketch().add(element)


def test_a_total_beyond_float32_changes_nothing():
    sketch = sketch_of({"a": 3e38}, repeats="sum")
    before = sketch.copy()
    with pytest.raises(WeightError, match="total would pass"):
        sketch.add("a", 1e38)
    with pytest.raises(WeightError, match=r"total would pass.*position 1"):
        sketch.update({"b": 1, "a": 1e38})
    with pytest.raises(WeightError, match="total would pass"):
        sketch.merge(before)
    assert sketch == before


def test_a_buffered_weight_cannot_make_a_later_call_fail():
    sketch = sketch_of({"a": MAX_WEIGHT}, repeats="sum")
    sketch.add("a", 1)
    assert StreamingSketch.from_bytes(sketch.to_bytes()).jaccard(sketch_of({"a": MAX_WEIGHT})) == 1


def test_weights_under_the_smallest_count_only_once_they_add_up():
    tiny = [2.0**-128] * 4
    as_max, as_sum = StreamingSketch(), StreamingSketch(repeats="sum")
    for sketch in (as_max, as_sum):
        sketch.update(["a"] * 4, tiny)
    assert not as_max
    assert as_sum.jaccard(sketch_of({"a": 2.0**-126})) == 1


def test_an_interrupted_flush_neither_loses_nor_repeats():
    def interrupt_at(step):
        steps = itertools.count()

        def trace(frame, event, argument):
            frame.f_trace_opcodes = True
            if next(steps) == step:
                raise KeyboardInterrupt
            return trace

        return trace

    for step in itertools.count():
        sketch, signature, tracer = StreamingSketch(repeats="sum"), None, sys.gettrace()
        sketch.add("a", 2)
        try:
            sys.settrace(interrupt_at(step))
            signature = sketch.signature()
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
        sketch.add("a", 1)
        assert sketch == sketch_of({"a": 3}, repeats="sum")
        if signature is not None:
            break
    assert step > 3


def test_an_empty_sketch_is_like_nothing():
    empty, other = sketch_of({"a": 0}), sketch_of({"a": 1})
    assert empty.jaccard(empty) == empty.jaccard(other) == other.jaccard(empty) == 0
    assert empty.containment(other) == other.containment(empty) == empty.total_weight() == 0
    assert empty.bbit(1).jaccard(empty.bbit(1)) == other.bbit(1).jaccard(empty.bbit(1)) == 0
    assert np.isinf(empty.signature()).all()
    assert (bool(empty), bool(other), empty | other) == (False, True, other)


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [("size", 256, 8), ("seed", 0, 42), ("grid", "float32", "binary"), ("repeats", "max", "sum")],
)
def test_other_parameters_are_named(name, ours, theirs):
    sketch, other = sketch_of({"a": 1}), sketch_of({"a": 1, "b": 1}, **{name: theirs})
    message = rf"{name} differs \({ours!r} and {theirs!r}\)"
    with pytest.raises(IncompatibleError, match=message):
        sketch.merge(other)
    assert sketch == sketch_of({"a": 1}) != other
    if name == "repeats":
        assert 0.3 < sketch.jaccard(other) < 0.7
    else:
        with pytest.raises(IncompatibleError, match=message):
            sketch.jaccard(other)


@pytest.mark.parametrize(
    "options",
    [
        {"size": 0},
        {"size": 65_537},
        {"seed": -1},
        {"seed": 2**64},
        {"repeats": "add"},
        {"grid": "geometric"},
        {"grid": "geometric:0:0.1"},
        {"grid": "geometric:1:nan"},
    ],
    ids=str,
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ParameterError, match=next(iter(options))):
        StreamingSketch(**options)


@pytest.mark.parametrize("size", [256.0, True, "256"])
def test_size_is_an_integer(size):
    with pytest.raises(TypeError, match="size must be an integer"):
        StreamingSketch(size)


def test_the_largest_size_and_seed_work():
    assert sketch_of({"a": 3}, size=65_536, seed=2**64 - 1).total_weight() == pytest.approx(3, 0.02)


def test_copies_and_signatures_are_the_callers_own():
    sketch = sketch_of({"a": 1})
    sketch.signature()[:] = 0
    for duplicate in (sketch.copy(), copy.copy(sketch), copy.deepcopy(sketch), sketch | sketch):
        assert duplicate == sketch
        duplicate.add("b", 5)
    assert sketch == sketch_of({"a": 1})
    assert repr(sketch) == "StreamingSketch(size=256, seed=0, repeats='max', grid='float32')"


@pytest.mark.parametrize(("matches", "size"), [(0, 1), (1, 1), (1, 4), (0, 90), (37, 90), (90, 90)])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999999])
def test_the_interval_leaves_each_tail_its_share(matches, size, confidence):
    def probability(counts, p):
        return sum(math.comb(size, k) * p**k * (1 - p) ** (size - k) for k in counts)

    low, high = jaccard_interval(matches, size, confidence)
    tail = pytest.approx((1 - confidence) / 2, rel=1e-7)
    assert probability(range(matches, size + 1), low) == tail if matches else low == 0
    assert probability(range(matches + 1), high) == tail if matches < size else high == 1


def test_the_interval_at_the_largest_size_is_the_normal_one():
    margin = 1.959964 * 0.5 / 256
    assert jaccard_interval(32_768, 65_536) == pytest.approx((0.5 - margin, 0.5 + margin), abs=1e-5)
    with pytest.raises(ParameterError, match="confidence"):
        StreamingSketch().jaccard_interval(StreamingSketch(), 95)


@pytest.mark.parametrize("name", [*_core.available_backends(), "mmx"])
def test_the_environment_forces_a_back_end(name):
    command = [sys.executable, "-c", "import bmhstream; print(bmhstream.backend())"]
    env = os.environ | {"BMHSTREAM_BACKEND": name}
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    if name == "mmx":
        assert "BMHSTREAM_BACKEND is 'mmx', but this machine offers" in run.stderr
    else:
        assert run.stdout == f"{name}\n"


def test_every_public_name_loads():
    assert all(getattr(bmhstream, name) for name in bmhstream.__all__)
