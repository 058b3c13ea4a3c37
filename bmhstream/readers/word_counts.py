"""Count the words of a text file, or its shingles, a block at a time."""

from collections.abc import Iterator

import numpy as np

from bmhstream.bags import Bags
from bmhstream.errors import InputError
from bmhstream.events.event_blocks import Events
from bmhstream.events.input_limits import MAX_ELEMENT_BYTES
from bmhstream.readers.text_window import TextWindow
from bmhstream.text import Tokenizer
from bmhstream.text.text_columns import pack_texts, text_at

_BLANKS = (b" ", b"\n", b"\t", "\u3002".encode(), b",")


def word_events(window: TextWindow, key: str, cut: Tokenizer) -> Events:
    """An event a distinct shingle, weighing its count, so that either repeat rule counts alike."""
    bags: list[Bags] = []
    for words in _overlapping(_words(window, cut), cut):
        bags.append(cut.bags(pack_texts([words])))
        # Folding in only as much as is there already keeps the time linear.
        if sum(len(bag.ids) for bag in bags[1:]) > len(bags[0].ids):
            bags = [_total(bags)]
    total = bags[0] if len(bags) == 1 else _total(bags)
    return Events.under(key, total.ids, total.weights)


def _total(bags: list[Bags]) -> Bags:
    ids = np.concatenate([bag.ids for bag in bags])
    counts = np.concatenate([bag.weights for bag in bags])
    return Bags(np.array([0, len(ids)]), ids, counts).reduced("sum")


def _words(window: TextWindow, cut: Tokenizer) -> Iterator[bytes]:
    while window.extend():
        end = len(window.data) if window.at_end else _after_last_blank(window.data)
        try:
            window.data[:end].decode()
        except UnicodeDecodeError as error:
            raise InputError(
                f"{window.place(error.start)}: the text is not valid UTF-8; "
                "name its encoding with --encoding"
            ) from None
        words = text_at(cut.words(pack_texts([window.data[:end]])), 0)
        if len(window.data) - end > MAX_ELEMENT_BYTES or _has_overlong_word(words):
            limit = f"the limit of {MAX_ELEMENT_BYTES:,} bytes"
            raise InputError(f"{window.place(end)}: a word is longer than {limit}")
        yield words
        window.consume(end)


def _after_last_blank(data: bytes) -> int:
    return max((data.rfind(blank) + len(blank) for blank in _BLANKS if blank in data), default=0)


def _has_overlong_word(words: bytes) -> bool:
    start = 0
    while len(words) - start > MAX_ELEMENT_BYTES:
        start = words.rfind(b" ", start, start + MAX_ELEMENT_BYTES + 1) + 1
        if not start:
            return True
    return False


def _overlapping(blocks: Iterator[bytes], cut: Tokenizer) -> Iterator[bytes]:
    """Pieces that have each shingle of the text once. A text with too few words is one piece."""
    rest, any_run = b"", False
    for block in filter(None, blocks):
        words = rest + b" " + block if rest or (any_run and cut.characters) else block
        if cut.characters:
            text = words.decode()
            rest = text[max(len(text) - cut.length + 1, 0) :].encode()
        else:
            last = words.rsplit(b" ", cut.length - 1)
            rest = b" ".join(last[len(last) == cut.length :])
        if rest != words:
            yield words
            any_run = True
    if not any_run:
        yield rest
