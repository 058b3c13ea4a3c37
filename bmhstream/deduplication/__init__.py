"""Drop the documents that are near-duplicates of a kept one. This needs no store."""
