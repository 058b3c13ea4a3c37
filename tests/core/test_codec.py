import json
import math
import pickle
from pathlib import Path

import msgpack
import numpy as np
import pytest
import xxhash

from bmhstream import BBitSignature, FormatError, IncompatibleError, StreamingSketch, codec
from tools.paper.process import mix

FROZEN = Path(__file__).parents[1] / "data" / "format1"
VECTORS = json.loads((FROZEN / "vectors.json").read_text())


def sketch_of(count, **options):
    """The events of the frozen sketches."""
    sketch = StreamingSketch(**{"size": 64, "seed": 7} | options)
    for i in range(count):
        sketch.add(f"element {i % 700}", 0.1 * (i % 23))
    return sketch


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])
def test_frozen_vectors(each_backend, vector):
    sketch = StreamingSketch(**vector["parameters"])
    for element, weight in vector["events"]:
        sketch.add(element, weight)
    signature = sketch.signature()
    assert [value.hex() for value in signature[:4]] == vector["first_components"]
    assert xxhash.xxh64_hexdigest(signature.astype("<f8").tobytes()) == vector["xxh64"]


@pytest.mark.parametrize(
    ("name", "count", "repeats"),
    [("small", 6, "max"), ("large", 1000, "max"), ("sum", 1000, "sum")],
)
def test_frozen_sketches_open_compare_and_merge(name, count, repeats):
    old = StreamingSketch.from_bytes((FROZEN / f"{name}.sketch").read_bytes())
    new, more = sketch_of(count, repeats=repeats), sketch_of(1500, repeats=repeats)
    assert old == new
    assert old | more == new | more


def test_a_frozen_pickle_and_bbit_signature_open():
    assert pickle.loads((FROZEN / "small.pickle").read_bytes()) == sketch_of(6)
    assert BBitSignature.from_bytes((FROZEN / "large.bbit").read_bytes()) == sketch_of(1000).bbit(5)


def test_retained_processes_are_saved_beside_the_signature():
    sketch = sketch_of(1000)
    sketch.signature()
    sketch.update({"new": 1000, "newer": 2000})
    loaded = StreamingSketch.from_bytes(sketch.to_bytes())
    assert (loaded.retained, loaded.h_max) == (2, sketch.h_max)
    assert loaded == sketch


@pytest.mark.parametrize(
    "saved", [sketch_of(6), sketch_of(1000, size=8), sketch_of(6).bbit(3)], ids=repr
)
def test_every_cut_and_flipped_bit_is_noticed(saved):
    data = saved.to_bytes()
    damaged = [data[:length] for length in range(len(data))] + [data + b"\0"]
    for bit in range(8 * len(data)):
        damaged.append(bytearray(data))
        damaged[-1][bit // 8] ^= 1 << bit % 8
    for each in damaged:
        with pytest.raises(FormatError, match=r"cut off|damaged|not a bmhstream|has format"):
            type(saved).from_bytes(each)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        (0, 0, "size must be"),
        (0, 5, "size is 5, but it has 4 components"),
        (2, [], "malformed"),
        (4, np.array([1, 2, 3, math.inf]).tobytes(), "components"),
        (4, np.array([1, 2, 3, math.nan]).tobytes(), "components"),
        (4, np.array([1, 2, 3, -1.0]).tobytes(), "components"),
        (5, bytes(16), "2 ids but 1 weights"),
        (5, bytes(7), "malformed"),
        (6, np.array([math.nan]).tobytes(), "a weight must be"),
    ],
)
def test_nonsense_under_a_good_checksum_never_reaches_c(field, value, cause):
    fields = [4, 0, "max", "float32", np.ones(4).tobytes(), bytes(8), np.ones(1).tobytes()]
    assert StreamingSketch.from_bytes(codec.seal("bmhstream.sketch", fields))
    fields[field] = value
    with pytest.raises(FormatError, match=cause):
        StreamingSketch.from_bytes(codec.seal("bmhstream.sketch", fields))


def test_newer_and_foreign_bytes_are_named():
    with pytest.raises(FormatError, match=r"has format 2.*upgrade"):
        StreamingSketch.from_bytes(msgpack.packb(["bmhstream.sketch", 2, "anything"]))
    with pytest.raises(FormatError, match=r"not a bmhstream\.sketch"):
        StreamingSketch.from_bytes(sketch_of(6).bbit(1).to_bytes())
    with pytest.raises(TypeError, match="expected bytes"):
        StreamingSketch.from_bytes("text")


@pytest.mark.parametrize("bits", range(1, 65))
def test_bbit_signatures_pack_the_low_bits_of_each_components_hash(bits):
    a, b = sketch_of(300, size=37), sketch_of(500, size=37)
    ours, theirs = ([mix(w) % 2**bits for w in s.signature().view("u8").tolist()] for s in (a, b))
    packed = sum(value << bits * i for i, value in enumerate(ours))
    body = msgpack.unpackb(msgpack.unpackb(a.bbit(bits).to_bytes())[2])
    assert body[-1] == packed.to_bytes(math.ceil(37 * bits / 8), "little")
    share, chance = sum(x == y for x, y in zip(ours, theirs, strict=True)) / 37, 2.0**-bits
    loaded = pickle.loads(pickle.dumps(a.bbit(bits)))
    assert loaded.jaccard(b.bbit(bits)) == pytest.approx((share - chance) / (1 - chance))


def test_bbit_signatures_must_match():
    with pytest.raises(IncompatibleError, match=r"bits differs \(1 and 2\)"):
        sketch_of(6).bbit(1).jaccard(sketch_of(6).bbit(2))
    with pytest.raises(IncompatibleError, match="seed differs"):
        sketch_of(6).bbit(1).jaccard(sketch_of(6, seed=1).bbit(1))
    with pytest.raises(ValueError, match="bits must be from 1 to 64"):
        sketch_of(6).bbit(65)
