"""Feed seeded mutations to everything that decodes stored bytes.

    python -m tools.fuzz                  # a short run
    python -m tools.fuzz --rounds 200000  # a long one

Most mutations get a fresh checksum, so that they reach the decoders and the C core behind them.
Each must be refused with an error of our own or be usable. Run it under the sanitizers.
"""

import argparse
import random
import shutil
import struct
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
from xxhash import xxh3_64_digest

from bmhstream import BmhstreamError, FormatError, SketchStore, StreamingSketch
from bmhstream._core import Integers, read_values
from bmhstream._core.query import QueryBag
from bmhstream.store.database.values import PackedBytes
from bmhstream.store.tables.transaction import Transaction
from tools.sample_store import SIZE, build_sample, build_windowed_sample

FLOATS = [
    0.0,
    -0.0,
    -1.0,
    5e-324,
    1e-300,
    2.0**-126,
    3.4e38,
    1e39,
    1e308,
    float("inf"),
    float("nan"),
]
VALUES = [None, True, -1, 0, 1, 2**16, 2**32, 2**64 - 1, 0.5, "", "sum", "binary", b"", [], {}]
OUR_TABLES = ["bmhstream", "names", "records", "signatures", "totals"]
OUR_TABLES += ["recent_slots", "recent_records", "window_parts", "window_steps"]

Trial = Callable[[random.Random], None]


def mutate_bytes(chance: random.Random, data: bytes) -> bytes:
    mutant = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 6])):
        at = chance.randrange(min(len(mutant), chance.choice([24, 10**9])) + 1)
        word = max(len(mutant) - 8 * chance.randint(1, len(mutant) // 8 + 1), 0)
        match chance.randrange(7):
            case 0 | 1 if at < len(mutant):
                mutant[at] ^= 1 << chance.randrange(8)
            case 2:
                del mutant[at : at + chance.choice([1, 8, 16, 10**9])]
            case 3:
                mutant[at:at] = chance.randbytes(chance.choice([1, 8, 16]))
            case 4:
                mutant += mutant[-16:] * chance.choice([1, 300])
            case _:
                mutant[word : word + 8] = struct.pack("<d", chance.choice(FLOATS))
    return bytes(mutant)


def mutate_pages(chance: random.Random, file: memoryview, page_bytes: int) -> memoryview:
    """Damage some pages' headers and the offsets or headers of their nodes, or cut pages off."""
    pages = len(file) // page_bytes
    pages -= chance.randrange(pages) if chance.random() < 0.1 else 0
    mutant = bytearray(file[: pages * page_bytes])
    for _ in range(chance.randint(1, 3)):
        page = chance.randrange(pages) * page_bytes
        (first_node,) = struct.unpack_from("=H", mutant, page + 16)
        within = chance.choice([chance.randrange(24), first_node + chance.randrange(24)])
        mutant[page + within % page_bytes] = chance.choice([0, 1, 15, 16, 255])
    return memoryview(mutant)


def mutate_value(chance: random.Random, value: Any) -> Any:
    """Change one part of a decoded msgpack value."""
    if value and isinstance(value, list | dict) and chance.random() < 0.95:
        place = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
        mutant = value.copy()
        mutant[place] = mutate_value(chance, value[place])
        if chance.random() < 0.05:
            del mutant[place]
        return mutant
    if isinstance(value, bytes) and chance.random() < 0.9:
        return mutate_bytes(chance, value)
    return chance.choice(VALUES)


def mutate_packed(chance: random.Random, packed: bytes) -> bytes:
    if chance.random() < 0.2:
        return mutate_bytes(chance, packed)
    value = msgpack.unpackb(packed, strict_map_key=False)
    return bytes(msgpack.packb(mutate_value(chance, value)))


def sketch_trial(samples: list[bytes]) -> Trial:
    def trial(chance: random.Random) -> None:
        data = chance.choice(samples)
        if chance.random() < 0.15:
            data = mutate_bytes(chance, data)
        else:
            kind, number, body, _ = msgpack.unpackb(data)
            body = mutate_packed(chance, body)
            data = msgpack.packb([kind, number, body, xxh3_64_digest(body)])
        sketch = StreamingSketch.from_bytes(data)
        sketch.update(range(40))
        try:
            saved = StreamingSketch.from_bytes(sketch.to_bytes())
        except BmhstreamError as error:
            raise AssertionError("an accepted sketch cannot be saved") from error
        # A forged sum sketch may have a signature that its totals contradict.
        if sketch.repeats == "max" and saved != sketch:
            raise AssertionError("an accepted sketch changes when it is saved")

    return trial


def record_trial(store: SketchStore) -> Trial:
    with store._read() as transaction:
        samples = [
            transaction.table("records").get(key) for key in first_keys(transaction)["records"]
        ]

    ids = np.arange(250, dtype=np.uint64)

    def empty_buckets(numbers: Integers) -> PackedBytes:
        return PackedBytes.even(b"", len(numbers))

    def trial(chance: random.Random) -> None:
        with store._read() as transaction:
            mutant = PackedBytes.of([mutate_bytes(chance, chance.choice(samples))])
            query = QueryBag(ids, np.ones(len(ids)), len(ids), transaction.params, False)
            query.score(np.array([0]), mutant, empty_buckets, 99, 0)
            records = transaction.decoded(mutant)
            assert len(records.keys) == 1
            records.inline.reduced("sum")
            transaction.signatures_of(records)

    return trial


def pages_trial(store: SketchStore) -> Trial:
    """Damage a copy of the data file, and have C walk a table's pages in it."""
    with store._read() as transaction:
        file, page_bytes = (
            memoryview((store.path / "data.mdb").read_bytes()),
            transaction.page_bytes,
        )
        tables = [
            (name, transaction.tree(name), keys, transaction.table(name).get_many(keys).data)
            for name, keys in first_keys(transaction).items()
            if keys and name not in ("bmhstream", "names")  # whose keys differ in length
        ]

    def trial(chance: random.Random) -> None:
        name, tree, keys, values = chance.choice(tables)
        source = mutate_pages(chance, file, page_bytes), page_bytes, tree.root, tree.depth
        found = read_values(source, name.encode(), b"".join(keys), len(keys[0]))
        if isinstance(found, tuple):
            raise FormatError(found[1])
        if found != values:
            raise AssertionError("damaged pages give a wrong value")

    return trial


def first_keys(transaction: Transaction) -> dict[str, list[bytes]]:
    return {name: list(transaction.table(name).verified_keys()) for name in OUR_TABLES}


def store_trial(original: Path, victim: Path) -> Trial:
    """Replace one value of one table, and use the store in every way."""

    def damage(transaction: Transaction, chance: random.Random) -> None:
        name, keys = chance.choice([item for item in first_keys(transaction).items() if item[1]])
        table, key = transaction.table(name), chance.choice(keys[:8])
        mutate = mutate_packed if name in ("bmhstream", "names") else mutate_bytes
        table.put(key, mutate(chance, table.get(key)))

    def add(store: SketchStore) -> None:
        with store.batch() as batch:
            times = store.window and 86_400 * 20_004
            batch.update(["large", "merged", "empty", "new"] * 50, range(200), times=times)

    def score_bags(store: SketchStore) -> None:
        if store.repeats == "sum":
            store.similar(dict.fromkeys(range(50), 1), refine=True)
            store.similar({1: 1}, by="containment")
            store.neighbors(2)

    def trial(chance: random.Random) -> None:
        shutil.copytree(original, victim, dirs_exist_ok=True)
        with SketchStore(victim) as store:
            store._write(lambda transaction: damage(transaction, chance))
        uses: list[Callable[[SketchStore], object]] = [
            SketchStore.check,
            SketchStore.info,
            lambda store: store.similar("large", threshold=0.8),
            score_bags,
            lambda store: store.export(victim.with_suffix(".export")),
            lambda store: store.merge(original),
            add,
            SketchStore.clear,
        ]
        refusals = []
        with SketchStore(victim) as store:
            for use in uses:
                try:
                    use(store)
                except BmhstreamError as error:
                    refusals.append(error)
        if refusals:
            raise refusals[0]

    return trial


def export_trial(store: SketchStore, folder: Path) -> Trial:
    file = folder / "mutant.export"
    store.export(file, ["merged", "large", "empty"])
    with file.open("rb") as opened:
        mark, *values, end, _ = map(msgpack.packb, msgpack.Unpacker(opened))

    def trial(chance: random.Random) -> None:
        mutants, at = list(values), chance.randrange(len(values))
        mutants[at] = mutate_packed(chance, values[at])
        body = b"".join([mark, *mutants])
        file.write_bytes(body + end + msgpack.packb(xxh3_64_digest(body)))
        with SketchStore(
            folder / "target", size=SIZE, seed=store.seed, repeats=store.repeats
        ) as to:
            to.merge(file, again=True)
            try:
                to.check()
            except BmhstreamError as error:
                raise AssertionError("an accepted export damaged the store") from error

    return trial


def fuzz(folder: Path, repeats: str, rounds: int, seed: int) -> Counter[tuple[str, str]]:
    build_sample(folder / "sample", repeats)
    build_windowed_sample(folder / "windowed", repeats)
    outcomes: Counter[tuple[str, str]] = Counter()
    with SketchStore(folder / "sample", readonly=True) as store:
        sketches = [store[key].to_bytes() for key in ("merged", "large", "empty")]
        trials = {
            "sketch": (sketch_trial(sketches), rounds),
            "record": (record_trial(store), rounds),
            "pages": (pages_trial(store), rounds // 4),
            "export": (export_trial(store, folder), rounds // 50),
            "store": (store_trial(folder / "sample", folder / "victim"), rounds // 50),
            "window": (store_trial(folder / "windowed", folder / "other"), rounds // 100),
        }
        for name, (trial, count) in trials.items():
            for number in range(count):
                label = f"{name} {repeats} {seed} {number}"
                try:
                    trial(random.Random(label))
                    outcomes[name, "accepted"] += 1
                except BmhstreamError:
                    outcomes[name, "refused"] += 1
                except Exception as error:
                    error.add_note(f"in the trial seeded with {label!r}")
                    raise
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2000, help="for each rule of repeats")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)  # numpy has met a value that was not checked
    outcomes: Counter[tuple[str, str]] = Counter()
    for repeats in ("max", "sum"):
        with tempfile.TemporaryDirectory() as folder:
            outcomes += fuzz(Path(folder), repeats, options.rounds, options.seed)
    for (name, outcome), count in sorted(outcomes.items()):
        print(f"{name}: {count} {outcome}")


if __name__ == "__main__":
    main()
