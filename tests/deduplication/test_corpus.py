import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bmhstream.deduplication import corpus
from bmhstream.deduplication.corpus import dedup
from bmhstream.errors import InputWarning, ParameterError
from tests.text.plain_rule import occurrences, plain_shingles, set_similarity


def words(name, count, start=0):
    return " ".join(f"{name}_{number}" for number in range(start, start + count))


def families(count):
    """Edited copies of texts of many lengths, with repeats, boilerplate and words like 7."""
    chance, texts = random.Random(count), []
    vocabulary = [*map(str, range(30)), *words("v", 300).split()]
    for _ in range(count):
        if texts and chance.random() < 0.7:
            text = chance.choice(texts).split()
            for _ in range(chance.randrange(6)):
                at = chance.randrange(len(text) + 1)
                text[at : at + chance.randrange(2)] = chance.choices(
                    vocabulary, k=chance.randrange(3)
                )
        else:
            text = chance.choices(vocabulary, k=chance.randrange(1, 25))
            text += words("common", chance.choice([0, 20])).split() + ["again"] * chance.randrange(
                4
            )
        texts.append(" ".join(text))
    return texts


def wrongly_kept(texts, kept_for, threshold, order=None, **cut):
    """Those that the exact rule would drop in their turn. Asserts that each drop is right."""
    bags, kept, missed = [occurrences(plain_shingles(text, **cut)) for text in texts], [], []
    for number in order or range(len(texts)):
        if kept_for[number] != number:
            assert kept_for[number] in kept
            assert set_similarity(bags[number], bags[kept_for[number]]) >= threshold
            continue
        if any(set_similarity(bags[number], bags[other]) >= threshold for other in kept):
            missed.append(number)
        kept.append(number)
    return missed


@pytest.mark.long
@pytest.mark.parametrize("threshold", [1e-9, 0.1, 0.25, 0.5, 2 / 3, 0.8, 0.9, 1])
@pytest.mark.parametrize("bands", [corpus._MAX_BANDS, 0])
def test_drops_follow_the_exact_rule(threshold, bands, monkeypatch):
    monkeypatch.setattr(corpus, "_MAX_BANDS", bands)
    texts = families(350)
    kept_for = dedup(texts, threshold=threshold, shingle=1)
    dropped = np.count_nonzero(kept_for != np.arange(len(texts)))
    assert dropped > 20
    assert len(wrongly_kept(texts, kept_for, threshold)) <= (dropped // 100 if bands else 0)


@pytest.mark.parametrize("cut", [{"shingle": 3}, {"characters": 5}], ids=str)
def test_the_longest_is_kept_and_the_first_of_equals(cut, monkeypatch):
    monkeypatch.setattr(corpus, "_MAX_BANDS", 0)
    texts = families(50)
    order = sorted(range(len(texts)), key=lambda number: -len(texts[number]))
    assert wrongly_kept(texts, dedup(texts, keep="longest", **cut), 0.8, order, **cut) == []
    assert list(dedup(["café   au lait", "CAFÉ — au lait"], keep="longest")) == [0, 0]


@pytest.mark.parametrize("shared", [3, 5, 8, 9])
def test_pairs_just_at_the_threshold_are_found(shared):
    texts = [words(f"p{pair}", size) for size in (10, shared) for pair in range(2000)]
    kept_for = dedup(texts, threshold=shared / 10, shingle=1)
    assert np.mean(kept_for[2000:] == np.arange(2000)) >= 0.99
    assert list(dedup(texts, threshold=shared / 10 + 1e-12, shingle=1)) == list(range(4000))


def test_a_chain_of_similar_texts_is_not_one_group():
    texts = [words("w", 102, start=4 * step) for step in range(30)]
    assert list(dedup(texts)) == [step - step % 3 for step in range(30)]


def test_texts_without_words_stay_and_short_ones_go_only_for_their_like():
    texts = [None, "", "", " ", "?!", "?!", float("nan"), "yes", "no", "no way", "Yes.", "\ud83d"]
    assert list(dedup(texts, threshold=0.01)) == [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 7, 11]
    assert list(dedup([])) == []
    assert list(dedup([None, ""])) == [0, 1]


def test_references_are_all_kept_and_numbered_after_the_texts():
    first, second, third = (words("w", 102, start) for start in (0, 8, 16))
    texts = [third, "another text", "Another text!", ""]
    assert list(dedup(texts, against=["", first, second])) == [6, 1, 1, 3]


@pytest.mark.parametrize("own_words", [10, 6])
def test_boilerplate_is_not_quadratic_and_hides_no_duplicate(own_words, monkeypatch):
    """All pairs would be 4.5 million comparisons. With 6 words of their own they score 0.77."""
    monkeypatch.setattr(corpus, "_WORK_WORTH_A_NOTICE", 10**7)
    texts = [f"{words('common', 40)} {words(f'u{n}', own_words)}" for n in range(3000)]
    copies = [f"{text} {words(f'more{n}', 11)}" for n, text in enumerate(texts)]
    with np.testing.assert_no_warnings():
        kept_for = dedup(texts + copies, shingle=1)
    assert list(kept_for[:3000]) == list(range(3000))
    assert np.mean(kept_for[3000:] == np.arange(3000)) >= 0.99


@pytest.mark.parametrize("crowd", [40, 1000])
def test_a_latecomer_is_found_by_its_boilerplate_alone(crowd):
    common = words("common", 40)
    references = [f"{common} {words(f'r{n}', 10)}" for n in range(crowd)] + [f"{common} late"]
    texts = [f"{common} {words(f't{n}', 5)}" for n in range(100)]
    assert set(dedup(texts, shingle=1, against=references)) == {100 + crowd}


def test_a_corpus_that_is_quadratic_is_told_so(monkeypatch):
    monkeypatch.setattr(corpus, "_WORK_WORTH_A_NOTICE", 10**7)
    chance = random.Random(0)
    texts = [" ".join(chance.sample(words("w", 50).split(), 30)) for _ in range(5000)]
    with pytest.warns(InputWarning, match="square of their number"):
        dedup(texts, shingle=1)


def test_containers_threads_and_steps_change_nothing(monkeypatch):
    texts = [*families(200), None]
    expected = list(dedup(texts, threads=1))
    monkeypatch.setattr("bmhstream.text._BYTES_PER_TASK", 5000)
    monkeypatch.setattr(corpus, "_WORK_PER_STEP", 0)
    backwards = range(len(texts), 0, -1)
    series = [pd.Series(texts, backwards, kind) for kind in (object, "string", "category")]
    for column in (iter(texts), np.array(texts), pa.chunked_array([texts[:7], texts[7:]]), *series):
        assert list(dedup(column, threads=3)) == expected


@pytest.mark.parametrize(
    ("texts", "options", "error"),
    [
        ("one text", {}, TypeError),
        ({"a": "text"}, {}, TypeError),
        (["a", 1], {}, TypeError),
        (pa.array([1]), {}, TypeError),
        (pd.DataFrame({"text": ["a"]}), {}, TypeError),
        (["a"], {"threshold": "0.8"}, TypeError),
        (["a"], {"threshold": 0}, ParameterError),
        (["a"], {"threshold": float("nan")}, ParameterError),
        (["a"], {"keep": "last"}, ParameterError),
        (["a"], {"shingle": 3, "characters": 3}, ParameterError),
    ],
)
def test_wrong_arguments_are_refused(texts, options, error):
    with pytest.raises(error):
        dedup(texts, **options)
