"""Open a store for a command, and suggest close keys when the user mistypes one."""

import operator
import string
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from bmhstream.cli.output import notice
from bmhstream.errors import BmhstreamError, EstimateWarning, UnknownKeyError

if TYPE_CHECKING:
    from bmhstream.store import SketchStore

_MAX_SUGGESTIONS = 3
_MIN_SIMILARITY = 0.6
# The first keys of the store are always candidates, so a small store is searched whole.
_FIRST_KEYS = 1000
_KEYS_PER_PREFIX = 50
_MAX_LOOKUPS = 5000
_MAX_CHARACTERS_LOOKED_UP = 2_000_000
# difflib is quadratic, so it sees only this much of the part in which two keys differ.
_MAX_CHARACTERS_COMPARED = 40


@contextmanager
def existing_store(
    path: Path, *, writable: bool = False, notify: Callable[[str], None] = notice
) -> Iterator["SketchStore"]:
    """Open a store, but never create one.

    Inside the block, warnings go to `notify`, and the error for a missing key suggests close ones.
    """
    from bmhstream.store import SketchStore

    with warnings.catch_warnings(action="always", category=EstimateWarning):
        warnings.showwarning = lambda message, *_, **__: notify(str(message))
        with SketchStore(path, readonly=not writable, create=False) as store:
            try:
                yield store
            except UnknownKeyError as error:
                key = error.args[0]
                raise BmhstreamError(f"no key {key!r} in {path}; {_advice(store, key)}") from None


def _advice(store: "SketchStore", missing_key: str) -> str:
    if close := close_keys(store, missing_key):
        return f"did you mean {' or '.join(map(repr, close))}?"
    return "`bmhstream keys` lists its keys" if store else "it is empty"


def close_keys(store: "SketchStore", typed: str) -> list[str]:
    """Return the stored keys that are most like a mistyped one, the best first.

    The time does not grow with the store. The candidates are the store's first keys, keys that
    share a prefix with `typed`, and those of its respellings and single edits that exist.
    """

    def with_prefix(length: int, limit: int) -> list[str]:
        return list(islice(store.keys_with_prefix(typed[:length]), limit))

    # The first mistake cannot lie beyond the longest prefix that `typed` shares with a stored key.
    shared = bisect_left(range(1, len(typed) + 1), True, key=lambda end: not with_prefix(end, 1))
    candidates = set(with_prefix(0, _FIRST_KEYS))
    for length in range(max(shared - 3, 1), shared + 1):
        candidates.update(with_prefix(length, _KEYS_PER_PREFIX))

    alphabet = sorted(set(typed + string.digits).union(*candidates))
    bare = typed.strip()
    respellings = bare, bare.lower(), bare.upper(), bare.title(), bare.capitalize()
    guesses = chain(respellings, _single_edits(typed, shared, alphabet[:128]))
    lookups = min(_MAX_LOOKUPS, _MAX_CHARACTERS_LOOKED_UP // len(typed))
    candidates.update(guess for guess in islice(guesses, lookups) if guess in store)

    scores = {key: _similarity(bare.casefold(), key.strip().casefold()) for key in candidates}
    ranked = sorted(candidates, key=lambda key: (-scores[key], key))
    return [key for key in ranked[:_MAX_SUGGESTIONS] if scores[key] >= _MIN_SIMILARITY]


def _single_edits(typed: str, last_index: int, alphabet: list[str]) -> Iterator[str]:
    """Yield each deletion, swap, replacement and insertion, from `last_index` back to the start."""
    for index in range(last_index, -1, -1):
        head, tail = typed[:index], typed[index:]
        yield head + tail[1:]
        yield head + tail[1:2] + tail[:1] + tail[2:]
        for char in alphabet:
            yield head + char + tail[1:]
            yield head + char + tail


def _similarity(a: str, b: str) -> float:
    """Return the fraction of characters that match. Those in the wrong order count a little."""
    from difflib import SequenceMatcher

    total = len(a) + len(b)
    head = _common_prefix_length(a, b)
    tail = _common_prefix_length(a[head:][::-1], b[head:][::-1])
    a, b = (text[head : len(text) - tail][:_MAX_CHARACTERS_COMPARED] for text in (a, b))
    matcher = SequenceMatcher(None, a, b)
    middle = (len(a) + len(b)) * (3 * matcher.ratio() + matcher.quick_ratio()) / 4
    return (2 * (head + tail) + middle) / total if total else 1.0


def _common_prefix_length(a: str, b: str) -> int:
    return sum(takewhile(bool, map(operator.eq, a, b)))
