"""`dedup` for a list or column of texts."""

import tempfile
import warnings
from typing import Any

from bmhstream._core import Integers
from bmhstream.deduplication.corpus import Corpus, DedupRule, Keep
from bmhstream.errors import InputWarning
from bmhstream.params import checked_integer
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text.text_cut import text_tasks


def dedup(
    texts: Any,
    *,
    threshold: float = 0.8,
    shingle: int | None = None,
    characters: int | None = None,
    keep: Keep = "first",
    against: Any = None,
    threads: int | None = None,
) -> Integers:
    """For each text, the position of the one that is kept for it: its own, if it stays.

    A text goes only if its exact similarity to a kept one reaches `threshold`. Texts are folded and
    cut into runs of `shingle` words (3 by default), or of `characters` characters. Those that are
    missing or have no words all stay. One that goes for `against[j]` gets `len(texts) + j`.
    """
    rule = DedupRule.of(threshold, shingle, characters, keep)
    workers = thread_count() if threads is None else checked_integer("threads", threads, 1, 1024)
    with tempfile.TemporaryFile() as file:
        corpus = Corpus(rule, file)

        def add(column: Any) -> int:
            for documents in map_ahead(rule.documents, text_tasks(column), workers):
                corpus.add(documents)
            return corpus.count

        count = add(texts)
        if against is not None:
            add(against)
        return corpus.verdicts(count, _warn, lambda _: None).kept_for


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
