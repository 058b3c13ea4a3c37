import codecs

import pytest

from tests.readers.samples import EVENTS, csv_text, json_lines, many_events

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


FOREIGN = {
    "cp932": "田中 緑茶 鈴木 ポテト",
    "euc_jp": "田中 おにぎり 鈴木 ポテト",
    "gb18030": "张伟 绿茶 王芳 苹果",
    "big5": "陳明 綠茶 林芳 蘋果",
    "cp949": "김민수 녹차 이서연 사과",
    "cp1251": "Иван молоко Анна яблоко",
    "koi8_r": "Иван молоко Анна яблоко",
    "cp866": "Иван молоко Анна яблоко",
    "cp1253": "Νίκος τσάι Μαρία μήλο",
    "cp1255": "דוד חלב שרה תפוח",
    "cp1256": "محمد حليب سارة تفاح",
    "cp874": "สมชาย กาแฟ มาลี ข้าวสาร",
    "cp1250": "Paweł mąka Bożena jabłko",
    "cp850": "Jürgen Käse René café",
    "mac_roman": "Jürgen Käse René café",
}


def pairs_of(words):
    words = words.split()
    return [(key, element, 1.0) for key, element in zip(words[::2], words[1::2], strict=True)]


@pytest.mark.parametrize("any_block_size", [1 << 20], indirect=True)
@pytest.mark.parametrize("encoding", FOREIGN)
def test_text_that_is_not_western_is_refused_with_its_reading(refusal, reads_clean, encoding):
    events = pairs_of(FOREIGN[encoding])
    content = csv_text(events).encode(encoding)
    assert f"as '{events[0][0]} {events[0][1]}' with --encoding {encoding}" in refusal(content)
    reads_clean(content, events=events, encoding=encoding)


@pytest.mark.parametrize(
    "words",
    ["São ação Muñoz ¿Qué?", "Müller „Größe“ Åsa 20°C", "Zoë créée l’été «thé»", "Jää µg ÉCOLE m²"],
)
def test_western_text_is_read_with_a_notice(reads_clean, words):
    events = pairs_of(words)
    (notice,) = reads_clean(csv_text(events).encode("cp1252"), events=events).notices
    assert "assuming Windows-1252" in notice


def test_an_unknown_encoding_does_no_harm_in_a_column_that_is_not_used(reads_clean):
    content = "key,element,weight,note\na,x,2,молоко\n".encode("cp1251")
    reads_clean(content, events=[("a", "x", 2.0)])
