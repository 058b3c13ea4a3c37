"""Sliding windows: a layer over `writing`, which every change to a store's keys passes.

The ordinary tables hold exactly the window's events, so no query knows of windows. Beside them each
key's entries are kept step by step, so that it can be rebuilt when a step expires.
"""

from bmhstream.store.windows.sliding import add, advance, clear, delete
from bmhstream.store.windows.timed_changes import TimedChanges

__all__ = ["TimedChanges", "add", "advance", "clear", "delete"]
