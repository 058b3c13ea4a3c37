"""Write the stores and exports that pin a format: python -m tools.freeze_stores

Existing ones are never rewritten. They stay in the tests for good, as users' files do on disk.
"""

import gzip
import tempfile
from pathlib import Path

from bmhstream import SketchStore
from bmhstream.store.head import FORMAT
from tools.sample_store import build_sample

DATA = Path(__file__).parents[1] / "tests" / "data" / f"format{FORMAT}"


def main() -> None:
    for repeats in ("max", "sum"):
        frozen = DATA / f"store-{repeats}.mdb.gz"
        if frozen.exists():
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            build_sample(folder / "sample", repeats)
            with SketchStore(folder / "sample") as store:
                store.export(DATA / f"export-{repeats}.msgpack")
                store.backup(folder / "compact")
            frozen.write_bytes(
                gzip.compress((folder / "compact" / "data.mdb").read_bytes(), mtime=0)
            )


if __name__ == "__main__":
    main()
