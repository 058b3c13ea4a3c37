"""Notice text in which words cannot be told apart."""

import re
from typing import Any

from bmhstream.text.text_columns import text_at, text_chunks

# Thai and Lao, Myanmar, Khmer, kana, and Chinese characters.
_UNSPACED = "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]"
_TEXTS_SAMPLED = 20
_BYTES_SAMPLED = 1000


def lacks_spaces(texts: Any) -> bool:
    """Whether, of the first few in a list or column, one is mostly in a script without spaces."""
    for chunk in text_chunks(texts[:_TEXTS_SAMPLED]):
        for row in range(len(chunk.offsets) - 1):
            sample = text_at(chunk, row)[:_BYTES_SAMPLED].decode(errors="ignore")
            if not sample.isascii() and 2 * len(re.findall(_UNSPACED, sample)) > len(sample):
                return True
    return False
