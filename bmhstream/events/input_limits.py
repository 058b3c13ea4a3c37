"""Bounds on input, so that no file can make memory or time run away."""

MAX_LINE_BYTES = 16 << 20
MAX_ELEMENT_BYTES = 1 << 20
MAX_COLUMNS = 20_000
MAX_JSON_DEPTH = 200
# The header has to be among this many lines at the top.
MAX_TITLE_LINES = 100
# How much text is parsed at a time.
BLOCK_BYTES = 1 << 20
