"""Uses an installed bmhstream in the ways that show a wheel unfit for this Python."""

import json
import sys
import tempfile
from pathlib import Path

import xxhash

from bmhstream import SketchStore, StreamingSketch, signatures_by_key

VECTORS = Path(__file__).parents[1] / "tests" / "data" / "format1" / "vectors.json"


def call_everything(times: int) -> None:
    sketch = StreamingSketch()
    for number in range(times):
        sketch.add(number, 2.0)
        sketch.add(bytearray(b"converted"))
        sketch.update(["text", number], [1, 0.5])
        signatures_by_key(["key"], [number], size=1, repeats="sum")


def main() -> None:
    # Up to Python 3.11 these are counted, and a count that drifts to zero ends the process.
    call_everything(10)
    before = list(map(sys.getrefcount, (None, True, False)))
    call_everything(1000)
    after = list(map(sys.getrefcount, (None, True, False)))
    if any(abs(now - then) > 500 for now, then in zip(after, before, strict=True)):
        sys.exit(f"the reference counts of None, True and False went from {before} to {after}")

    for vector in json.loads(VECTORS.read_text()):
        parameters = vector["parameters"]
        with tempfile.TemporaryDirectory() as folder, SketchStore(folder, **parameters) as store:
            with store.batch() as batch:
                batch.update("key", *zip(*vector["events"], strict=True))
            if xxhash.xxh64_hexdigest(store.signature("key").tobytes()) != vector["xxh64"]:
                sys.exit(f"the frozen vector {vector['name']!r} comes out differently")


if __name__ == "__main__":
    main()
