"""Delimited text to rows."""
