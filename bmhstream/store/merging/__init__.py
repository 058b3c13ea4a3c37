"""Merges, exports, and the history that keeps a merge from counting twice, over `writing`."""

from bmhstream.store.merging.merge_steps import MergeResult

__all__ = ["MergeResult"]  # released pickles look for it here
