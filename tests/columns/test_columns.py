"""An element is its text, and every container gives the same ids, weights and keys."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import xxhash

from bmhstream import InputError, StreamingSketch, WeightError, signatures_by_key
from bmhstream.columns import element_id, element_ids, key_codes, weight_values

INTEGERS = [0, 1, -1, 42, 2**63 - 1, 2**63, 2**64 - 1, -(2**63), 10**19]
NOT_INTEGERS = [
    "",
    "-",
    "-0",
    "00",
    "042",
    "+1",
    " 1",
    "1 ",
    "42.0",
    "1e5",
    "-01",
    "1_0",
    "٤",
    "9x",
]
NOT_INTEGERS += [str(2**64), str(-(2**63) - 1), "9" * 20, "-" + "9" * 19, "1" * 21, "1" * 19 + "!"]


@pytest.mark.parametrize("longest", [7, 16, 31, 200])
def test_text_ids_are_xxh64(each_backend, longest):
    random = np.random.default_rng(longest)
    texts = [b"t" + random.bytes(length) for length in random.integers(longest, size=1500)]
    texts[::17] = [NOT_INTEGERS[i % len(NOT_INTEGERS)].encode() for i in range(len(texts[::17]))]
    expected = list(map(xxhash.xxh64_intdigest, texts))
    for column in (texts, pa.array(texts), pa.array(texts, pa.large_binary())):
        assert element_ids(column).tolist() == expected


def test_an_integer_and_its_text_are_its_64_bits(each_backend):
    expected = [number % 2**64 for number in INTEGERS * 20]
    texts = list(map(str, INTEGERS * 20))
    for column in (INTEGERS * 20, texts, [text.encode() for text in texts], pa.array(texts)):
        assert element_ids(column).tolist() == expected
    assert element_id(np.int32(42)) == element_id(bytearray(b"42")) == 42
    assert element_id(2**64) == xxhash.xxh64_intdigest(str(2**64).encode())
    assert element_id("café") == element_id("café".encode())


def containers(values):
    arrow = pa.array(values)
    yield from (values, tuple(values), iter(values), np.array(values), np.array(values, object))
    yield from (np.repeat(values, 2)[::2], pd.Series(values), pd.Index(values), pd.array(values))
    yield from (pd.Series(values, dtype="category"), arrow, arrow.dictionary_encode())
    yield pa.array(values[-1:] + values)[1:]
    yield pa.chunked_array([values[:1], [], values[1:]], arrow.type)
    yield pa.chunked_array([arrow[:2].dictionary_encode(), arrow[2:].dictionary_encode()])
    yield pc.run_end_encode(pa.array(values[-1:] + values))[1:]
    yield pa.chunked_array([pc.run_end_encode(arrow[:1]), pc.run_end_encode(arrow[1:])])
    yield pa.DictionaryArray.from_arrays(range(1, len(values) + 1), pa.array([None, *values]))
    yield from (pl.Series(values), pl.Series(values, dtype=pl.Object))
    yield pl.concat([pl.Series(values[:1]), pl.Series(values[1:])], rechunk=False)
    if isinstance(values[0], str):
        views = arrow.cast(pa.string_view())
        yield from (views, arrow.cast(pa.large_string()), pl.Series(values, dtype=pl.Categorical))
        yield pa.DictionaryArray.from_arrays(range(len(values)), views)
        yield pa.RunEndEncodedArray.from_arrays(range(1, len(values) + 1), views)
        yield pl.Series(values, dtype=pl.Enum(["unused", *set(values)]))
    else:
        yield from (np.array(values, ">f4"), np.array(values, np.int8), arrow.cast(pa.float64()))
        yield from (arrow.cast(pa.decimal128(30, 0)), pl.Series(values, dtype=pl.Int128))


@pytest.mark.parametrize("values", [[3, 1, 3, 100], [3, -1, 3], ["a", "7", "a", "café"]], ids=str)
def test_every_container_gives_the_same_elements_and_keys(values):
    for container in containers(values):
        assert element_ids(container).tolist() == list(map(element_id, values)), container
    for container in containers(values):
        distinct, codes = key_codes(container)
        assert [distinct[code] for code in codes] == list(map(str, values)), container
        assert len(distinct) == len(set(values))


def test_every_container_gives_the_same_weights():
    for container in containers([3, 0, 3, 100]):
        assert weight_values(container, 4).tolist() == [3, 0, 3, 100], container
    odd = [Decimal("0.1"), Fraction(1, 4), np.float32(0.5), np.uint8(3), 2**100]
    assert weight_values(odd, 5).tolist() == [0.1, 0.25, 0.5, 3, 2.0**100]
    assert weight_values(pa.array([Decimal("0.1"), Decimal("19.99")]), 2).tolist() == [0.1, 19.99]


@pytest.mark.parametrize(
    "column",
    [
        [1, 2.0],
        [1, True],
        ["a", None],
        [1, (2,)],
        np.array([1, 2.5]),
        np.array([1, np.nan]),
        np.array([1, 2.0**53]),
        np.array([1, 2.0**24], np.float32),
        np.ma.array([1, 2], mask=[False, True]),
        pd.Series([1, None]),
        pd.Series(["a", None]),
        pd.array([1, None]),
        pa.array(["a", None]),
        pa.array([1.0, 0.5]),
        pa.array(["a", None]).dictionary_encode(),
        pa.DictionaryArray.from_arrays([1, 0], [None, "a"]),
        pa.chunked_array(
            [pa.array([1.0]).dictionary_encode(), pa.array([0.5]).dictionary_encode()]
        ),
        pc.run_end_encode(pa.array(["a", None])),
        pl.Series(["a", None]),
    ],
    ids=lambda value: " ".join(str(value).split()),
)
def test_what_is_not_text_is_refused_with_its_position(column):
    sketch = StreamingSketch()
    with pytest.raises(TypeError, match=r"must be text or an integer.* at position 1"):
        sketch.update(column)
    assert not sketch
    with pytest.raises(TypeError, match="a key must be text or an integer"):
        key_codes(column)


@pytest.mark.parametrize(
    "column",
    [np.array([True]), pa.array([True]), np.array(["2020-01-01"], "M8[ns]")],
    ids=lambda value: " ".join(str(value).split()),
)
def test_columns_of_other_types_are_refused(column):
    with pytest.raises(TypeError, match="must be text or an integer"):
        element_ids(column)


def test_misshapen_arguments_are_explained():
    sketch = StreamingSketch()
    with pytest.raises(TypeError, match="not a single str"):
        sketch.update("apple")
    with pytest.raises(TypeError, match="one dimension"):
        sketch.update(np.ones((2, 2), int))
    with pytest.raises(TypeError, match="mapping holds its own weights"):
        sketch.update({"a": 1}, [2])
    with pytest.raises(TypeError, match="must be a number, but is '2' at position 0"):
        sketch.update(["a"], ["2"])
    with pytest.raises(WeightError, match="2 elements but 1 weights"):
        sketch.update(["a", "b"], [1])
    with pytest.raises(WeightError, match="missing at position 1"):
        sketch.update(["a", "b"], pa.array([1, None]))
    with pytest.raises(InputError, match="not valid Unicode"):
        sketch.add("\ud800")
    with pytest.raises(ValueError, match="1 keys but 2 elements"):
        signatures_by_key(["k"], ["a", "b"])
    assert not sketch


@pytest.mark.parametrize(("key", "cause"), [("", "empty"), ("é" * 2049, "4098 bytes")])
def test_bad_keys_are_explained(key, cause):
    with pytest.raises(InputError, match=cause):
        key_codes(pa.array(["fine", key]))


def test_no_events_make_no_keys():
    keys, rows = signatures_by_key([], [])
    assert (keys, rows.shape) == ([], (0, 256))


def test_categoricals_with_small_codes_join_into_more_keys_than_those_can_number():
    halves = [[f"{half}{i}" for i in range(100)] for half in "ab"]
    column = pa.chunked_array([pa.array(pd.Categorical(half)) for half in halves])
    assert column.type.index_type == pa.int8()
    keys, codes = key_codes(column)
    assert (keys, codes.tolist()) == (halves[0] + halves[1], list(range(200)))


@pytest.mark.parametrize("weights", [{10: 0.5, 20: 0.25}, {0.5, 0.25}], ids=["mapping", "set"])
def test_weights_without_an_order_are_refused(weights):
    with pytest.raises(TypeError, match="in the order of the elements"):
        StreamingSketch().update([10, 20], weights)
    with pytest.raises(TypeError, match="in the order of the elements"):
        signatures_by_key(["k", "k"], [10, 20], weights)


def test_a_mapping_keeps_its_weights_beside_keys():
    rows = signatures_by_key(["k", "k"], {"a": 5, "b": 1})[1]
    assert np.array_equal(rows, signatures_by_key(["k", "k"], ["a", "b"], [5, 1])[1])


def test_a_table_is_no_column():
    counts = {"item": ["a"], "count": [2]}
    for table in (pl.DataFrame(counts), pd.DataFrame(counts), pa.table(counts)):
        with pytest.raises(TypeError, match="one dimension, not 2; pass one column"):
            StreamingSketch().update(table)
