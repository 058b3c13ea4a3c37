"""A batch's changes into the tables."""

from bmhstream.store.writing.changes import Changes, add, delete, replace

__all__ = ["Changes", "add", "delete", "replace"]
