"""Documents: a column of texts or a file each, their keys, and how a store remembers their cut."""

import csv
import gzip
import json
import os
import re
import shutil
import zipfile
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from bmhstream import SketchStore
from bmhstream.ingest.committer import Committer
from tests.readers.samples import json_lines, signatures_of, stored

TEXTS = ["The cat sat on the mat, the cat.", 'A "dog",\nnaïve; a DOG', "one", "7 8 7 8 9"]
DOCS = [{"id": f"d{i}", "text": text, "weight": 5} for i, text in enumerate(TEXTS)]
KEYED = ("--text-column", "text", "--key", "id")
CHINESE = "今天天气很好我们一起去公园散步然后回家吃饭看电视"


def expected(pairs, shingle=1, repeats="sum"):
    """By a tokeniser that shares nothing with the one under test."""
    events = []
    for key, text in pairs.items() if isinstance(pairs, dict) else pairs:
        words = re.findall(r"\w+", text.lower())
        runs = (words[i : i + shingle] for i in range(max(len(words) - shingle + 1, bool(words))))
        events += [(key, *item) for item in Counter(map(" ".join, runs)).items()]
    return signatures_of(events, repeats)


def by_id(docs=DOCS):
    return [(doc["id"], doc["text"]) for doc in docs]


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


def write_csv(name, docs):
    with open(name, "w", newline="") as file:
        writer = csv.DictWriter(file, docs[0], delimiter="\t" if "tsv" in name else ",")
        writer.writeheader()
        writer.writerows(docs)


WRITERS = {
    "c.jsonl": lambda name, docs: write(name, json_lines(docs)),
    "c.json": lambda name, docs: write(name, json.dumps(docs, indent=1)),
    "c.jsonl.gz": lambda name, docs: Path(name).write_bytes(
        gzip.compress(json_lines(docs).encode())
    ),
    "c.csv": write_csv,
    "c.tsv": write_csv,
    "c.parquet": lambda name, docs: pq.write_table(pa.Table.from_pylist(docs), name),
    "c.arrow": lambda name, docs: feather.write_feather(pa.Table.from_pylist(docs), name),
}


@pytest.fixture
def ingest(cli):
    def run(*args, store="s", repeats="sum", **options):
        return cli("ingest", store, *args, "--repeats", repeats, "--size", 64, **options).stderr

    return run


@pytest.mark.parametrize("name", WRITERS)
def test_each_record_is_a_document_in_every_format(ingest, name):
    WRITERS[name](name, DOCS)
    assert len(ingest(name, *KEYED, "--shingle", 2).splitlines()) == 1
    assert "already ingested" in ingest(name, *KEYED)
    assert stored("s") == expected(by_id(), 2)
    ingest(f"./{name}", "--text-column", "text", store="t", repeats="max")
    numbered = {f"{name}:{number}": text for number, text in enumerate(TEXTS, 1)}
    assert stored("t") == expected(numbered, repeats="max")


@pytest.mark.long
@pytest.mark.parametrize("name", ["c.jsonl", "c.csv", "c.parquet"])
def test_a_text_may_be_longer_than_an_element(ingest, name):
    docs = [{"id": "long", "text": ("alpha" * 30 + " beta ") * 8000}, {"id": "b", "text": "beta"}]
    WRITERS[name](name, docs)
    ingest(name, *KEYED)
    assert stored("s") == expected(by_id(docs))


def test_bad_and_empty_records_keep_their_numbers(ingest):
    lines = ['{"text": "a"}', '{"text": null}', '{"body": "b"}', "{broken", '{"text": "?!"}']
    write("c.jsonl", "\n".join([*lines, '{"text": ["x"]}', '{"text": "last"}\n']))
    assert "c.jsonl, line 3: no field 'text'" in ingest("c.jsonl", *KEYED[:2], status=1)
    message = ingest("c.jsonl", *KEYED[:2], "--on-error", "skip")
    assert "3 bad rows skipped" in message
    assert "line 6: text is a list" in message
    assert "no words, which are left out: 2" in message
    assert stored("s") == expected({"c.jsonl:1": "a", "c.jsonl:7": "last"})


def test_bytes_that_are_no_text_spoil_only_their_row(ingest):
    pq.write_table(pa.table({"id": [1, 2, None], "text": [b"good", b"b\xffd", b"x"]}), "c")
    message = ingest("c", *KEYED, "--on-error", "skip")
    assert "row 2: text is not valid UTF-8" in message
    assert "row 3: empty key" in message
    assert stored("s") == expected({"1": "good"})


def test_null_makes_a_text_empty_and_a_key_missing(ingest):
    write("c.csv", "id,text\na,NA\nNA,some\nb,NA NA\n")
    assert "1 bad row skipped" in ingest("c.csv", *KEYED, "--null", "NA", "--on-error", "skip")
    assert stored("s") == expected({"b": "NA NA"})


def test_a_column_of_floats_is_no_text(ingest):
    pq.write_table(pa.table({"text": [0.5]}), "c")
    assert "holds double, not text" in ingest("c", *KEYED[:2], status=1)


def test_documents_under_one_key_add_up_and_are_pointed_out(ingest):
    docs = [*DOCS, {"id": "d0", "text": "cat again"}]
    assert "under the same key: 1" in ingest(write("c.jsonl", json_lines(docs)), *KEYED)
    assert stored("s") == expected(by_id(docs))


@pytest.mark.parametrize("options", [("--as", "c.jsonl"), ("--key-from-name",)])
def test_all_records_may_be_one_bag(ingest, rows, options):
    ingest(write("c.jsonl", json_lines(DOCS)), *KEYED[:2], *options)
    assert stored("s") == expected([("c.jsonl", text) for text in TEXTS])
    assert rows("similar", "s", "--file", "c.jsonl", *KEYED[:2])[0]["jaccard"] == 1


def test_a_pipe_needs_a_key_column(ingest):
    assert "--key or --as" in ingest("-", *KEYED[:2], stdin=json_lines(DOCS), status=2)
    ingest("-", *KEYED, stdin=json_lines(DOCS[:2]) + "{broken\n", status=1)
    assert "resuming after 2 documents" in ingest("-", *KEYED, stdin=json_lines(DOCS))
    assert stored("s") == expected(by_id())


@pytest.mark.long
@pytest.mark.parametrize("options", [KEYED, KEYED[:2], ("--text",)])
@pytest.mark.parametrize("stop", [1, 3])
def test_a_run_that_was_cut_short_resumes(ingest, monkeypatch, options, stop):
    for doc in DOCS:
        write(f"in/{doc['id']}", json_lines([{**doc, "id": f"{doc['id']}-{i}"} for i in "12"]))
    ingest("in", *options, store="whole")
    write_commit, calls = Committer._write, []

    def failing(*args):
        calls.append(None)
        if len(calls) == stop + 1:
            raise OSError("the machine went down")
        write_commit(*args)

    monkeypatch.setattr(Committer, "_write", failing)
    ingest("in", *options, "--batch-size", 1, status=1)
    assert 0 < len(stored("s")) < len(stored("whole"))
    ingest("in", *options)
    assert stored("s") == stored("whole")


@pytest.mark.parametrize("repeats", ["max", "sum"])
@pytest.mark.parametrize("options", [KEYED, KEYED[:2]])
def test_a_half_written_text_is_put_right(ingest, options, repeats):
    ingest(write("c.csv", "id,text\na,one two\nb,two two thr"), *options, repeats=repeats)
    write("c.csv", "id,text\na,one two\nb,two two three two\nc,four\n")
    assert "it has been put right" in ingest("c.csv", *options, repeats=repeats)
    keys = "abc" if options == KEYED else ["c.csv:1", "c.csv:2", "c.csv:3"]
    texts = zip(keys, ["one two", "two two three two", "four"], strict=True)
    assert stored("s") == expected(texts, repeats=repeats)


def test_a_half_written_text_does_not_take_the_others_of_its_key_away(ingest):
    ingest(write("c.csv", "id,text\na,one two\na,two thr"), *KEYED)
    assert "stays in the store" in ingest(write("c.csv", "id,text\na,one two\na,two three"), *KEYED)
    assert stored("s") == expected({"a": "one two two thr three"})


def test_a_rewritten_corpus_replaces_its_numbered_keys(ingest):
    ingest(write("c.jsonl", json_lines(DOCS)), *KEYED[:2])
    ingest(write("c.jsonl", json_lines(DOCS[:1:-1])), *KEYED[:2])
    assert stored("s") == expected({"c.jsonl:1": TEXTS[3], "c.jsonl:2": TEXTS[2]})
    ingest("c.jsonl", *KEYED[:2], "--shingle", 2)
    assert stored("s") == expected({"c.jsonl:1": TEXTS[3], "c.jsonl:2": TEXTS[2]}, 2)


def test_many_small_texts_are_known_again_whichever_have_changed(ingest, monkeypatch):
    monkeypatch.setattr("bmhstream.ingest.small_texts._GROUP_BYTES", 100)
    monkeypatch.setattr("bmhstream.ingest.checkpoints._STAMP_MIN_AGE_NS", 0)
    texts = {write(f"in/{i}", f"text {i} of {i % 7}"): f"text {i} of {i % 7}" for i in range(70)}
    ingest("in", "--text")
    for name in list(texts)[::9]:
        texts[write(name, f"now {name} reads so")] = f"now {name} reads so"
    Path("in/1").touch()
    assert "62 files already ingested" in ingest("in", "--text")
    assert stored("s") == expected(texts)


def test_small_texts_give_what_any_other_file_gives(ingest):
    """An encoding that is named, an archive or a large size each take a file the general way."""
    texts = {"a": TEXTS[0], "b": "", "c": "big words " * 7000, "d": "\ufeffé\n\ufeffx", "e": "end"}
    for name, text in texts.items():
        write(f"in/{name}", text)
    Path("in/bin").write_bytes(bytes(range(32)) * 9)
    Path("in/c.gz").write_bytes(gzip.compress(b"packed up"))
    Path("in/cp").write_bytes("déjà vu".encode("cp1252"))
    with zipfile.ZipFile("in/d.zip", "w") as archive:
        archive.writestr("m.txt", "a member")
    texts |= {"c.gz": "packed up", "cp": "déjà vu", "d.zip/m.txt": "a member"}
    for _ in range(2):
        ingest("in", "--text", "--shingle", 2)
        assert stored("s") == expected({f"in/{name}": text for name, text in texts.items()}, 2)
    assert "1 file already ingested" in ingest("in/a", "--text", "--encoding", "cp1252")


SPELLINGS = {
    "absolute": lambda: (".", Path("docs").absolute()),
    "roundabout": lambda: (".", f"../{Path.cwd().name}/docs"),
    "linked folder": lambda: (os.symlink("docs", "link") or ".", "link"),
    "linked file": lambda: (os.symlink("docs/a.jsonl", "link") or ".", "link"),
    "other folder": lambda: ("docs", "a.jsonl"),
}


@pytest.mark.long
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("options", [("--text",), KEYED[:2], (*KEYED[:2], "--key-from-name")])
def test_a_file_has_one_name_however_it_is_spelled(ingest, monkeypatch, spelling, options):
    ingest(Path(write("docs/a.jsonl", json_lines(DOCS))).parent, *options)
    Path(write("new", json_lines(DOCS[1:]))).replace("docs/a.jsonl")
    ingest("docs", *options, store="fresh")
    home, (folder, path) = Path.cwd(), SPELLINGS[spelling]()
    monkeypatch.chdir(folder)
    ingest(path, *options, store=home / "s")
    assert "already ingested" in ingest(path, *options, store=home / "s")
    assert stored(home / "s") == stored(home / "fresh")


def as_released(store_path):
    """Take away what format 1 did not record."""
    with SketchStore(store_path) as old, SketchStore("r", size=64, repeats="sum") as new:
        new.update(old)
        with new.batch() as batch:
            for name, checkpoint in old.positions().items():
                batch.set_position(
                    name, {k: checkpoint[k] for k in checkpoint.keys() - {"place", "reading"}}
                )
    shutil.rmtree(store_path)
    Path("r").rename(store_path)


@pytest.mark.parametrize("released", [False, True])
def test_a_store_that_has_moved_keeps_its_names_and_its_cut(ingest, released):
    write("docs/a.txt", TEXTS[0])
    ingest("docs", "--text", "--shingle", 3)
    if released:
        as_released("s")
    os.renames("s", "far/away/s")
    write("docs/b.txt", TEXTS[1])
    ingest(Path("docs").absolute(), "--text", store="far/away/s")
    docs = {"docs/a.txt": TEXTS[0], str(Path("docs/b.txt").absolute()): TEXTS[1]}
    assert stored("far/away/s") == expected(docs, 3)


def test_two_files_of_one_run_never_share_a_key(ingest, monkeypatch):
    home = Path.cwd()
    ingest(write("a.txt", "first"), "--text")
    monkeypatch.chdir(Path(write("other/a.txt", "second")).parent)
    for _ in range(2):
        ingest("../a.txt", "a.txt", "--text", store="../s")
        other = os.path.realpath("a.txt")
        assert stored(home / "s") == expected({"a.txt": "first", other: "second"})


def test_a_file_that_has_the_inode_of_another_is_not_taken_for_it(ingest):
    ingest(write("v1/a.txt", "old"), "--text")
    os.renames("v1/a.txt", "v2/a.txt")
    ingest(write("v2/a.txt", "new"), "--text")
    assert stored("s") == expected({"v1/a.txt": "old", "v2/a.txt": "new"})


@pytest.mark.parametrize("passed_on", ["itself", "merge", "export", "backup"])
def test_a_store_remembers_its_cut(ingest, rows, passed_on):
    ingest(write("a.txt", "ﬁne co\u00adoperation"), "--text", "--characters", 4, "--fold")
    with SketchStore("s") as store:
        store.export("file")
        if passed_on == "backup":
            store.backup("t")
    if passed_on in ("merge", "export"):
        with SketchStore("t", size=64, repeats="sum") as target:
            target.merge("s" if passed_on == "merge" else "file")
    name = "s" if passed_on == "itself" else "t"
    write("c.jsonl", json_lines([{"id": "b", "text": "Fine cooperation"}]))
    assert len(ingest("c.jsonl", *KEYED, store=name).splitlines()) == 1
    assert stored(name)["b"] == stored(name)["a.txt"]
    found = rows("similar", name, "--file", write("q.txt", "FINE co\u200boperation"), "--text")
    assert [row["jaccard"] for row in found] == [1, 1]
    message = ingest(write("c.txt", "x"), "--text", "--shingle", 2, "--no-fold", store=name)
    assert "cut with --characters 4 --fold, and this text is cut with --shingle 2;" in message


def test_cutting_every_file_anew_changes_the_cut_of_the_store(ingest):
    write("docs/a.txt", TEXTS[0])
    for shingle in (1, 3, 1, 2):
        ingest("docs", "--text", "--shingle", shingle)
        assert stored("s") == expected({"docs/a.txt": TEXTS[0]}, shingle)
    assert "cut with" not in ingest(write("b.txt", TEXTS[3]), "--text")
    assert stored("s") == expected({"docs/a.txt": TEXTS[0], "b.txt": TEXTS[3]}, 2)


@pytest.mark.parametrize("name", WRITERS)
def test_text_on_a_file_of_records_names_text_column(ingest, name):
    WRITERS[name](name, DOCS)
    assert "--text-column" not in ingest(write("a.txt", TEXTS[0]), "--text")
    assert "--text-column" in ingest(name, "--text")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CHINESE, ("--text",)),
        (f"{CHINESE}\n" * 1000, ("--text",)),
        (f"id,text\na,{CHINESE}\n", KEYED),
    ],
    ids=["small", "large", "column"],
)
def test_text_without_spaces_names_characters(ingest, content, options):
    assert "--characters" in ingest(write("a", content), *options)
    assert "--characters" not in ingest("a", *options, "--characters", 3, store="t")


def test_info_sums_up_many_positions_in_its_table_alone(ingest, cli, rows):
    for number in range(60):
        write(f"docs/{number}", "word")
    ingest("docs", "--text", "--shingle", 3)
    table = cli("info", "s").stdout
    assert "60 files, 0 unfinished" in table
    assert "--shingle 3" in table
    assert len(table.splitlines()) < 20
    assert len(rows("info", "s")[0]["positions"]) == 60
    assert cli("info", "s", "--format", "csv").stdout.count("position ingest:") == 60
