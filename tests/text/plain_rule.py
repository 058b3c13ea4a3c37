"""The rules for words, shingles and duplicates in plain Python, for the fast code to answer to."""

import unicodedata
from collections import Counter
from functools import cache

import pyarrow.compute as pc

from bmhstream.columns.arrow_buffers import text_array
from bmhstream.text import normalised


def plain_words(text, fold=False):
    text = normalised(text, True) if fold else unicodedata.normalize("NFC", text.lower())
    return "".join(c if _in_word(c) else " " for c in text).split()


@cache
def _in_word(character):
    """Arrow may know letters that this Python does not."""
    return pc.match_substring_regex(text_array([character]), r"[\p{L}\p{N}\p{M}_]")[0].as_py()


def plain_shingles(text, shingle=1, characters=None, fold=False):
    units, joint, length = plain_words(text, fold), " ", shingle
    if characters:
        units, joint, length = " ".join(units), "", characters
    runs = [joint.join(units[at : at + length]) for at in range(len(units) - length + 1)]
    return Counter(runs or ([joint.join(units)] if units else []))


def occurrences(bag):
    """The bag as a set, whose plain Jaccard similarity is the bag's weighted one."""
    return {(shingle, number) for shingle, count in bag.items() for number in range(count)}


def set_similarity(a, b):
    shared = len(a & b)
    return shared and shared / (len(a) + len(b) - shared)
