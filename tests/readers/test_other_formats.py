import io
import pickle
import sqlite3
from contextlib import closing

import fastavro
import pyarrow as pa
import pytest
from pyarrow import orc

from tests.readers.samples import csv_text, records

CSV = csv_text().encode()


def orc_file():
    orc.write_table(pa.Table.from_pylist(records()), file := io.BytesIO())
    return file.getvalue()


def avro_file():
    schema = {"type": "record", "name": "e", "fields": [{"name": "key", "type": "string"}]}
    fastavro.writer(file := io.BytesIO(), schema, records())
    return file.getvalue()


def sqlite_file():
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE events (key)")
        return database.serialize()


def hadoop_snappy():
    packed = pa.compress(CSV, "snappy", asbytes=True)
    return len(CSV).to_bytes(4) + len(packed).to_bytes(4) + packed


FORMATS = {
    "ORC": orc_file,
    "Avro": avro_file,
    "SQLite": sqlite_file,
    "Snappy": hadoop_snappy,
    "LZ4": lambda: pa.compress(CSV, "lz4", asbytes=True),
    "pickle": lambda: pickle.dumps(records()),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_is_refused_by_its_name(refusal, name):
    message = refusal(FORMATS[name](), "part-0.csv.snappy")
    assert name in message
    assert "--encoding" not in message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text_is_not_refused_for_its_first_letters_or_its_name(reads_clean, encoding):
    reads_clean("ORCA,x\n".encode(encoding), "a.snappy", [("ORCA", "x", 1.0)], header=False)
