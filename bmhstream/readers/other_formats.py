"""Name the formats that are not read, each with a way to one that is."""

from pathlib import PurePath

_AS_PARQUET = "save it as Parquet or CSV"
_UNPACK = "unpack it first"
_SNAPPY = "compressed with Snappy; unpack it first (hadoop fs -text), or write it with gzip or zstd"

# The offset of a mark, the mark, and what the file then is.
_MAGIC_NUMBERS = (
    (0, b"ORC", f"an ORC file; {_AS_PARQUET} (Python: pyarrow.orc.read_table)"),
    (0, b"Obj\x01", "an Avro file; save it as JSON Lines (fastavro FILE) or Parquet"),
    (0, b"SQLite format 3\0", "an SQLite database; export a table (sqlite3 -header -csv FILE SQL)"),
    (8, b"DUCK", "a DuckDB database; export a table (COPY name TO 'name.parquet')"),
    (0, b"PGDMP", "a PostgreSQL dump; export a table (\\copy name TO 'name.csv' CSV HEADER)"),
    (0, b"FEA1", f"a Feather file of version 1; {_AS_PARQUET}"),
    (0, b"PARE", "an encrypted Parquet file; save it without encryption"),
    (0, b"\x89HDF", f"an HDF5 file; {_AS_PARQUET}"),
    (0, b"\x93NUMPY", f"a NumPy array; {_AS_PARQUET}"),
    *((0, bytes([0x80, version]), f"a Python pickle; {_AS_PARQUET}") for version in (2, 3, 4, 5)),
    *((0, mark, f"R's own format; {_AS_PARQUET}") for mark in (b"X\n\0\0", b"RDX2\n", b"RDX3\n")),
    (0, b"<stata_dta>", f"a Stata file; {_AS_PARQUET}"),
    (0, b"$FL2", f"an SPSS file; {_AS_PARQUET}"),
    (12, b"\xc2\xea\x81\x60", f"a SAS file; {_AS_PARQUET}"),
    (0, b"%PDF-", "a PDF document; extract its text or its table first"),
    (0, b"\xff\x06\0\0sNaPpY", _SNAPPY),
    (0, b"\x82SNAPPY", _SNAPPY),
    (0, b"\x04\x22\x4d\x18", f"compressed with LZ4; {_UNPACK}"),
    (0, b"7z\xbc\xaf", f"a 7z archive; {_UNPACK}"),
    (0, b"Rar!\x1a", f"a RAR archive; {_UNPACK}"),
)
# These have no mark of their own.
_SUFFIXES = {
    ".snappy": _SNAPPY,
    ".dta": f"a Stata file; {_AS_PARQUET}",
    **dict.fromkeys((".mdb", ".accdb"), "an Access database; export a table as CSV"),
    ".lz4": f"compressed with LZ4; {_UNPACK}",
    ".lzo": f"compressed with LZO; {_UNPACK}",
    ".br": f"compressed with Brotli; {_UNPACK}",
    ".deflate": f"compressed with Deflate; {_UNPACK}",
}
_TEXT = bytes([*b"\t\n\r", *range(32, 256)])


def other_format(name: str, head: bytes) -> str:
    """What the file is and what to do with it, or nothing. Text may start as a mark does."""
    if not head[:1024].translate(None, _TEXT):
        return ""
    marked = (kind for offset, mark, kind in _MAGIC_NUMBERS if head.startswith(mark, offset))
    return next(marked, _SUFFIXES.get(PurePath(name).suffix.lower(), ""))
