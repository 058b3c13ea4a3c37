"""What a task does with its Arrow batches, which needs no Java."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from bmhstream import FormatError, IncompatibleError, InputError, StreamingSketch, WeightError
from bmhstream.params import Params
from tests.connectors.spark.support import (
    MARKS,
    connector,
    events,
    one_machine,
    sketch_of,
    sketch_table,
)

pytestmark = MARKS
partials, frames = connector(".partials"), connector(".frames")

NAMES = {"key": "who", "element": "what", "weight": "amount"}


def read(params=None, **columns):
    filled = {"key": ["ann", "bob", "cy"], "element": ["a"] * 3, "weight": [1.0] * 3} | columns
    return frames.read_events(pa.record_batch(filled), params or Params(), NAMES)


def shuffled(parts, rows_per_batch):
    """Stands for Spark's sort between the two sides."""
    rows = pa.Table.from_batches(partials.shuffle_batches(parts)).sort_by("key")
    sketches = {}
    for part in partials.merge_sorted(rows.to_batches(rows_per_batch)):
        for key, snapshot in zip(part.keys.to_pylist(), part.snapshots(), strict=True):
            assert key not in sketches
            sketches[key] = StreamingSketch._restore(snapshot)
    return sketches


@pytest.mark.parametrize("repeats", ["max", "sum"])
@pytest.mark.parametrize(("size", "grid"), [(1, "float32"), (16, "binary"), (256, "float32")])
@pytest.mark.parametrize("gathered", [1, 5000, 100_000])
def test_spilling_at_any_point_changes_nothing(monkeypatch, repeats, size, grid, gathered):
    monkeypatch.setattr(partials, "BUFFER_BYTES", gathered)
    table, params = events(6000), Params(size, 3, repeats, grid)
    parts = (frames.read_events(batch, params, NAMES) for batch in table.to_batches(97))
    sketches = shuffled(partials.combine_stream(parts, in_key_order=False), 13)
    assert sketches == one_machine(table, **params._asdict())


@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_sketches_in_every_state_merge_as_they_would_one_by_one(repeats):
    rng = np.random.default_rng(5)
    items, expected = [], {}
    for _ in range(300):
        sketch, key = StreamingSketch(16, repeats=repeats), f"k{rng.integers(100)}"
        for count in rng.choice([0, 3, 40], 2):
            sketch.signature()  # so that some have both a signature and retained elements
            sketch.update(rng.integers(0, 60, count), rng.exponential(1, count))
        items.append((key, sketch))
        expected[key] = expected.get(key, sketch_of([], size=16, repeats=repeats)) | sketch
    batches = sketch_table(items).to_batches(40)
    parts = (frames.read_sketches(batch, only_to_compare=False) for batch in batches)
    assert shuffled(partials.combine_stream(parts, in_key_order=False), 7) == expected


@pytest.mark.parametrize(("repeats", "keys"), [("sum", 10**9), ("max", 10**9), ("max", 1)])
def test_memory_does_not_grow_with_the_partition(monkeypatch, repeats, keys):
    monkeypatch.setattr(partials, "BUFFER_BYTES", 2**18)

    def peak(batches):
        numbers = (np.arange(2000) + 2000 * batch for batch in range(batches))
        parts = (
            read(Params(repeats=repeats), key=some % keys, element=some, weight=some)
            for some in numbers
        )
        tracemalloc.start()
        most_in_arrow = max(
            pa.total_allocated_bytes() for _ in partials.combine_stream(parts, in_key_order=False)
        )
        most = tracemalloc.get_traced_memory()[1] + most_in_arrow
        tracemalloc.stop()
        return most

    peak(1)  # imports
    assert peak(400) < 1.2 * peak(40)


@pytest.mark.parametrize(
    "keys",
    [
        pa.array([7, -2, 0], pa.int8()),
        pa.array([7.0, -2.0, -0.0]),
        pa.array([Decimal(7), Decimal(-2), Decimal(0)], pa.decimal128(38, 0)),
        pa.array([b"7", b"-2", b"0"]),
        pa.array(["7", "-2", "0"], pa.large_string()),
    ],
    ids=lambda keys: str(keys.type),
)
def test_a_key_or_element_is_its_text_in_every_type(keys):
    part = read(key=keys, element=keys)
    assert part.keys == pa.array(["7", "-2", "0"])
    assert part.bags.ids.tolist() == [7, 2**64 - 2, 0]


NOT_UTF8 = pa.array([b"a", b"\xff", b"c"]).view(pa.string())
UNDER_BOB = ", under the key 'bob': "


@pytest.mark.parametrize(
    ("columns", "error", "message"),
    [
        ({"key": ["a", None, "c"]}, TypeError, r"'who': a key must be .* None \(NoneType\)$"),
        ({"key": [1.0, None, 2.0]}, TypeError, "'who': a key must be .* None"),
        ({"key": [1.0, 1.5, 2.0]}, TypeError, "'who': a key must be .* 1.5"),
        ({"key": ["a", "", "c"]}, InputError, "'who': a key must not be empty"),
        ({"key": ["a", "é" * 2049, "c"]}, InputError, "'who': .* 4098 bytes; the limit is 4096"),
        ({"key": NOT_UTF8}, InputError, "'who': .* not valid Unicode"),
        ({"element": ["a", None, None]}, TypeError, f"'what'{UNDER_BOB}an element must .* None"),
        ({"element": [1, 0.5, 2]}, TypeError, f"'what'{UNDER_BOB}an element must .* 0.5"),
        ({"weight": [1, None, 1]}, WeightError, f"'amount'{UNDER_BOB}a weight .* is missing$"),
        ({"weight": [1, -1, None]}, WeightError, f"'amount'{UNDER_BOB}a weight .* is -1.0$"),
        ({"weight": [1, np.nan, 1]}, WeightError, f"'amount'{UNDER_BOB}a weight .* is nan$"),
        ({"weight": [1, 1e39, 1]}, WeightError, rf"'amount'{UNDER_BOB}a weight .* is 1e\+39$"),
    ],
)
def test_a_refusal_names_the_column_the_key_and_the_value(columns, error, message):
    with pytest.raises(error, match=f"^in the column {message}"):
        read(**columns)


@pytest.mark.parametrize(("bad", "cause"), [(None, "the sketch is null"), (b"text", "these bytes")])
def test_a_bad_sketch_is_named_by_its_key(bad, cause):
    batch = pa.record_batch({"key": ["ann", "bob"], "sketch": [sketch_of([]).to_bytes(), bad]})
    with pytest.raises(FormatError, match=f"'sketch'{UNDER_BOB}{cause}"):
        frames.read_sketches(batch, only_to_compare=False)


@pytest.mark.parametrize(
    "other", [{"size": 8}, {"seed": 2**64 - 1}, {"repeats": "sum"}, {"grid": "binary"}]
)
def test_each_parameter_that_differs_is_named_with_both_values(other):
    ((name, value),) = other.items()
    (batch,) = sketch_table([("a", sketch_of([])), ("b", sketch_of([], **other))]).to_batches()
    with pytest.raises(IncompatibleError, match=f"differ in {name} ") as caught:
        frames.read_sketches(batch, only_to_compare=False)
    assert repr(value) in str(caught.value)
    assert repr(getattr(Params(), name)) in str(caught.value)


def test_totals_that_are_too_large_or_too_many_are_named_by_their_key(monkeypatch):
    part = read(Params(repeats="sum"), weight=[1, 3e38, 1])
    with pytest.raises(WeightError, match="under the key 'bob', an element's total would pass"):
        partials.combine([part, part])
    monkeypatch.setattr(partials, "_MAX_ENTRIES", 3)
    with pytest.raises(InputError, match="the totals of the key 'bob' pass the 2 GiB"):
        partials.combine([part, read(Params(repeats="sum"), key=["bob"] * 3, element=[1, 2, 3])])
