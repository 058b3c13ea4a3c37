"""Merges and exports, and the history that keeps a merge from counting events twice."""

from bmhstream.store.merging.merge_steps import MergeResult

__all__ = ["MergeResult"]  # released pickles look for it here
