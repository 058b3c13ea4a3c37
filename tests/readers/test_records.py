"""Whole records: their own bytes beside their texts and keys, and the errors of bad ones."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from bmhstream.readers.options import Fields, FormatOptions, silently
from bmhstream.readers.record_blocks import RecordOptions
from bmhstream.readers.sources import open_source, source_parts
from bmhstream.readers.table_reader import open_records


@pytest.fixture
def records(tmp_path, monkeypatch):
    """Read a file as a list of (original, text, key, error)."""
    monkeypatch.chdir(tmp_path)

    def read(content, **options):
        Path("f").write_bytes(content)
        wanted = RecordOptions(Fields("id", text_column="text"), FormatOptions(**options), silently)
        found = []
        with open_source("f") as source, ExitStack() as stack:
            file = open_records(next(source_parts(source, silently)), wanted, {}, stack)
            for block in [task() for task in list(file.tasks)]:
                texts = block.texts.cast("binary").to_pylist()
                for index, original in enumerate(block.originals[0].to_pylist()):
                    error = block.errors.get(index)
                    found.append((original, texts[index], block.keys[index], error))
        return found

    return read


@pytest.mark.usefixtures("any_block_size")
def test_a_bad_csv_record_keeps_its_bytes_and_the_others_are_read(records):
    assert records(b'id,text\n1,"a\nb"\n\n2\n3,\xff\n4,c', encoding="utf-8") == [
        (b'1,"a\nb"\n', b"a\nb", "1", None),
        (b"2\n", b"", None, "f, line 5: 1 field instead of 2"),
        (
            b"3,\xff\n",
            b"",
            None,
            "f, line 6: text is not valid UTF-8 (--encoding names another encoding)",
        ),
        (b"4,c\n", b"c", "4", None),
    ]


@pytest.mark.usefixtures("any_block_size")
def test_a_bad_json_record_keeps_its_bytes_and_the_others_are_read(records):
    assert records(b'{"id": 1, "text": "a"}\n\n[2]\n {"id": 3} ') == [
        (b'{"id": 1, "text": "a"}\n', b"a", 1, None),
        (b"[2]\n", b"", None, "f, line 3: the record is not an object with fields"),
        (b' {"id": 3} \n', b"", 3, None),
    ]


@pytest.mark.parametrize(
    ("line", "text"),
    [
        (b"1,a,x" + b"," * 50, b"a"),
        (b"1,a\0b,x", b"a\0b"),
        (b"\xff,a,x", b"a"),
        (b"1,{bmhstream}=a,x", b"{bmhstream}=a"),
        (b"id,text,other", b"text"),
        (b",,", b""),
        (b"#1,a,x", b""),
    ],
)
def test_a_csv_record_is_copied_where_a_row_would_be_refused_or_changed(records, line, text):
    content = b"id,text,other\n1,a,x\n1,a,x\n%s\n" % line
    original, found, _, error = records(content, encoding="utf-8", comment="#")[-1]
    assert (original, found, error) == (line + b"\n", text, None)


def test_the_escape_is_taken_from_the_block_at_hand(records, monkeypatch):
    # Read with doubled quotes, the last record would seem to go on in a further block.
    written = [b"0,x\n"] * 10 + [b'1,"\\"\n"\n', b'2,"\\""\n']
    monkeypatch.setattr("bmhstream.readers.text_encodings.BLOCK_BYTES", 48)
    assert [original for original, *_ in records(b"id,text\n" + b"".join(written))] == written
