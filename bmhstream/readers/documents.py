"""Rows that hold a text each, to documents."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.bags import Bags
from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import (
    byte_lengths,
    number_array,
    text_array,
    text_scalar,
    to_numpy,
)
from bmhstream.errors import InputError
from bmhstream.readers.events import MAX_ELEMENT_BYTES, Events, RowErrors, Rows, dictionary_keys
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.number_parsing import NumberReader
from bmhstream.readers.options import Fields, Notify
from bmhstream.readers.text_window import TextWindow
from bmhstream.readers.validation import reject_nulls, validate_labels, validate_rows
from bmhstream.text import Tokenizer, bags_of_texts, pack_texts, text_at


class DocumentBlock(Events):
    """Texts that are not cut yet, each standing as one event: its key, its id and its length.

    So a position counts documents, and finding one's place in a file takes no cutting.
    """

    texts: pa.Array
    cut: Tokenizer

    @classmethod
    def of(cls, events: Events, texts: pa.Array, cut: Tokenizer) -> "DocumentBlock":
        documents = cls(*events)
        documents.texts, documents.cut = texts, cut
        return documents

    def part(self, start: int, stop: int) -> "DocumentBlock":
        return self.of(super().part(start, stop), self.texts[start:stop], self.cut)

    def shingles(self) -> Events:
        return events_of_bags(self.keys, bags_of_texts(self.texts, self.cut), self.times)


def bytes_per_shingle(cut: Tokenizer) -> int:
    """About how much text gives one event."""
    return 1 if cut.characters else 8


def events_of_bags(
    keys: pa.DictionaryArray, bags: Bags, times: NDArray[np.int64] | None = None
) -> Events:
    sizes = np.diff(bags.offsets)
    codes = number_array(to_numpy(keys.indices).repeat(sizes))
    coded = pa.DictionaryArray.from_arrays(codes, keys.dictionary, safe=False)
    return Events(coded, bags.ids, bags.weights, (), None if times is None else times.repeat(sizes))


def documents_in(
    blocks: Iterable[Rows],
    name: str,
    fields: Fields,
    nulls: Sequence[str],
    cut: Tokenizer,
    future: FutureTimeFilter | None,
    notify: Notify,
) -> Iterator[DocumentBlock]:
    """With no key in `fields`, the keys are `name`, a colon and the record's number."""
    first = 1
    for rows in blocks:
        errors = {i: re.sub("^element", "text", fault) for i, fault in rows.errors.items()}
        texts = _texts(rows, fields, errors, nulls)
        if fields.key is not None:
            validate_labels(rows.columns["key"], "key", errors, nulls)
        if "time" in rows.columns:
            reject_nulls(rows.columns["time"], "time", errors, nulls)
        places = np.arange(len(texts))
        # The rows' places go through validation as elements, and so tell which rows are good.
        columns = {**rows.columns, "element": number_array(places)}
        if fields.key is None and fields.as_key is None:
            columns["key"] = _numbered(name, first + places)
        judged = rows._replace(columns=columns, errors=errors)
        good = validate_rows(judged, fields, NumberReader(None), (), future, notify)
        if good.bad_rows:
            texts = texts.take(number_array(good.ids))
        lengths = byte_lengths(texts).astype(np.float64)
        good = good._replace(
            keys=dictionary_keys(good.keys), ids=element_ids(texts), weights=lengths
        )
        yield DocumentBlock.of(good, texts, cut)
        first += len(places)


def _numbered(name: str, numbers: NDArray[np.intp]) -> pa.Array:
    digits = number_array(numbers).cast(pa.string())
    return pc.binary_join_element_wise(text_scalar(name), digits, text_scalar(":"))


def _texts(rows: Rows, fields: Fields, errors: RowErrors, nulls: Sequence[str]) -> pa.Array:
    """A missing text is an empty one."""
    column = rows.columns["element"]
    if not (pa.types.is_string(column.type) or pa.types.is_integer(column.type)):
        raise InputError(
            f"{rows.origin(0).place}: column {fields.text_column!r} holds {column.type}, "
            "not text; name another with --text-column"
        )
    texts = column.cast(pa.string())
    if texts.null_count:
        texts = pc.coalesce(texts, text_scalar(""))
    if nulls:
        texts = pc.if_else(pc.is_in(texts, text_array(nulls)), text_scalar(""), texts)
    if not _is_utf8(texts):
        spoilt = (index for index in range(len(texts)) if not _is_utf8(texts[index : index + 1]))
        errors.update(dict.fromkeys(spoilt, "text is not valid UTF-8"))
    return texts


def _is_utf8(texts: pa.Array) -> bool:
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


# Count the words of a text file, or its shingles, a block at a time.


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
