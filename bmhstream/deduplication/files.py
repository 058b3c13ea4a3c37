"""`dedup` for files: read them once, decide, and write the records that are kept.

The records wait in a temporary file meanwhile, so the input may be a pipe.
"""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from operator import call
from typing import IO, Any

import numpy as np
import pyarrow as pa

from bmhstream._core.documents import Texts
from bmhstream.deduplication.corpus import Corpus, DedupRule, Verdicts
from bmhstream.deduplication.output import filter_batch, require_compatible, write_records
from bmhstream.errors import InputError
from bmhstream.readers.record_blocks import RecordBlock, RecordFile, RecordOptions
from bmhstream.readers.sources import Part, input_paths, is_pipe, open_source, source_parts
from bmhstream.readers.table_folders import delta_file, partition_values
from bmhstream.readers.table_reader import open_records
from bmhstream.readers.text_window import encoded
from bmhstream.scratch import ScratchFile, temporary_file, tmpdir_errors
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text import lacks_spaces, pack_texts, text_at, text_tasks

# A JSON field that none of a file's first so many records has is taken to be misspelt.
_RECORDS_TO_FIND_A_FIELD = 100_000


class Deduplication:
    """One run over files. Call `decide`, and then `write` and `removals`.

    The records of the inputs are numbered from 0, and those of the references follow them.
    """

    verdicts: Verdicts

    def __init__(
        self,
        inputs: Sequence[str],
        references: Sequence[str],
        options: RecordOptions,
        progress: Callable[[str, float], None],
        stack: ExitStack,
    ) -> None:
        """`progress` is given a stage's name and its share done. `stack` closes the spool."""
        self.paths = input_paths(inputs, options.notify)
        self.reference_paths = input_paths(references, options.notify)
        # How many records the inputs have, and how many of them have no words.
        self.count = self.wordless = 0
        self._has_references = bool(references)
        self._folders = list(filter(os.path.isdir, inputs))
        self._options, self._progress, self._threads = options, progress, thread_count()
        self._spool = stack.enter_context(temporary_file())
        self._spool_writer: Any = None
        # The files that have been opened, and the number of records in each.
        self._files: list[RecordFile] = []
        self._file_sizes: list[int] = []
        self._input_files: list[RecordFile] = []
        # With --key: the keys of each block. A missing key is empty.
        self._keys: list[Texts] = []
        self._bytes_read = self._total_bytes = 0

    def decide(self, rule: DedupRule, output: str) -> None:
        """Read all files and set `verdicts`. `output` is a name, which has to suit their format."""
        notify, paths = self._options.notify, self.paths + self.reference_paths
        self._total_bytes = sum(os.path.getsize(path) for path in paths if not is_pipe(path))
        with ScratchFile() as ids_file:
            corpus = Corpus(rule, ids_file, self._threads)
            blocks = self._read(self.paths, self._folders, self._options)
            corpus.add(self._texts(self._spooled(blocks, output), rule))
            self.count, self.wordless = corpus.count, corpus.wordless
            self._input_files = self._files.copy()
            for file in self._input_files:  # some may have had no records
                require_compatible(file, self._files[0], output)
            blocks = self._read(self.reference_paths, [], self._options._replace(needs_key=False))
            corpus.add(self._texts(blocks, rule))
            if self._has_references and corpus.count == self.count:
                notify("--against has no records, so nothing is dropped for it")
            self.verdicts = corpus.decide(
                self.count, notify, lambda share: self._progress("comparing", share)
            )

    def write(self, output: IO[bytes]) -> None:
        """Write the kept records, in the format of the inputs."""
        if self._input_files:
            write_records(output, self._kept_records(), self._input_files, self._options.notify)

    def removals(self) -> Iterator[tuple[str, str, float]]:
        """Yield the key of each dropped record, that of its kept match, and their similarity."""
        file_starts = [0, *accumulate(self._file_sizes)]
        block_starts = [0, *accumulate(len(keys.offsets) - 1 for keys in self._keys)]
        # Python keeps the bytes of a name that the locale cannot decode as surrogates.
        names = [
            encoded(os.path.normpath(file.name)).decode(errors="backslashreplace")
            for file in self._files
        ]

        def key(number: int) -> str:
            block = bisect_right(block_starts, number) - 1
            if self._keys and (given := text_at(self._keys[block], number - block_starts[block])):
                return given.decode(errors="backslashreplace")
            file = bisect_right(file_starts, number) - 1
            return f"{names[file]}:{number - file_starts[file] + 1}"

        kept_for, similarities = self.verdicts
        for number in np.flatnonzero(kept_for != np.arange(self.count)):
            yield key(int(number)), key(int(kept_for[number])), float(similarities[number])

    def _read(
        self, paths: list[str], folders: list[str], options: RecordOptions
    ) -> Iterator[RecordBlock]:
        """Yield the records of the files, and report the progress."""
        for path in paths:
            partitions, before = _partitions(path, folders), self._bytes_read
            with open_source(path) as source:
                for part in source_parts(source, options.notify):
                    for block in self._read_part(part, options, partitions):
                        yield block
                        self._bytes_read, total = before + source.bytes_read, self._total_bytes
                        self._progress("reading", min(self._bytes_read / total, 1) if total else 0)

    def _read_part(
        self, part: Part, options: RecordOptions, partitions: dict[str, str]
    ) -> Iterator[RecordBlock]:
        """Yield the records of one file. Raise at a bad record, or a field that no record has."""
        with ExitStack() as stack:
            if (file := open_records(part, options, partitions, stack)) is None:
                return
            self._files.append(file)
            self._file_sizes.append(0)
            missing: dict[str, str] = {}
            for block in map_ahead(call, file.tasks, self._threads):
                if block.errors:
                    raise InputError(block.errors[min(block.errors)])
                if not len(block.originals):
                    continue
                so_far = missing if self._file_sizes[-1] else block.missing_fields
                missing = {role: so_far[role] for role in so_far if role in block.missing_fields}
                self._file_sizes[-1] += len(block.originals)
                if self._file_sizes[-1] > _RECORDS_TO_FIND_A_FIELD:
                    _require_fields(part.name, missing, options)
                yield block
            _require_fields(part.name, missing, options)

    def _spooled(self, blocks: Iterable[RecordBlock], output: str) -> Iterator[RecordBlock]:
        """Pass the blocks on, after writing their originals to the spool as an Arrow stream."""
        for block in blocks:
            require_compatible(self._files[-1], self._files[0], output)
            with tmpdir_errors():
                if self._spool_writer is None:
                    self._spool_writer = pa.ipc.new_stream(self._spool, block.originals.schema)
                self._spool_writer.write_batch(block.originals)
            yield block

    def _texts(self, blocks: Iterable[RecordBlock], rule: DedupRule) -> Iterator[Texts]:
        """Yield the blocks' texts, and remember their keys."""
        for block in blocks:
            if self._options.fields.key is not None:
                keys = block.keys or [None] * len(block.texts)
                self._keys.append(pack_texts(list(map(_key_bytes, keys))))
            if rule.tokenizer.characters is None and lacks_spaces(block.texts):
                self._options.notify(
                    "some text is in a script without spaces, where a whole phrase counts as one "
                    "word; --characters 3 finds its near-duplicates"
                )
            yield from text_tasks(block.texts)

    def _kept_records(self) -> Iterator[pa.RecordBatch]:
        if self._spool_writer is None:
            return
        with tmpdir_errors():
            self._spool_writer.close()
            self._spool.seek(0)
        is_kept, done = self.verdicts.kept_for == np.arange(self.count), 0
        for batch in pa.ipc.open_stream(self._spool):
            yield filter_batch(batch, is_kept[done : done + len(batch)])
            done += len(batch)
            self._progress("writing", done / self.count)


def _partitions(path: str, folders: list[str]) -> dict[str, str]:
    """Return the partition values that a file's records would lose in one joint output.

    They come from a Delta log, and from the folders below the one that the user named.
    """
    starts = (os.path.join(folder, "") for folder in folders)
    below = next((path.removeprefix(start) for start in starts if path.startswith(start)), "")
    partitions = partition_values(below)
    if logged := delta_file(path):
        named_by_user = partition_values(path).keys() - partitions.keys()
        for column, value in logged.partition_values.items():
            if column not in named_by_user:
                partitions[column] = value
    return partitions


def _require_fields(name: str, missing: dict[str, str], options: RecordOptions) -> None:
    for role, message in missing.items():
        if role != "key" or options.needs_key:
            raise InputError(f"{name}: {message}")


def _key_bytes(key: object) -> bytes:
    if isinstance(key, bytes):
        return key
    return b"" if key is None else str(key).encode(errors="backslashreplace")
