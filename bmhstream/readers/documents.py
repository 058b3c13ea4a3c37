"""Turn documents into events, whose elements are shingles and whose weights are their counts.

A document is either the text of one record (`--text-column`) or a whole file (`--text`).
"""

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
from bmhstream.readers.text_window import TextWindow, is_valid_utf8
from bmhstream.readers.validation import reject_nulls, validate_labels, validate_rows
from bmhstream.text import Tokenizer, bags_of_texts, pack_texts, text_at

# A long text can be split after any of these without splitting a word.
_WORD_BREAKS = (b" ", b"\n", b"\t", "\u3002".encode(), b",")


class DocumentBlock(Events):
    """Documents that are not tokenized yet. `shingles` gives the events for the store.

    A file's position counts documents, so that resuming needs no tokenizing. For that purpose each
    document stands as one event, with the hash of its text as the id and the text's length as the
    weight. Stored checkpoints hold digests of these events, so they must not change.
    """

    texts: pa.Array
    tokenizer: Tokenizer

    @classmethod
    def of(cls, events: Events, texts: pa.Array, tokenizer: Tokenizer) -> "DocumentBlock":
        documents = cls(*events)
        documents.texts, documents.tokenizer = texts, tokenizer
        return documents

    @property
    def text_lengths(self) -> NDArray[np.float64]:
        """The length of each text, in bytes."""
        return self.weights

    def part(self, start: int, stop: int) -> "DocumentBlock":
        return self.of(super().part(start, stop), self.texts[start:stop], self.tokenizer)

    def shingles(self) -> Events:
        return events_of_bags(self.keys, bags_of_texts(self.texts, self.tokenizer), self.times)


def bytes_per_shingle(tokenizer: Tokenizer) -> int:
    """Estimate how many bytes of text give one event."""
    return 1 if tokenizer.characters else 8


def events_of_bags(
    keys: pa.DictionaryArray, bags: Bags, times: NDArray[np.int64] | None = None
) -> Events:
    """Return an event for each element of each bag, with that bag's key and time."""
    sizes = np.diff(bags.offsets)
    codes = number_array(to_numpy(keys.indices).repeat(sizes))
    coded = pa.DictionaryArray.from_arrays(codes, keys.dictionary, safe=False)
    return Events(coded, bags.ids, bags.weights, (), None if times is None else times.repeat(sizes))


# A document in each record.


def validate_documents(
    blocks: Iterable[Rows],
    name: str,
    fields: Fields,
    nulls: Sequence[str],
    tokenizer: Tokenizer,
    future: FutureTimeFilter,
    notify: Notify,
) -> Iterator[DocumentBlock]:
    """Turn a file's rows into documents. If `fields` gives no key, the keys are `name:NUMBER`."""
    first_number = 1
    for rows in blocks:
        errors = dict(rows.errors)
        texts = _validate_texts(rows, fields, errors, nulls)
        if fields.key is not None:
            validate_labels(rows.columns["key"], "key", errors, nulls)
        if "time" in rows.columns:
            reject_nulls(rows.columns["time"], "time", errors, nulls)
        # The rows' indexes are validated as their elements. An integer is its own id, so the ids
        # of the result tell which rows are good.
        indexes = np.arange(len(texts))
        columns = {**rows.columns, "element": number_array(indexes)}
        if fields.key is None and fields.as_key is None:
            numbers = number_array(first_number + indexes).cast(pa.string())
            columns["key"] = pc.binary_join_element_wise(
                text_scalar(name), numbers, text_scalar(":")
            )
        indexed = rows._replace(columns=columns, errors=errors)
        good = validate_rows(indexed, fields, NumberReader(None), (), future, notify)
        if good.bad_rows:
            texts = texts.take(number_array(good.ids))
        lengths = byte_lengths(texts).astype(np.float64)
        good = good._replace(
            keys=dictionary_keys(good.keys), ids=element_ids(texts), weights=lengths
        )
        yield DocumentBlock.of(good, texts, tokenizer)
        first_number += len(indexes)


def _validate_texts(
    rows: Rows, fields: Fields, errors: RowErrors, nulls: Sequence[str]
) -> pa.Array:
    """Return the texts as strings, with "" for a missing one. Add invalid ones to `errors`."""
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
    if not is_valid_utf8(texts):
        invalid = (row for row in range(len(texts)) if not is_valid_utf8(texts[row : row + 1]))
        errors.update(dict.fromkeys(invalid, "text is not valid UTF-8"))
    return texts


# A whole file as one document. It is read in blocks, as it may be larger than memory.


def word_events(window: TextWindow, key: str, tokenizer: Tokenizer) -> Events:
    """Return one event for each distinct shingle of a text, with its count as the weight.

    Counting here makes the result the same whether a store sums repeats or keeps the largest.
    """
    bags: list[Bags] = []
    for words in _overlapping(_word_blocks(window, tokenizer), tokenizer):
        bags.append(tokenizer.bags(pack_texts([words])))
        # Adding up only when the new bags outgrow the total so far keeps the time linear.
        if sum(len(bag.ids) for bag in bags[1:]) > len(bags[0].ids):
            bags = [_sum_bags(bags)]
    total = bags[0] if len(bags) == 1 else _sum_bags(bags)
    return Events.for_key(key, total.ids, total.weights)


def _sum_bags(bags: list[Bags]) -> Bags:
    ids = np.concatenate([bag.ids for bag in bags])
    counts = np.concatenate([bag.weights for bag in bags])
    return Bags(np.array([0, len(ids)]), ids, counts).reduced("sum")


def _word_blocks(window: TextWindow, tokenizer: Tokenizer) -> Iterator[bytes]:
    """Yield the text's words in blocks, with one space between two words."""
    while window.extend():
        end = len(window.data) if window.at_end else _after_last_break(window.data)
        try:
            window.data[:end].decode()
        except UnicodeDecodeError as error:
            raise InputError(
                f"{window.place(error.start)}: the text is not valid UTF-8; "
                "name its encoding with --encoding"
            ) from None
        words = text_at(tokenizer.words(pack_texts([window.data[:end]])), 0)
        if len(window.data) - end > MAX_ELEMENT_BYTES or _has_overlong_word(words):
            limit = f"the limit of {MAX_ELEMENT_BYTES:,} bytes"
            raise InputError(f"{window.place(end)}: a word is longer than {limit}")
        yield words
        window.consume(end)


def _after_last_break(data: bytes) -> int:
    return max((data.rfind(mark) + len(mark) for mark in _WORD_BREAKS if mark in data), default=0)


def _has_overlong_word(words: bytes) -> bool:
    start = 0
    while len(words) - start > MAX_ELEMENT_BYTES:
        start = words.rfind(b" ", start, start + MAX_ELEMENT_BYTES + 1) + 1
        if not start:
            return True
    return False


def _overlapping(blocks: Iterator[bytes], tokenizer: Tokenizer) -> Iterator[bytes]:
    """Prefix each block with the end of the one before, so that each shingle is in just one piece.

    A text that is shorter than a shingle is yielded whole, at the end.
    """
    carried, has_shingles = b"", False
    for block in filter(None, blocks):
        needs_space = carried or (has_shingles and tokenizer.characters)
        words = carried + b" " + block if needs_space else block
        if tokenizer.characters:
            text = words.decode()
            carried = text[max(len(text) - tokenizer.length + 1, 0) :].encode()
        else:
            last = words.rsplit(b" ", tokenizer.length - 1)
            carried = b" ".join(last[1:] if len(last) == tokenizer.length else last)
        if carried != words:
            yield words
            has_shingles = True
    if not has_shingles:
        yield carried
