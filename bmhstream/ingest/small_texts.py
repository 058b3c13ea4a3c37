"""A fast path for `--text` on many small files, which are read and tokenized in groups.

The general reader costs far more for each file than a short text does. This path takes only files
that are plainly short texts in UTF-8. It leaves any other to the general reader, which would give
the same result for these too.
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
from bmhstream.ingest.checkpoints import EventRecords, digest_of, event_records
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition, InputIdentity, ReadState
from bmhstream.ingest.resumption import Resumption
from bmhstream.readers.documents import bytes_per_shingle, events_of_bags
from bmhstream.readers.events import Events
from bmhstream.readers.input_reader import InputReader, document_key
from bmhstream.readers.sources import FileSource
from bmhstream.store.tables.checkpoint_format import Checkpoint
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text import Tokenizer, bags_of_texts

# In a file this short, no word can exceed the limit for an element, however it is normalised.
_MAX_FILE_BYTES = 1 << 16
_GROUP_BYTES = 1 << 19
_FILES_PREFETCHED = 64
# These bytes are signs of a binary file, an archive or a wide encoding.
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\r"))


class _SmallText(NamedTuple):
    identity: InputIdentity
    # The checkpoint that the file may continue.
    latest: Checkpoint | None
    # The file's bytes, or None if it has not been written since that checkpoint.
    data: bytes | None

    def final_position(self, records: EventRecords) -> FilePosition:
        """Return the position after these events: UNCHANGED if the store has them, or FINISHED."""
        latest = self.latest
        is_same = latest and latest.finished and latest.digest == digest_of(records)
        if self.data is None or is_same:
            return FilePosition(self.identity, Resumption(latest, is_unchanged=True))
        position = FilePosition(self.identity, Resumption())
        position.advance(records)
        position.finish()
        return position


def small_texts(
    paths: Iterable[str], reader: InputReader, ledger: FileLedger, room: int
) -> Iterator[tuple[list[FilePosition], Events]]:
    """Yield, for each group of files, their positions and the events of the new or changed ones.

    Stop before the first file that is no small text, or after about `room` events. None of the
    paths may be a pipe.
    """
    if reader.options.encoding not in (None, "utf-8"):
        return
    max_bytes = room * bytes_per_shingle(reader.tokenizer)
    groups = filter(None, _groups(paths, reader, ledger, max_bytes))
    tokenized = map_ahead(partial(_tokenize, reader.tokenizer), groups, thread_count())
    for texts, events, records, offsets in tokenized:
        positions = [
            text.final_position(records[start:stop])
            for text, (start, stop) in zip(texts, pairwise(offsets), strict=True)
        ]
        is_new = np.array([position.state is ReadState.FINISHED for position in positions])
        if not is_new.all():
            events = events.take(np.flatnonzero(is_new.repeat(np.diff(offsets))))
        yield positions, events


def _groups(
    paths: Iterable[str], reader: InputReader, ledger: FileLedger, max_bytes: int
) -> Iterator[list[_SmallText]]:
    """Yield the texts in groups, up to about `max_bytes` in all. The last group may be empty."""
    group: list[_SmallText] = []
    size = group_start = 0
    for text in _texts(iter(paths), ledger):
        if text.data is not None:
            reader.warn_if_records(text.identity.path, text.data)
            if not text.data.isascii():
                reader.warn_if_unspaced([text.data.decode()])
        group.append(text)
        size += len(text.data or b"")
        if size >= max_bytes:
            break
        if size - group_start >= _GROUP_BYTES:
            yield group
            group, group_start = [], size
    yield group


def _texts(paths: Iterator[str], ledger: FileLedger) -> Iterator[_SmallText]:
    """Yield the files up to the first that is no small text, or that cannot be read."""
    while batch := list(islice(paths, _FILES_PREFETCHED)):
        is_prefetched = False
        for index, path in enumerate(batch):
            try:
                text = _read(path, ledger)
            except (OSError, InputError, UnicodeError):
                return  # the general reader will deal with it
            if text is None:
                return
            yield text
            # Only once a file had to be read, since untouched files need no reading.
            if text.data is not None and not is_prefetched:
                _prefetch(batch[index + 1 :])
                is_prefetched = True


def _prefetch(paths: list[str]) -> None:
    """Ask the system for all these files at once, which is several times as fast as one by one."""
    for path in paths if hasattr(os, "posix_fadvise") else ():
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.posix_fadvise(descriptor, 0, _MAX_FILE_BYTES, os.POSIX_FADV_WILLNEED)
            finally:
                os.close(descriptor)


def _read(path: str, ledger: FileLedger) -> _SmallText | None:
    """Read a file, or return None if it is too long or does not look like text."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        source = FileSource(path, descriptor)
        if source.status.st_size > _MAX_FILE_BYTES:
            return None
        identity = ledger.identify(source)
        document_key(identity.key_name)  # raises if the name cannot be a key
        latest = ledger.latest(identity)
        if latest and identity.is_untouched:
            return _SmallText(identity, latest, None)
        data = source.read_at(0, _MAX_FILE_BYTES)
    finally:
        os.close(descriptor)
    if len(data.translate(None, _CONTROL_BYTES)) != source.status.st_size:
        return None
    if not data.isascii():
        data.decode()  # raises unless it is UTF-8
    return _SmallText(identity, latest, data)


def _tokenize(
    tokenizer: Tokenizer, texts: list[_SmallText]
) -> tuple[list[_SmallText], Events, EventRecords, list[int]]:
    """Return the texts, their events, those as records, and where each text's events start."""
    bags = bags_of_texts(binary_array([text.data or b"" for text in texts]), tokenizer)
    keys = text_array([text.identity.key_name for text in texts])
    events = events_of_bags(keys.dictionary_encode(), bags)
    return texts, events, event_records(events), bags.offsets.tolist()
