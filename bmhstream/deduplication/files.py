"""`dedup` for files: read them once, decide, and write the records that stay."""

import os
import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate, chain
from typing import IO, Any

import numpy as np
import pyarrow as pa

from bmhstream._core.documents import Texts
from bmhstream.deduplication.corpus import Corpus, DedupRule, Verdicts
from bmhstream.deduplication.output import chosen_rows, require_fit, write_records
from bmhstream.deduplication.record_reading import RecordFile, RecordReader
from bmhstream.readers.record_blocks import RecordBlock, RecordOptions
from bmhstream.readers.sources import input_paths, is_pipe
from bmhstream.readers.text_window import encoded
from bmhstream.scratch import tmpdir_errors
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text import lacks_spaces, pack_texts, text_at, text_tasks

NO_SPACES_NOTICE = (
    "some text is in a script without spaces, where a whole phrase counts as one word; "
    "--characters 3 finds its near-duplicates"
)


class Deduplication:
    """Call `decide`, then `write`. The records wait in a temporary file, so pipes can be read."""

    verdicts: Verdicts

    def __init__(
        self,
        inputs: Sequence[str],
        references: Sequence[str],
        request: RecordOptions,
        progress: Callable[[str, float], None],
        stack: ExitStack,
    ) -> None:
        self.paths = input_paths(inputs, request.notify)
        self.reference_paths = input_paths(references, request.notify)
        self.count = self.wordless = 0
        self._has_references = bool(references)
        self._folders = list(filter(os.path.isdir, inputs))
        self._request, self._progress = request, progress
        self._spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._spooler: Any = None
        self._files: list[RecordFile] = []
        self._reference_files: list[RecordFile] = []
        self._keys: list[Texts] = []
        self._bytes_read = 0

    def decide(self, rule: DedupRule, output: str) -> None:
        """`output` is only a name, which has to fit the format."""
        sizes = [0 if is_pipe(p) else os.path.getsize(p) for p in self.paths + self.reference_paths]
        total = sum(sizes)

        def on_bytes(count: int) -> None:
            self._bytes_read += count
            self._progress("reading", min(self._bytes_read / total, 1) if total else 0)

        threads = thread_count()
        reader = RecordReader(self._request, threads, on_bytes)
        references = RecordReader(self._request._replace(needs_key=False), threads, on_bytes)
        self._files, self._reference_files = reader.files, references.files
        with tempfile.TemporaryFile() as shingles:
            corpus = Corpus(rule, shingles)

            def add(blocks: Iterable[RecordBlock]) -> None:
                tasks = chain.from_iterable(self._texts(block, rule) for block in blocks)
                for documents in map_ahead(rule.documents, tasks, threads):
                    corpus.add(documents)

            add(self._spooled(reader.blocks(self.paths, self._folders), output))
            for file in self._files:
                require_fit(file, self._files[0], output)
            self.count, self.wordless = corpus.count, corpus.wordless
            add(references.blocks(self.reference_paths, ()))
            if self._has_references and corpus.count == self.count:
                self._request.notify("--against has no records, so nothing is dropped for it")
            self.verdicts = corpus.verdicts(
                self.count, self._request.notify, lambda share: self._progress("comparing", share)
            )

    def _spooled(self, blocks: Iterable[RecordBlock], output: str) -> Iterator[RecordBlock]:
        for block in blocks:
            require_fit(self._files[-1], self._files[0], output)
            with tmpdir_errors():
                self._spooler = self._spooler or pa.ipc.new_stream(
                    self._spool, block.records.schema
                )
                self._spooler.write_batch(block.records)
            yield block

    def _texts(self, block: RecordBlock, rule: DedupRule) -> Iterator[Texts]:
        if self._request.fields.key is not None:
            self._keys.append(
                pack_texts(list(map(_key_text, block.keys or [None] * len(block.texts))))
            )
        if rule.cut.characters is None and lacks_spaces(block.texts):
            self._request.notify(NO_SPACES_NOTICE)
        return text_tasks(block.texts)

    def write(self, output: IO[bytes]) -> None:
        if self._files:
            write_records(output, self._survivors(), self._files, self._request.notify)

    def _survivors(self) -> Iterator[pa.RecordBatch]:
        if self._spooler is None:
            return
        with tmpdir_errors():
            self._spooler.close()
            self._spool.seek(0)
        stays, done = self.verdicts.kept_for == np.arange(self.count), 0
        for batch in pa.ipc.open_stream(self._spool):
            yield chosen_rows(batch, stays[done : done + len(batch)])
            done += len(batch)
            self._progress("writing", done / self.count)

    def removals(self) -> Iterator[tuple[str, str, float]]:
        """The key of each record that goes, that of the one kept for it, and their similarity."""
        files = self._files + self._reference_files
        file_starts = [0, *accumulate(file.count for file in files)]
        # Python keeps the bytes of a name that the locale cannot decode as surrogates.
        names = [
            encoded(os.path.normpath(file.name)).decode(errors="backslashreplace") for file in files
        ]
        block_starts = [0, *accumulate(len(keys.offsets) - 1 for keys in self._keys)]

        def key(number: int) -> str:
            block = bisect_right(block_starts, number) - 1
            if self._keys and (given := text_at(self._keys[block], number - block_starts[block])):
                return given.decode(errors="backslashreplace")
            file = bisect_right(file_starts, number) - 1
            return f"{names[file]}:{number - file_starts[file] + 1}"

        kept_for, similarities = self.verdicts
        for number in np.flatnonzero(kept_for != np.arange(self.count)):
            yield key(int(number)), key(int(kept_for[number])), float(similarities[number])


def _key_text(key: object) -> bytes:
    if isinstance(key, bytes):
        return key
    return b"" if key is None else str(key).encode(errors="backslashreplace")
