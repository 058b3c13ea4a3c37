"""Bytes to events, in any format that `ingest` reads. It knows no store.

A source is unpacked, decoded to UTF-8 unless it is columnar, and cut into rows by its format.
"""
