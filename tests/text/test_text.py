import random
import sys
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from bmhstream.columns import element_ids
from bmhstream.errors import InputError, ParameterError
from bmhstream.readers.documents import word_events
from bmhstream.readers.text_window import TextWindow
from bmhstream.text import (
    Tokenizer,
    _have_word_characters,
    bags_of_texts,
    character_table,
    lacks_spaces,
    normalised,
    pack_texts,
    shingles,
    text_at,
)
from tests.text.plain_rule import occurrences, plain_shingles, set_similarity

# Case, composition, order of marks, Hangul, sigma, growth in bytes, invisibles, and integers.
AWKWARD = [
    *"aAbeEiI_ ,.'-=\n\t\0 0019",
    *"\xc9\xe9\xdf\u0130\u0131\u023a\u212a\u212b\u03a3\u03c3\u03c2\u0391\u03f9\u01c5\u1e9e",
    *"\u0301\u0307\u0323\u0338\u0345\u0344\u0f73\u093c\u094d\u09c7\u09be\u1100\u1161\u11a8\uac00",
    *"\xad\u200b\u200d\xa0\ufb01\u2026\u2121\xbd\xb4\uff21\uff0c\uff76\uff9e\u3131\u314f\u3002",
    *"\u4e2d\uf900\U0001f600\ufe0f\U00010400\U0001d400\U00020000\U0002f800\U00031350\U000e0100",
    *(" 18446744073709551615 ", " 18446744073709551616 ", "a_word_of_more_than_thirty_two_bytes"),
]
CUTS = [{}, {"shingle": 3}, {"characters": 1}, {"characters": 4}]


def awkward_texts(count):
    chance = random.Random(0)
    for _ in range(count):
        letters = [*chance.sample(AWKWARD, chance.randint(1, 6)), " "]
        yield "".join(chance.choices(letters, k=chance.randrange(30)))


def entries(bag):
    return sorted(zip(element_ids(list(bag)).tolist(), bag.values(), strict=True))


def entries_of(bags):
    pairs = list(zip(bags.ids.tolist(), bags.weights.tolist(), strict=True))
    return [pairs[bags.offsets[i] : bags.offsets[i + 1]] for i in range(len(bags))]


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("options", CUTS, ids=str)
@pytest.mark.long
def test_every_way_to_cut_a_text_follows_the_plain_rule(options, fold):
    texts, tokenizer = list(awkward_texts(1000)), Tokenizer(**options, fold=fold)
    expected = [plain_shingles(text, **options, fold=fold) for text in texts]
    character_table.cache_clear()
    for _ in ("while the characters are new", "once the table has them"):
        assert entries_of(bags_of_texts(pa.array(texts), tokenizer)) == list(map(entries, expected))
    for text, bag in zip(texts[:60], expected, strict=False):
        assert shingles(text, **options, fold=fold) == bag
        data = text.encode()
        blocks = (data[at : at + 5] for at in range(0, len(data), 5))
        events = word_events(TextWindow("doc", blocks), "doc", tokenizer)
        assert list(zip(events.ids.tolist(), events.weights, strict=True)) == entries(bag)


@pytest.mark.long
@pytest.mark.parametrize("fold", [False, True])
def test_every_code_point_alone_between_letters_and_decomposed(fold):
    characters = [chr(point) for point in range(sys.maxunicode + 1) if point >> 11 != 0x1B]
    assigned = [c for c in characters if unicodedata.category(c) not in ("Cn", "Co")]
    composed = [c for c in assigned if not unicodedata.is_normalized("NFD", c)]
    # Arrow may know letters that this Python does not, but none in the empty and private planes.
    characters = characters[:0x40000] + characters[0x40000::97]
    texts = [" ".join(characters[at : at + 32]) for at in range(0, len(characters), 32)]
    texts += [f"A{c} {c} \u1100{c}e" for c in assigned]
    for parts in (unicodedata.normalize("NFD", c) for c in composed):
        texts += [parts, parts.upper(), unicodedata.normalize("NFC", parts[:-1]) + parts[-1]]
    prepared = pa.array([normalised(text, fold) for text in texts])
    spaced = pc.replace_substring_regex(prepared, r"[^\p{L}\p{N}\p{M}_]+", " ")
    expected, given = (
        pc.ascii_trim(spaced, " ").to_pylist(),
        pack_texts(list(map(str.encode, texts))),
    )
    character_table.cache_clear()
    for _ in ("while the characters are new", "once the table has them"):
        words = Tokenizer(fold=fold).words(given)
        assert [t for i, t in enumerate(texts) if text_at(words, i).decode() != expected[i]] == []


@pytest.mark.long
def test_characters_that_are_classed_without_asking_arrow():
    old = unicodedata.ucd_3_2_0.category
    points = map(chr, [*range(0xD800), *range(0xE000, 0x30000), *range(0xE0000, 0xF0010)])
    settled = [c for c in points if unicodedata.category(c) == old(c) != "Cn"]
    by_arrow = pc.match_substring_regex(pa.array(settled), r"[\p{L}\p{N}\p{M}_]").to_pylist()
    assert _have_word_characters(settled).tolist() == by_arrow


@pytest.mark.parametrize("options", [{"shingle": 1}, {"shingle": 4}, {"characters": 9}], ids=str)
def test_long_texts_on_each_back_end(each_backend, options):
    texts = [" ".join(awkward_texts(200)), " ".join(map(str, range(0, 10**12, 10**9)))]
    expected = [entries(plain_shingles(text, **options)) for text in texts]
    assert entries_of(bags_of_texts(pa.array(texts), Tokenizer(**options))) == expected


def test_folding_sees_through_ligatures_and_soft_hyphens():
    plain, typeset = "the first official figure", "the \ufb01rst of\xad\ufb01cial\u200b \ufb01gure"
    assert shingles(typeset, fold=True) == shingles(plain) != shingles(typeset)
    assert shingles("\u2121 \uff21", fold=True) == {"tel": 1, "a": 1}


def test_characters_compare_text_without_spaces():
    a = "今天下午我们在图书馆一起讨论了关于人工智能未来发展方向的几个重要问题"
    b = a.replace("下午", "晚上")
    assert not shingles(a) & shingles(b)
    assert lacks_spaces(pa.array([None, a]))
    assert not lacks_spaces(["", "the word 下午 means afternoon"])
    assert set_similarity(*(occurrences(shingles(t, characters=3)) for t in (a, b))) == 28 / 36


@pytest.mark.parametrize(
    "kind",
    [pa.large_string(), pa.string_view(), pa.binary(), pa.dictionary(pa.int8(), pa.string())],
    ids=str,
)
def test_any_arrow_layout_in_several_tasks(kind, monkeypatch):
    monkeypatch.setattr("bmhstream.text._BYTES_PER_TASK", 600)
    texts = ["skipped", None, "", *awkward_texts(50), None]
    column = pa.array(texts, kind)
    bags = bags_of_texts(pa.chunked_array([column[1:9], column[9:9], column[9:]]), Tokenizer())
    assert entries_of(bags) == [entries(plain_shingles(text or "")) for text in texts[1:]]
    assert len(bags_of_texts(column[:0], Tokenizer())) == 0


def test_the_bytes_under_a_null_are_not_its_text():
    buffers = [b"\x02", np.array([0, 3, 6], np.int32), b"onetwo"]
    column = pa.Array.from_buffers(pa.string(), 2, list(map(pa.py_buffer, buffers)))
    assert entries_of(bags_of_texts(column, Tokenizer())) == [[], entries({"two": 1})]


@pytest.mark.parametrize(
    "data", [b"\x80", b"a\xc3", b"\xc1\x81", b"\xed\xa0\x80", b"\xf7\xbf\xbf\xbf", b"\xe2\x82a"]
)
def test_bytes_that_are_not_utf8_are_refused(data):
    with pytest.raises(InputError, match="not valid UTF-8"):
        bags_of_texts(pa.array([data, b"fine"]), Tokenizer())


@pytest.mark.parametrize(
    "options", [{"shingle": 0}, {"characters": 0}, {"shingle": 2, "characters": 2}]
)
def test_impossible_options_are_refused(options):
    with pytest.raises(ParameterError):
        shingles("some text", **options)
