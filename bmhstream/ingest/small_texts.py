"""Read many small text files at a time, for which the way of a table costs far too much.

Whatever is not plainly a short text in UTF-8 is left to that way, which gives the same result.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from bmhstream.columns.arrow_buffers import binary_array, text_array
from bmhstream.errors import InputError
from bmhstream.events.event_blocks import Events
from bmhstream.ingest.file_ledger import Ledger
from bmhstream.ingest.file_marks import Mark, Triples, triples_of
from bmhstream.ingest.input_account import Account
from bmhstream.readers.document_records import bytes_a_shingle, events_of_bags
from bmhstream.readers.input_reading import InputReader, document_key
from bmhstream.readers.input_sources import FileSource
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text import TextCut, bags_of_texts

# Too short for a word to be over the limit of an element, however it is normalised.
_LONGEST_BYTES = 1 << 16
_GROUP_BYTES = 1 << 19
_FILES_AHEAD = 64
# Signs of a binary file, an archive or a wide encoding.
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r"))


class SmallText(NamedTuple):
    path: str
    account: Account
    # What the store has of it.
    latest: Mark | None
    # None if it has not been written since then.
    data: bytes | None

    @property
    def is_news(self) -> bool:
        """Only once its account has its fingerprint."""
        latest, digest = self.latest, self.account.fingerprint.digest
        is_same = latest is not None and latest.finished and latest.digest == digest
        return self.data is not None and not is_same


def small_texts(
    paths: Iterable[str], reader: InputReader, ledger: Ledger, room: int
) -> Iterator[tuple[list[SmallText], Events]]:
    """Groups of files, each with the events of those that are news.

    There may be no pipe. Stops before the first file of another kind, or after about `room` events.
    """
    if reader.form.encoding not in (None, "utf-8"):
        return
    groups = filter(None, _groups(paths, reader, ledger, room * bytes_a_shingle(reader.cut)))
    cut = map_ahead(partial(_cut, reader.cut), groups, thread_count())
    for texts, events, triples, offsets in cut:
        for text, (start, stop) in zip(texts, pairwise(offsets), strict=True):
            text.account.fingerprint.add(triples[start:stop])
        news = np.array([text.is_news for text in texts])
        if not news.all():
            events = events.take(np.flatnonzero(news.repeat(np.diff(offsets))))
        yield texts, events


def _groups(
    paths: Iterable[str], reader: InputReader, ledger: Ledger, most_bytes: int
) -> Iterator[list[SmallText]]:
    group: list[SmallText] = []
    size = start = 0
    for text in _texts(iter(paths), ledger):
        if text.data is not None:
            reader.look_for_records(text.path, text.data)
            if not text.data.isascii():
                reader.look_for_spaces([text.data.decode()])
        group.append(text)
        size += len(text.data or b"")
        if size >= most_bytes:
            break
        if size - start >= _GROUP_BYTES:
            yield group
            group, start = [], size
    yield group


def _texts(paths: Iterator[str], ledger: Ledger) -> Iterator[SmallText]:
    while ahead := list(islice(paths, _FILES_AHEAD)):
        is_asked_for = False
        for index, path in enumerate(ahead):
            try:
                text = _read(path, ledger)
            except (OSError, InputError, UnicodeError):
                return
            if text is None:
                return
            yield text
            if text.data is not None and not is_asked_for:
                _ask_for(ahead[index + 1 :])
                is_asked_for = True


def _ask_for(paths: list[str]) -> None:
    """A disk brings many files at once several times as fast as one after another."""
    for path in paths if hasattr(os, "posix_fadvise") else ():
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.posix_fadvise(descriptor, 0, _LONGEST_BYTES, os.POSIX_FADV_WILLNEED)
            finally:
                os.close(descriptor)


def _read(path: str, ledger: Ledger) -> SmallText | None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        source = FileSource(path, descriptor)
        if source.status.st_size > _LONGEST_BYTES:
            return None
        account = ledger.account(source)
        document_key(account.key_name)
        latest = ledger.candidates(source, account).latest
        if latest and account.is_untouched:
            return SmallText(path, account, latest, None)
        data = source.read_at(0, _LONGEST_BYTES)
    finally:
        os.close(descriptor)
    if len(data.translate(None, _CONTROLS)) != source.status.st_size:
        return None
    if not data.isascii():
        data.decode()
    return SmallText(path, account, latest, data)


def _cut(
    cut: TextCut, texts: list[SmallText]
) -> tuple[list[SmallText], Events, Triples, list[int]]:
    bags = bags_of_texts(binary_array([text.data or b"" for text in texts]), cut)
    keys = text_array([text.account.key_name for text in texts])
    events = events_of_bags(keys.dictionary_encode(), bags)
    return texts, events, triples_of(events), bags.offsets.tolist()
