"""Opening a store for a command."""

import operator
import string
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from bmhstream.cli.output import notice
from bmhstream.errors import BmhstreamError, EstimateWarning, UnknownKeyError
from bmhstream.store import SketchStore

if TYPE_CHECKING:
    from bmhstream.store import SketchStore


@contextmanager
def existing_store(
    path: Path, *, writable: bool = False, notify: Callable[[str], None] = notice
) -> Iterator["SketchStore"]:
    """Never creates a store. A key that turns out to be missing gets close matches."""
    from bmhstream.store import SketchStore

    with (
        _warnings_as_notices(notify),
        SketchStore(path, readonly=not writable, create=False) as store,
    ):
        try:
            yield store
        except UnknownKeyError as error:
            key = error.args[0]
            if close := close_keys(store, key):
                advice = f"did you mean {' or '.join(map(repr, close))}?"
            else:
                advice = "`bmhstream keys` lists its keys" if store else "it is empty"
            raise BmhstreamError(f"no key {key!r} in {path}; {advice}") from None


@contextmanager
def _warnings_as_notices(notify: Callable[[str], None]) -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=EstimateWarning):
        warnings.showwarning = lambda message, *_, **__: notify(str(message))
        yield


# Finds the keys that a mistyped one may stand for, in a time that a store's size does not set.


_MOST_SUGGESTED = 3
_LEAST_LIKENESS = 0.6
# A store up to this size is searched whole.
_KEYS_SAMPLED = 1000
_NEIGHBOURS = 50
_MOST_LOOKUPS = 5000
_MOST_CHARACTERS_LOOKED_UP = 2_000_000
# difflib is quadratic, so it sees only this much of the part in which two keys differ.
_LONGEST_COMPARED = 40


def close_keys(store: SketchStore, typed: str) -> list[str]:
    """The best first."""
    # The first mistake cannot lie beyond the longest start that the key shares with a stored one.
    shared = bisect_left(
        range(1, len(typed) + 1), True, key=lambda end: not _starting(store, typed[:end], 1)
    )
    nearby = set(_starting(store, "", _KEYS_SAMPLED))
    for end in range(max(shared - 3, 1), shared + 1):
        nearby.update(_starting(store, typed[:end], _NEIGHBOURS))
    alphabet = sorted(set(typed + string.digits).union(*nearby))
    guesses = chain(_respellings(typed), _single_edits(typed, shared, alphabet[:128]))
    lookups = min(_MOST_LOOKUPS, _MOST_CHARACTERS_LOOKED_UP // len(typed))
    nearby.update(guess for guess in islice(guesses, lookups) if guess in store)

    likeness = {key: _likeness(typed.strip().casefold(), key.strip().casefold()) for key in nearby}
    ranked = sorted(nearby, key=lambda key: (-likeness[key], key))
    return [key for key in ranked[:_MOST_SUGGESTED] if likeness[key] >= _LEAST_LIKENESS]


def _starting(store: SketchStore, prefix: str, most: int) -> list[str]:
    return list(islice(store.keys_with_prefix(prefix), most))


def _respellings(typed: str) -> tuple[str, ...]:
    bare = typed.strip()
    return bare, bare.lower(), bare.upper(), bare.title(), bare.capitalize()


def _single_edits(typed: str, last: int, alphabet: list[str]) -> Iterator[str]:
    for place in range(last, -1, -1):
        head, tail = typed[:place], typed[place:]
        yield head + tail[1:]
        yield head + tail[1:2] + tail[:1] + tail[2:]
        for char in alphabet:
            yield head + char + tail[1:]
            yield head + char + tail


def _likeness(a: str, b: str) -> float:
    """The share of characters that match, where letters in the wrong order count a little."""
    total = len(a) + len(b)
    head = _shared_start(a, b)
    tail = _shared_start(a[head:][::-1], b[head:][::-1])
    a, b = (text[head : len(text) - tail][:_LONGEST_COMPARED] for text in (a, b))
    matcher = SequenceMatcher(None, a, b)
    middle = (len(a) + len(b)) * (3 * matcher.ratio() + matcher.quick_ratio()) / 4
    return (2 * (head + tail) + middle) / total if total else 1.0


def _shared_start(a: str, b: str) -> int:
    return sum(takewhile(bool, map(operator.eq, a, b)))
