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
from bmhstream.ingest.checkpoints import Checkpoint, EventRecords, digest_of, event_records
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition, InputIdentity, ReadState
from bmhstream.ingest.resumption import Resumption
from bmhstream.readers.documents import bytes_per_shingle, events_of_bags
from bmhstream.readers.events import Events
from bmhstream.readers.input_reader import InputReader, document_key
from bmhstream.readers.sources import FileSource
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text import Tokenizer, bags_of_texts

# Too short for a word to be over the limit of an element, however it is normalised.
_LONGEST_BYTES = 1 << 16
_GROUP_BYTES = 1 << 19
_FILES_AHEAD = 64
# Signs of a binary file, an archive or a wide encoding.
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r"))


class SmallText(NamedTuple):
    identity: InputIdentity
    # What the store has of it.
    latest: Checkpoint | None
    # None if it has not been written since then.
    data: bytes | None

    def position(self, triples: EventRecords) -> FilePosition:
        """Move past all the text's events, unless the store has just those."""
        latest = self.latest
        is_same = latest and latest.finished and latest.digest == digest_of(triples)
        if self.data is None or is_same:
            return FilePosition(self.identity, Resumption(latest, is_whole=True))
        position = FilePosition(self.identity, Resumption())
        position.advance_by(triples)
        position.finish()
        return position


def small_texts(
    paths: Iterable[str], reader: InputReader, ledger: FileLedger, room: int
) -> Iterator[tuple[list[FilePosition], Events]]:
    """Read groups of files, each with the events of those that are news.

    There may be no pipe. Stops before the first file of another kind, or after about `room` events.
    """
    if reader.form.encoding not in (None, "utf-8"):
        return
    groups = filter(None, _groups(paths, reader, ledger, room * bytes_per_shingle(reader.cut)))
    cut = map_ahead(partial(_cut, reader.cut), groups, thread_count())
    for texts, events, triples, offsets in cut:
        positions = [
            text.position(triples[start:stop])
            for text, (start, stop) in zip(texts, pairwise(offsets), strict=True)
        ]
        news = np.array([position.state is ReadState.FINISHED for position in positions])
        if not news.all():
            events = events.take(np.flatnonzero(news.repeat(np.diff(offsets))))
        yield positions, events


def _groups(
    paths: Iterable[str], reader: InputReader, ledger: FileLedger, most_bytes: int
) -> Iterator[list[SmallText]]:
    group: list[SmallText] = []
    size = start = 0
    for text in _texts(iter(paths), ledger):
        if text.data is not None:
            reader.warn_if_records(text.identity.path, text.data)
            if not text.data.isascii():
                reader.warn_if_unspaced([text.data.decode()])
        group.append(text)
        size += len(text.data or b"")
        if size >= most_bytes:
            break
        if size - start >= _GROUP_BYTES:
            yield group
            group, start = [], size
    yield group


def _texts(paths: Iterator[str], ledger: FileLedger) -> Iterator[SmallText]:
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


def _read(path: str, ledger: FileLedger) -> SmallText | None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        source = FileSource(path, descriptor)
        if source.status.st_size > _LONGEST_BYTES:
            return None
        identity = ledger.identify(source)
        document_key(identity.key_name)
        latest = ledger.latest(identity)
        if latest and identity.is_untouched:
            return SmallText(identity, latest, None)
        data = source.read_at(0, _LONGEST_BYTES)
    finally:
        os.close(descriptor)
    if len(data.translate(None, _CONTROLS)) != source.status.st_size:
        return None
    if not data.isascii():
        data.decode()
    return SmallText(identity, latest, data)


def _cut(
    cut: Tokenizer, texts: list[SmallText]
) -> tuple[list[SmallText], Events, EventRecords, list[int]]:
    bags = bags_of_texts(binary_array([text.data or b"" for text in texts]), cut)
    keys = text_array([text.identity.key_name for text in texts])
    events = events_of_bags(keys.dictionary_encode(), bags)
    return texts, events, event_records(events), bags.offsets.tolist()
