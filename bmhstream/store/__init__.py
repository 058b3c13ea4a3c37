"""Sketches by key, kept in LMDB."""

from bmhstream.store.batch import Batch
from bmhstream.store.checking import CheckResult
from bmhstream.store.merging.merge_steps import MergeResult
from bmhstream.store.sketch_store import SketchStore

__all__ = ["Batch", "CheckResult", "MergeResult", "SketchStore"]
