"""Files and messages to columns of (key, element, weight), and those into a store.

Input passes through `sources` (bytes), `decoding` (UTF-8), one reader a format (`Rows`) and
`validation` (`Events`); `ingestion` commits the result. Nothing here is public.
"""
