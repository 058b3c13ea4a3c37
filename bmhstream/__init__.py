"""Streaming weighted MinHash. The names in `__all__` are public; their modules are not."""

from importlib import import_module
from typing import TYPE_CHECKING

from bmhstream._version import __version__
from bmhstream.errors import (
    BmhstreamError,
    EstimateWarning,
    FormatError,
    IncompatibleError,
    InputError,
    InputWarning,
    MissingExtraError,
    ParameterError,
    PositionConflictError,
    StoreError,
    UnknownKeyError,
    WeightError,
)

if TYPE_CHECKING:
    from bmhstream._core import backend
    from bmhstream.bags import signatures_by_key
    from bmhstream.bbit import BBitSignature
    from bmhstream.deduplication.corpus import dedup
    from bmhstream.ingest.file_ingest import IngestResult, ingest_files
    from bmhstream.params import geometric_grid
    from bmhstream.search.all_neighbors import neighbors
    from bmhstream.search.results import Containing, Match, Pair
    from bmhstream.sketch import StreamingSketch
    from bmhstream.store import Batch, CheckResult, MergeResult, SketchStore
    from bmhstream.text import shingles
else:
    # Loaded on first use, so that `--help` and shell completion need not wait for numpy.
    _MODULES = {
        "BBitSignature": "bbit",
        "Batch": "store",
        "CheckResult": "store",
        "Containing": "search.results",
        "IngestResult": "ingest.file_ingest",
        "Match": "search.results",
        "MergeResult": "store",
        "Pair": "search.results",
        "SketchStore": "store",
        "StreamingSketch": "sketch",
        "backend": "_core",
        "dedup": "deduplication.corpus",
        "geometric_grid": "params",
        "ingest_files": "ingest.file_ingest",
        "shingles": "text",
        "neighbors": "search.all_neighbors",
        "signatures_by_key": "bags",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'bmhstream' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"bmhstream.{_MODULES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "BBitSignature",
    "Batch",
    "BmhstreamError",
    "CheckResult",
    "Containing",
    "EstimateWarning",
    "FormatError",
    "IncompatibleError",
    "IngestResult",
    "InputError",
    "InputWarning",
    "Match",
    "MergeResult",
    "MissingExtraError",
    "Pair",
    "ParameterError",
    "PositionConflictError",
    "SketchStore",
    "StoreError",
    "StreamingSketch",
    "UnknownKeyError",
    "WeightError",
    "__version__",
    "backend",
    "dedup",
    "geometric_grid",
    "ingest_files",
    "neighbors",
    "shingles",
    "signatures_by_key",
]
