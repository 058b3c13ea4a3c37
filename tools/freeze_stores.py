"""Write the stores and exports that pin a format: python -m tools.freeze_stores

Existing ones are never rewritten. They stay in the tests for good, as users' files do on disk.
"""

import gzip
import tempfile
from itertools import product
from pathlib import Path

from bmhstream import SketchStore
from bmhstream.store.tables.record_formats import FORMAT
from tools.sample_store import build_sample, build_windowed_sample

DATA = Path(__file__).parents[1] / "tests" / "data" / f"format{FORMAT}"


def main() -> None:
    DATA.mkdir(exist_ok=True)
    kinds = {"": build_sample, "-window": build_windowed_sample}
    for repeats, (kind, build) in product(("max", "sum"), kinds.items()):
        frozen = DATA / f"store-{repeats}{kind}.mdb.gz"
        if frozen.exists():
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            build(folder / "sample", repeats)
            with SketchStore(folder / "sample") as store:
                store.export(DATA / f"export-{repeats}{kind}.msgpack")
                store.backup(folder / "compact")
            frozen.write_bytes(
                gzip.compress((folder / "compact" / "data.mdb").read_bytes(), mtime=0)
            )


if __name__ == "__main__":
    main()
