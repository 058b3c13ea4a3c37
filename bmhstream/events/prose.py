"""Count the words of a text file, or its runs of words."""

import unicodedata
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns import element_ids
from bmhstream.errors import InputError
from bmhstream.events.arrays import byte_lengths, selected, text_array, text_scalar
from bmhstream.events.limits import MAX_ELEMENT_BYTES
from bmhstream.events.lines import TextWindow
from bmhstream.events.rows import Events

_BETWEEN_WORDS = r"[^\p{L}\p{N}\p{M}_]+"
_BLANKS = (b" ", b"\n", b"\t", "\u3002".encode(), b",")


def word_events(window: TextWindow, key: str, shingle: int) -> Events:
    """An event a distinct word, weighing its count, so that either repeat rule counts alike."""
    ids, counts = np.empty(0, np.uint64), np.empty(0)
    fresh: list[NDArray[np.uint64]] = []
    for shingles in _shingles(_words(window), shingle):
        fresh.append(element_ids(shingles))
        # Folding in only as much as is there already keeps the time linear.
        if sum(map(len, fresh)) > len(ids):
            ids, counts = _counted(ids, counts, fresh)
            fresh = []
    ids, counts = _counted(ids, counts, fresh)
    return Events.under(key, ids, counts)


def _counted(
    ids: NDArray[np.uint64], counts: NDArray[np.float64], fresh: list[NDArray[np.uint64]]
) -> tuple[NDArray[np.uint64], NDArray[np.float64]]:
    distinct, codes = np.unique(np.concatenate([ids, *fresh]), return_inverse=True)
    weights = np.concatenate([counts, np.ones(len(codes) - len(counts))])
    return distinct, np.bincount(codes, weights).astype(np.float64)


def _words(window: TextWindow) -> Iterator[pa.Array]:
    while window.extend():
        end = len(window.data) if window.at_end else _after_last_blank(window.data)
        words = _split(window, end)
        if max(len(window.data) - end, byte_lengths(words).max(initial=0)) > MAX_ELEMENT_BYTES:
            limit = f"the limit of {MAX_ELEMENT_BYTES:,} bytes"
            raise InputError(f"{window.place(end)}: a word is longer than {limit}")
        yield words
        window.consume(end)


def _after_last_blank(data: bytes) -> int:
    return max((data.rfind(blank) + len(blank) for blank in _BLANKS if blank in data), default=0)


def _split(window: TextWindow, end: int) -> pa.Array:
    try:
        text = window.data[:end].decode()
    except UnicodeDecodeError as error:
        raise InputError(
            f"{window.place(error.start)}: the text is not valid UTF-8; "
            "name its encoding with --encoding"
        ) from None
    lowered = text_array([unicodedata.normalize("NFC", text.lower())])
    words = pc.split_pattern_regex(lowered, _BETWEEN_WORDS).flatten()
    return selected(words, byte_lengths(words) > 0)


def _shingles(blocks: Iterator[pa.Array], length: int) -> Iterator[pa.Array]:
    """Runs of words with a space between them. A text with too few words is one run."""
    words, any_run = text_array([]), False
    for block in blocks:
        words = pa.concat_arrays([words, block])
        count = len(words) - length + 1
        if count > 0:
            shifted = (words[start : start + count] for start in range(length))
            yield pc.binary_join_element_wise(*shifted, text_scalar(" "))
            words, any_run = words[count:], True
    if len(words) and not any_run:
        yield text_array([" ".join(words.to_pylist())])
