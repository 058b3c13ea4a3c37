"""Read files and pipes as events, in any format that `ingest` accepts. Nothing here uses a store.

An input passes through these steps:

1. `sources` finds and opens it, and `compression` unpacks it.
2. `text_encodings` converts it to UTF-8, unless it is Parquet or Arrow.
3. The reader of its format splits it into `Rows`, which hold the wanted columns as Arrow arrays.
4. `validation` turns the rows into `Events` and bad rows, by the same rules for every format.

`input_reader` drives the steps, and `events` defines the data that passes between them. Kafka's
messages join at step 4.
"""
