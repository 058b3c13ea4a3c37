"""Use a bmhstream that is installed with no extra, in the ways that show a fault of packaging.

It runs the main jobs, and prints their results so that two builds can be compared.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet
import xxhash

import bmhstream
from bmhstream import SketchStore, StreamingSketch, signatures_by_key

VECTORS = Path(__file__).parents[1] / "tests" / "data" / "format1" / "vectors.json"
OPTIONAL = ("confluent_kafka", "fastavro", "matplotlib", "pandas", "pyspark", "scipy", "sklearn")
# The weighted Jaccard similarity of ann and bob is 2 / 5.
EVENTS = """key,element,weight,at,text
ann,apple,3,2024-03-01T10:00:00+01:00,Tea and jam
ann,pear,1,2024-03-02T10:00:00+01:00,"tea, and jam!"
bob,apple,2,2024-03-03T10:00:00+01:00,Bread
bob,fig,1,2024-03-04T10:00:00+01:00,Milk
"""


def require(what: str, found: object, expected: object) -> None:
    if found != expected:
        sys.exit(f"{what} gave {found!r}, and not {expected!r}")


def call_everything(times: int) -> None:
    sketch = StreamingSketch()
    for number in range(times):
        sketch.add(number, 2.0)
        sketch.add(bytearray(b"converted"))
        sketch.update(["text", number], [1, 0.5])
        signatures_by_key(["key"], [number], size=1, repeats="sum")


def check_reference_counts() -> None:
    """Up to Python 3.11 the constants are counted, and a count that drifts to zero is fatal."""
    call_everything(10)
    before = list(map(sys.getrefcount, (None, True, False)))
    call_everything(1000)
    after = list(map(sys.getrefcount, (None, True, False)))
    if any(abs(now - then) > 500 for now, then in zip(after, before, strict=True)):
        sys.exit(f"the reference counts of None, True and False went from {before} to {after}")


def check_frozen_vectors() -> None:
    for vector in json.loads(VECTORS.read_text()):
        parameters = vector["parameters"]
        with tempfile.TemporaryDirectory() as folder, SketchStore(folder, **parameters) as store:
            with store.batch() as batch:
                batch.update("key", *zip(*vector["events"], strict=True))
            digest = xxhash.xxh64_hexdigest(store.signature("key").tobytes())
        require(f"the frozen vector {vector['name']!r}", digest, vector["xxh64"])


def run(arguments: str) -> list[str]:
    """Run the installed command, and return the lines that it prints."""
    command = [Path(sys.executable).with_name("bmhstream"), "--quiet", *arguments.split()]
    output = subprocess.check_output(command, text=True)
    print(output, end="")
    return output.splitlines()


def check_commands() -> None:
    run("ingest shop events.csv --repeats sum")
    run("export shop shop.msgpack")
    run("merge merged shop.msgpack")
    run("index merged --threshold 0.3")
    run("backup merged copy")
    run("check copy")
    run("ingest recent events.parquet --repeats sum --time at --window 7d")
    for query, row in {
        "compare shop ann bob --refine": "ann,bob,0.4,0.4,0.4",
        "similar copy ann --threshold 0.3 --refine": "bob,0.4,0.4,0.4",
        "pairs shop --threshold 0.3 --refine": "ann,bob,0.4",
        "neighbors recent": "ann,bob,0.4",
    }.items():
        require(query, run(f"{query} --format csv")[1], row)
    estimate = float(run("similar shop ann --format csv")[1].split(",")[1])
    require("an estimate within 0.1 of the truth", abs(estimate - 0.4) < 0.1, True)
    run("dedup events.parquet --output kept.parquet")
    require("dedup", pyarrow.parquet.read_metadata("kept.parquet").num_rows, 3)


def check_library(table: pyarrow.Table) -> None:
    nearest = bmhstream.neighbors(table["key"], table["element"], table["weight"])
    require("neighbors", nearest["jaccard"].to_pylist(), [0.4, 0.4])
    require("dedup", bmhstream.dedup(table["text"]).tolist(), [0, 0, 2, 3])
    lines = (json.dumps(record, default=str) + "\n" for record in table.to_pylist())
    Path("events.jsonl").write_text("".join(lines))
    counts = bmhstream.ingest_files("words", "events.jsonl", key="key", text_column="text")
    require("ingest_files", counts.keys, 2)


def main() -> None:
    require("a look for optional packages", [name for name in OPTIONAL if find_spec(name)], [])
    check_reference_counts()
    check_frozen_vectors()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("events.csv").write_text(EVENTS)
        table = pyarrow.csv.read_csv("events.csv")
        pyarrow.parquet.write_table(table, "events.parquet")
        check_commands()
        check_library(table)


if __name__ == "__main__":
    main()
