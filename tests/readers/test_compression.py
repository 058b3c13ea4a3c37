import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pyarrow as pa
import pytest

from tests.readers.samples import EVENTS, csv_text, json_lines, many_events, records

CLEAN = csv_text().encode()


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


STREAMS = {
    "gzip": gzip.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
}
PACKERS = {**STREAMS, "zip": lambda data: zipped({"events.csv": data})}


@pytest.mark.parametrize("packer", PACKERS)
def test_packing_is_known_by_content_not_by_name(reads_clean, packer):
    reads_clean(PACKERS[packer](CLEAN), "events.csv")
    reads_clean(PACKERS[packer](json_lines().encode("utf-16")), "events")


def test_plain_text_under_a_packed_name(reads_clean):
    reads_clean(CLEAN, "events.csv.gz")


@pytest.mark.parametrize("packer", STREAMS)
def test_concatenated_streams_are_all_read(reads_clean, packer):
    reads_clean(b"".join(STREAMS[packer](csv_text(e).encode()) for e in (EVENTS[:4], EVENTS[4:])))


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("kept", [0.5, 0.99])
def test_a_cut_off_file_is_refused(refusal, packer, kept):
    packed = PACKERS[packer](csv_text(many_events(3000)).encode())
    assert "events.csv cannot be unpacked" in refusal(packed[: int(len(packed) * kept)])


def test_every_data_file_of_a_zip_is_read(reads_clean):
    members = {
        "data/a.csv.gz": gzip.compress(csv_text(EVENTS[:4]).encode()),
        "data/b.jsonl": json_lines(records(EVENTS[4:])),
        "__MACOSX/data/._a.csv": b"\0\5\26\7",
        "README.md": "Our data",
    }
    (notice,) = reads_clean(zipped(members), "all.zip").notices
    assert "all.zip/README.md: left out" in notice


def test_a_bad_row_names_its_member(read):
    (bad,) = read(zipped({"a.csv": "key,element\n,x\n"}), "all.zip").bad
    assert bad.startswith("all.zip/a.csv, line 2")


@pytest.mark.parametrize(
    "content",
    [
        zipped({"[Content_Types].xml": "<Types/>", "xl/workbook.xml": "<workbook/>"}),
        zipped({"mimetype": "spreadsheet", "META-INF/manifest.xml": "<manifest/>"}),
        b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600),
    ],
    ids=["xlsx", "ods", "xls"],
)
def test_a_workbook_is_told_to_be_saved_as_csv(refusal, content):
    message = refusal(content)
    assert "Excel workbook" in message
    assert "save the sheet as CSV" in message


def test_a_tar_archive_is_told_to_be_unpacked(refusal):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("events.csv"))
    assert "tar archive" in refusal(data.getvalue())
