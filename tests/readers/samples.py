"""A few events, ways to write them, and their signatures as the library gives them."""

import csv
import dataclasses
import io
import json
from collections import defaultdict
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from bmhstream import SketchStore, StreamingSketch
from bmhstream.readers.input_reader import InputReader
from bmhstream.readers.options import Fields, FormatOptions
from bmhstream.readers.sources import open_source

EVENTS = [
    ("ann", "apple", 2.5),
    ("ann", "café", 1234.5),
    ("bob", "007", 3.0),
    ("bob", "7", 0.25),
    ("no", "true", 1234567.0),
    ("007", "1e5", 12.0),
    ("zoë", "9007199254740993123", 0.125),
    ("ann", "apple", 4.0),
    ("42", "two words", 1.0),
]
HEADER = ("key", "element", "weight")


class Result(NamedTuple):
    events: list
    bad: list
    notices: list
    # The notices that warn of suspect values.
    data_warnings: list
    bad_rows: list
    times: list


def read_file(path, **options):
    names = [field.name for field in dataclasses.fields(Fields)]
    fields = Fields(**{name: options.pop(name) for name in names if name in options})
    result = Result([], [], [], [], [], [])
    reader = InputReader(fields, FormatOptions(**options), result.notices.append)
    with open_source(str(path)) as source:
        for block in reader.blocks(source, str(path)):
            result.events.extend(as_tuples(block))
            result.bad.extend(map(str, block.bad_rows))
            result.bad_rows.extend(block.bad_rows)
            result.times.extend(() if block.times is None else block.times.tolist())
    reader.data_warnings.report(result.data_warnings.append)
    return result


def as_tuples(block):
    return list(
        zip(
            map(str, block.keys.to_pylist()),
            block.ids.tolist(),
            block.weights.tolist(),
            strict=True,
        )
    )


def signatures_of(events, repeats="sum", size=64, **parameters):
    """By one `add` an event, which shares no code with ingest's reading."""
    sketches = defaultdict(lambda: StreamingSketch(size=size, repeats=repeats, **parameters))
    for key, element, weight in events:
        sketches[key].add(element, weight)
    # A single small weight may change no component, so the totals are compared too.
    return {key: _contents(sketch) for key, sketch in sketches.items()}


def stored(path):
    with SketchStore(path, readonly=True) as store:
        return {key: _contents(sketch) for key, sketch in store.items()}


def _contents(sketch):
    snapshot = sketch._snapshot()
    totals = sorted(zip(snapshot.ids.tolist(), snapshot.weights.tolist(), strict=True))
    return sketch.signature().tobytes(), totals if sketch.repeats == "sum" else None


def csv_text(events=EVENTS, header=HEADER, number=repr, end="\n", **dialect):
    text = io.StringIO()
    writer = csv.writer(text, lineterminator=end, **dialect)
    if header:
        writer.writerow(header)
    writer.writerows((key, element, number(weight)) for key, element, weight in events)
    return text.getvalue()


def records(events=EVENTS):
    return [dict(zip(HEADER, event, strict=True)) for event in events]


def json_lines(objects=None, **options):
    return "".join(json.dumps(item, **options) + "\n" for item in objects or records())


def many_events(count, start=0):
    return [(f"k{i % 7}", f"e{i % 53}", float(i % 5 + 1)) for i in range(start, start + count)]


def written(table, new=pq.ParquetWriter, rows=4):
    """The bytes of a Parquet file, or of an Arrow file or stream, in batches of a few rows."""
    sink = pa.BufferOutputStream()
    with new(sink, table.schema) as writer:
        writer.write_table(table, rows)
    return sink.getvalue().to_pybytes()
