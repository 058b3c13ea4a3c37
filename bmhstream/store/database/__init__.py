"""The layer over LMDB, which knows nothing of sketches.

`environment` is the entry point: it shares one `connection` among a process's threads, and hands
out transactions, whose base class is in `raw_transaction`. `values` reads and writes checksummed
values in them. `store_files` creates and locks the files, and `lmdb_pages` and `lmdb_snapshot` read
LMDB's own pages without LMDB.
"""
