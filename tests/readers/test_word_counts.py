import pytest

pytestmark = pytest.mark.usefixtures("any_block_size")

TEXT = "The cat, the CAF\u00c9 and\r\nthe cafe\u0301 -- the cat_2! नमस्ते 42"


def counts(**counted):
    return [("doc.txt", word, float(count)) for word, count in counted.items()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_words_are_counted_whatever_their_case_or_composition(reads_clean, encoding):
    expected = counts(the=4, cat=1, café=2, cat_2=1, **{"and": 1, "नमस्ते": 1, "42": 1})
    reads_clean(TEXT.encode(encoding), "doc.txt", events=expected, text=True)


def test_shingles_run_across_lines_and_blocks(reads_clean):
    expected = counts(**{"one two three": 20, "two three one": 19, "three one two": 19})
    reads_clean("one two.\nThree " * 20, "doc.txt", events=expected, text=True, shingle=3)


def test_a_text_shorter_than_a_shingle_is_one(reads_clean):
    reads_clean("Hi there", "doc.txt", events=counts(**{"hi there": 1}), text=True, shingle=5)


def test_a_text_without_words_has_no_events(read):
    assert read(" ... \n", "doc.txt", text=True).events == []


def test_a_binary_file_is_left_out_with_a_notice(read):
    result = read(bytes(range(256)), "logo.png", text=True)
    assert result.events == []
    assert result.notices == ["logo.png: left out, as it is not text"]


def test_a_text_with_a_stray_byte_is_one_bad_row(read):
    result = read("caf\u00e9 au lait\n".encode() + b"th\xe9\n", "doc.txt", text=True)
    assert result.events == []
    assert result.bad[0].startswith("doc.txt: line 2: the text is not valid UTF-8")
