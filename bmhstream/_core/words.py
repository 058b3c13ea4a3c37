"""Words and shingles in C."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import BYTES, IDS, INTEGERS, Ids, Integers, check_memory, view
from bmhstream._native import ffi, lib

IN_CONTEXT: int = lib.BMH_IN_CONTEXT


class Texts(NamedTuple):
    """Text `i` is the bytes of `data` from `offsets[i]` up to `offsets[i + 1]`."""

    offsets: Integers
    data: NDArray[np.uint8]


def join_words(texts: Texts, alphabet: NDArray[np.uint32]) -> tuple[Texts, NDArray[np.bool_]]:
    """Each text as its words with a space between them, and whether the alphabet fell short."""
    offsets, data = np.empty_like(texts.offsets), np.empty_like(texts.data)
    unsure = np.empty(len(offsets) - 1, np.bool_)
    letters, words = view("uint32_t[]", alphabet), _c_texts(Texts(offsets, data))
    lib.bmh_join_words(_c_texts(texts), letters, len(alphabet), words, view("bool[]", unsure))
    return Texts(offsets, data[: offsets[-1]]), unsure


def shingle_ids(words: Texts, length: int, characters: bool) -> tuple[Integers, Ids]:
    """The ids of each text's shingles in their order, and the offsets at which the texts start."""
    offsets = np.empty_like(words.offsets)
    ids = np.empty(len(words.data) // (1 if characters else 2) + len(offsets), np.uint64)
    results = view(INTEGERS, offsets), view(IDS, ids)
    check_memory(lib.bmh_shingle_ids(_c_texts(words), length, characters, *results))
    return offsets, ids[: offsets[-1]]


def _c_texts(texts: Texts) -> Any:
    """The arrays must outlive the result."""
    columns = view(INTEGERS, texts.offsets), view(BYTES, texts.data)
    return ffi.new("bmh_texts *", (len(texts.offsets) - 1, *columns))
