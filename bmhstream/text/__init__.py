"""Texts to bags of words or shingles. It needs `bags` and `columns`, and knows no files."""

from bmhstream.text.text_cut import Tokenizer, bags_of_texts, shingles
from bmhstream.text.unspaced_scripts import lacks_spaces

__all__ = ["Tokenizer", "bags_of_texts", "lacks_spaces", "shingles"]
