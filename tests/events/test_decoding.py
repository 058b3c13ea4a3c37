import codecs

import pytest

from tests.events.samples import EVENTS, csv_text, json_lines, many_events

pytestmark = pytest.mark.usefixtures("any_block_size")

CLEAN = csv_text()


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", [CLEAN, json_lines(ensure_ascii=False)], ids=["csv", "json"])
def test_unicode_with_or_without_a_mark(reads_clean, text, encoding, mark):
    assert reads_clean((mark + text).encode(encoding)).notices == []


def test_concatenated_utf16_files(reads_clean):
    reads_clean(csv_text(EVENTS[:4]).encode("utf-16") + csv_text(EVENTS[4:]).encode("utf-16"))


def test_a_code_page_is_assumed_and_named_however_late_it_shows(reads_clean):
    events = [*many_events(100), *EVENTS, ("ann", "«\u00a0été\u00a0» 5€", 1.0)]
    (notice,) = reads_clean(csv_text(events).encode("cp1252"), events=events).notices
    assert "cp1252" in notice
    assert "--encoding" in notice


@pytest.mark.parametrize("encoding", ["cp1251", "koi8-r", "shift_jis", "gbk", "utf-16"])
def test_the_option_overrides(reads_clean, encoding):
    events = [("иван", "яблоко", 2.0)]
    result = reads_clean(csv_text(events).encode(encoding), events=events, encoding=encoding)
    assert result.notices == []


def test_a_mark_wins_over_the_option(reads_clean):
    reads_clean(codecs.BOM_UTF8 + CLEAN.encode(), encoding="cp1252")


def test_a_stray_byte_in_utf8_spoils_only_its_row(read):
    result = read(CLEAN.encode() + b"ann,caf\xe9,1\n")
    assert result.events == read(CLEAN).events
    assert "line 11: element is not valid UTF-8" in result.bad[0]


def test_a_stray_byte_in_an_unused_column_does_no_harm(reads_clean):
    reads_clean(CLEAN.encode().replace(b"\n", b",\n").removesuffix(b"\n") + b"\xff\n")


@pytest.mark.parametrize("any_block_size", [256], indirect=True)
def test_utf8_after_a_code_page_is_never_read_as_that_code_page(refusal):
    content = csv_text([("é", "x", 1.0), *many_events(100)]).encode("cp1252")
    message = refusal(content + "ann,café au lait,1\n".encode())
    assert "line 103: this line is UTF-8, but an earlier one is not" in message


def test_a_byte_that_the_encoding_lacks_is_refused_with_its_line(refusal):
    message = refusal(b"key,element\na,x\nb,\x81\xff\n")
    assert "events.csv, line 3: byte 0x81 is not valid in cp1252" in message


def test_cut_off_utf16_is_refused(refusal):
    assert "line 10" in refusal(CLEAN.encode("utf-16")[:-3])


@pytest.mark.parametrize("any_block_size", [1 << 20], indirect=True)
def test_a_binary_file_is_refused(refusal):
    assert "is not text" in refusal(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01\0" + bytes(range(256)))
