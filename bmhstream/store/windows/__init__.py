"""Sliding windows: stores that hold only the events of a recent span of time.

The ordinary tables hold exactly the window's events, so no query needs to know about windows. Two
further tables keep each key's entries step by step, so that the key can be rebuilt when a step
expires. Every change to a store's keys goes through the functions here, also without a window.
"""

from bmhstream.store.windows.sliding import add, advance, clear, delete

__all__ = ["add", "advance", "clear", "delete"]
