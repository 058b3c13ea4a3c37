"""Folders that are tables: partitions in folders' names, and logs of live files."""

import json
import shutil
import zipfile
from pathlib import Path
from urllib.parse import unquote

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from bmhstream.errors import InputError
from bmhstream.readers.sources import input_paths
from bmhstream.readers.table_folders import live_files
from tests.readers.samples import EVENTS, read_file, records, signatures_of, stored, written

pytestmark = pytest.mark.long

KEYS = [*EVENTS, ("a b/c=%d", "x", 1.0)]
TABLE = pa.Table.from_pylist(records(KEYS))
MAPPED = {"schemaString": '{"fields": []}', "configuration": {"delta.columnMapping.mode": "name"}}


def read_folder(folder, notices=None, **options):
    notify = [].append if notices is None else notices.append
    paths = input_paths([str(folder)], notify)
    results = [read_file(path, **options) for path in paths]
    assert [line for result in results for line in result.bad + result.notices] == []
    return signatures_of(event for result in results for event in result.events)


@pytest.mark.parametrize("columns", ["key", "element", "weight", "element, key"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_partition_folders(tmp_path, kind, columns):
    with duckdb.connect() as database:
        database.register("events", TABLE)
        database.sql(f"COPY events TO '{tmp_path}' (FORMAT {kind}, PARTITION_BY ({columns}))")
    assert read_folder(tmp_path) == signatures_of(KEYS)


PARTS = {
    "json": ('{"element": "x", "weight": 2}\n', {}),
    "csv": ("element,weight\nx,2\n", {}),
    "no header": ("x,2\n", {"header": False}),
    "numbers": ("x,2\n", {"element": "1", "weight": "2"}),
}


@pytest.mark.parametrize("kind", PARTS)
def test_a_folder_names_the_key_in_any_text_format(reads_clean, kind):
    text, options = PARTS[kind]
    reads_clean(text, "day=1/Key=New%20York/part-0", [("New York", "x", 2.0)], **options)


@pytest.mark.parametrize("text", ["key,element\nk,x\n", '{"key": "k", "element": "x"}'])
def test_a_column_comes_before_a_folder(reads_clean, text):
    reads_clean(text, "key=other/part-0", [("k", "x", 1.0)])


@pytest.mark.parametrize("kind", ["json", "csv"])
def test_a_rejected_row_takes_its_partition_along(read, reads_clean, kind):
    (row,) = read(PARTS[kind][0].replace("2", "-2"), 'key=a,"b/part-0').bad_rows
    mended = f"{row.origin.header}\n{row.origin.text}\n".replace("-2", "2")
    reads_clean(mended, events=[('a,"b', "x", 2.0)])


def test_a_partition_may_start_with_an_underscore(tmp_path):
    (tmp_path / "_k=a").mkdir()
    (tmp_path / "_k=a/part-0.csv").write_text("element\nx\n")
    assert read_folder(tmp_path, key="_k") == signatures_of([("a", "x", 1.0)])


@pytest.mark.parametrize("partition_by", [None, ["key"]])
def test_a_delta_table_gives_its_live_rows_through_its_history(tmp_path, partition_by):
    def check(live):
        assert read_folder(tmp_path, notices) == signatures_of(live)

    kept = [event for event in KEYS * 2 if event[1] != "apple"]
    notices = []
    for _ in range(2):
        write_deltalake(tmp_path, TABLE, mode="append", partition_by=partition_by)
    table = DeltaTable(tmp_path)
    check(KEYS * 2)
    assert notices == []
    table.delete("element = 'apple'")
    check(kept)
    assert "not live in its Delta log" in notices[0]
    table.create_checkpoint()
    for commit in (tmp_path / "_delta_log").glob("*[01].json"):
        commit.unlink()
    table.optimize.compact()
    check(kept)
    write_deltalake(table, TABLE[:2], mode="overwrite", partition_by=partition_by)
    check(KEYS[:2])
    table.restore(2)
    check(kept)


@pytest.fixture
def delta(tmp_path):
    write_deltalake(tmp_path / "t", TABLE, partition_by=["key"])
    write_deltalake(tmp_path / "t", TABLE[:1], mode="overwrite", partition_by=["key"])
    return tmp_path / "t"


def test_a_delta_table_is_known_from_above_and_from_inside(delta):
    assert read_folder(delta.parent) == read_folder(delta / "key=ann") == signatures_of(EVENTS[:1])
    notices = []
    assert len(input_paths(map(str, delta.glob("key=ann/*")), notices.append)) == 2
    assert "table of Delta" in notices[0]


@pytest.mark.parametrize("pattern", [".", "key=ann", "key=ann/*", ".."])
def test_all_live_files_are_reported_whatever_part_of_a_table_is_named(delta, pattern):
    write_deltalake(delta, TABLE, mode="append", partition_by=["key"])
    (link := delta.parent / "link").symlink_to(delta)
    named = link.glob(pattern) if "*" in pattern else [link / pattern]
    tables = {}
    input_paths(map(str, named), print, tables=tables)
    assert tables == {str(delta): set(input_paths([str(delta)], print))}
    assert len(tables[str(delta)]) == len(DeltaTable(delta).file_uris())


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ({"add": {"path": "gone.parquet"}}, "lacks its file"),
        ({"add": {"path": "a", "deletionVector": {"pathOrInlineDv": "x"}}}, "deletion vectors"),
        ({"metaData": MAPPED}, "column mapping"),
        (
            {"protocol": {"minReaderVersion": 3, "readerFeatures": ["catalogManaged"]}},
            "catalogManaged",
        ),
        ({"protocol": {"minReaderVersion": 4}}, "reader version 4"),
        ([1], "damaged"),
    ],
)
def test_a_delta_table_that_cannot_be_followed_is_refused(delta, action, cause):
    (delta / "_delta_log" / f"{2:020}.json").write_text(json.dumps(action))
    with pytest.raises(InputError, match=f"Delta table .*{cause}.*export the table"):
        read_folder(delta)


def test_a_delta_table_with_a_gap_in_its_log_or_in_a_zip_is_refused(delta, tmp_path):
    packed = shutil.make_archive(tmp_path / "packed", "zip", delta)
    assert zipfile.is_zipfile(packed)
    with pytest.raises(InputError, match="Delta; unpack it"):
        read_file(packed)
    (delta / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(InputError, match="is missing"):
        read_folder(delta)


def move_out_of_partition_folders(table):
    """Lay the files out as `delta.randomizeFilePrefixes` does."""
    commit = table / "_delta_log" / f"{0:020}.json"
    actions = list(map(json.loads, commit.read_text().splitlines()))
    for number, file in enumerate(action["add"] for action in actions if "add" in action):
        (table / f"x{number}").mkdir()
        (table / unquote(file["path"])).rename(table / f"x{number}/part.parquet")
        file["path"] = f"x{number}/part.parquet"
    commit.write_text("\n".join(map(json.dumps, actions)))


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("column", ["weight", "key"])
def test_partition_values_come_from_the_delta_log(tmp_path, column, checkpoint):
    table = tmp_path / f"{column}=0.5" / "t"
    write_deltalake(table, TABLE, partition_by=[column])
    move_out_of_partition_folders(table)
    if checkpoint:
        DeltaTable(table).create_checkpoint()
    assert read_folder(table) == signatures_of(KEYS)


def test_dedup_keeps_partition_values_that_are_only_in_the_delta_log(cli):
    rows = [{"text": "tea and jam", "lang": "en"}, {"text": "Tee und Brot", "lang": None}]
    write_deltalake("t", pa.Table.from_pylist(rows), partition_by=["lang"])
    move_out_of_partition_folders(Path("t"))
    cli("dedup", "t", "--output", "out.parquet")
    assert pq.read_table("out.parquet").sort_by("lang").to_pylist() == rows


def test_a_folder_above_a_delta_table_gives_weights_only_when_asked(cli):
    write_deltalake("weight=0.5/key=ann/t", pa.table({"element": ["tea"]}))
    options = ["weight=0.5", "--repeats", "sum", "--size", 64]
    assert "weight=0.5 is no partition" in cli("ingest", "a", *options).stderr
    assert stored("a") == signatures_of([("ann", "tea", 1)])
    cli("ingest", "b", *options, "--weight", "weight")
    assert stored("b") == signatures_of([("ann", "tea", 0.5)])


@pytest.mark.parametrize("table", ["t", "weight=0.5/t"])
def test_rows_older_than_a_delta_column_have_no_value_in_it(cli, table):
    write_deltalake(table, pa.table({"key": ["old"], "element": ["tea"]}))
    write_deltalake(table, TABLE, mode="append", schema_mode="merge")
    options = [table, "--repeats", "sum", "--size", 64]
    refusal = cli("ingest", "a", *options, status=1).stderr
    assert "older than the Delta table's column 'weight'" in refusal
    assert "row 1: empty weight" in refusal
    cli("ingest", "b", *options, "--on-error", "skip")
    assert stored("b") == signatures_of(KEYS)


def test_a_delta_table_that_has_lost_all_its_files_is_refused(delta):
    for file in list(delta.rglob("*.parquet")):
        file.unlink()
    with pytest.raises(InputError, match="lacks its file"):
        read_folder(delta.parent)


def put(path: Path, content: bytes):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("metadata/v1.metadata.json", "Iceberg"),
        ("metadata/v1.gz.metadata.json", "Iceberg"),
        ("metadata/v1.metadata.json.gz", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_other_table_formats_are_refused_by_name(tmp_path, log, kind):
    table = tmp_path / "t"
    put(table / log, b"{}")
    put(table / "data/0.parquet", written(TABLE))
    for folder in (table, table / "data"):
        with pytest.raises(InputError, match=f"table of {kind}.*export the table"):
            read_folder(folder)
    for top, inner in ((tmp_path, "t"), (table, ".")):
        with pytest.raises(InputError, match=f"holds a table of {kind}"):
            read_file(shutil.make_archive(tmp_path / "packed", "zip", top, inner))


def test_the_files_of_a_failed_spark_batch_are_left_out(tmp_path):
    for name in ("part-0.parquet", "part-1.parquet"):
        put(tmp_path / name, written(TABLE))
    put(tmp_path / "_spark_metadata/0", b'v1\n{"path":"file:///old/part-1.parquet","size":9}')
    assert read_folder(tmp_path) == signatures_of(KEYS)


@pytest.fixture
def stream(tmp_path):
    """Four batches of a file each. Batch 1 is compacted, and has let the file of batch 0 expire."""
    for number, batch in enumerate(["0", "1.compact", "2", "3"]):
        name = f"day={number}/part-{number}.parquet"
        put(tmp_path / "out" / name, written(TABLE))
        put(tmp_path / "out/_spark_metadata" / batch, b'v1\n{"path":"file:///%s"}' % name.encode())
    shutil.rmtree(tmp_path / "out/day=0")
    return tmp_path / "out"


def test_spark_output_that_lacks_a_committed_file_is_refused(stream):
    assert read_folder(stream) == signatures_of(KEYS * 3)
    (stream / "day=2/part-2.parquet").unlink()
    for folder in (stream, stream / "day=2", stream.parent):
        with pytest.raises(InputError, match=r"Spark streaming table .* lacks its file part-2"):
            read_folder(folder)
    assert read_folder(stream / "day=3") == signatures_of(KEYS)


def test_a_batch_that_spark_commits_while_its_folder_is_listed_waits_for_the_next_run(stream):
    listed = [str(stream / "day=1/part-1.parquet")]
    assert live_files([str(stream)], listed, print, {}) == listed


@pytest.mark.parametrize("content", [None, b"", b'v1\n{"path":"file:///da', b"v2"])
def test_spark_output_with_a_damaged_log_is_refused(stream, content):
    (batch := stream / "_spark_metadata/2").unlink()
    if content is not None:
        batch.write_bytes(content)
    with pytest.raises(InputError, match=r"log file .*_spark_metadata/2"):
        read_folder(stream)
