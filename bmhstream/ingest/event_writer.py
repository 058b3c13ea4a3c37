"""Commit events together with the positions of their sources, be those files or Kafka partitions.

This is also the home of what `ingest` and the connectors both say about a store's window.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bmhstream.columns.unix_times import NO_TIME
from bmhstream.params import Params
from bmhstream.readers.data_warnings import GridLosses
from bmhstream.readers.events import Events, dictionary_keys
from bmhstream.readers.future_times import JumpLimit
from bmhstream.readers.options import Notify, silently
from bmhstream.store import SketchStore, internal
from bmhstream.store.batch import IngestBatch, PositionCheck
from bmhstream.store.windows.sliding import Slide
from bmhstream.store.windows.spans import (
    NO_STEP,
    Span,
    span_milliseconds,
    span_text,
)


class _Counts(NamedTuple):
    events: int = 0
    repeated: int = 0
    late: int = 0


class EventWriter:
    """Commits events with their positions, and counts what has been committed."""

    def __init__(self, params: Params, on_all_expired: Notify = silently) -> None:
        """`on_all_expired` is called once, if the window moves past all that the store had."""
        self.skipped = self.expired = 0
        self.losses = GridLosses(params)
        self._on_all_expired = on_all_expired
        self._first_slide: Slide | None = None
        # The counts before the latest batch, that batch, and its number of events. Ctrl-C can come
        # between a commit and the next line, so the batch itself is asked whether it counts.
        self._latest: tuple[_Counts, IngestBatch | None, int] = _Counts(), None, 0

    @property
    def events(self) -> int:
        return self._counts().events

    @property
    def repeated(self) -> int:
        return self._counts().repeated

    @property
    def late(self) -> int:
        return self._counts().late

    def write(
        self,
        store: SketchStore,
        blocks: Sequence[Events],
        positions: Mapping[str, Any],
        expected: Mapping[str, Any],
        discards: Iterable[str] = (),
        settings: Iterable[tuple[str, str]] = (),
        check: PositionCheck | None = None,
    ) -> None:
        """In one transaction, drop the keys in `discards`, add the events and set the positions.

        If a position no longer has its `expected` value, or if `check` raises, nothing is applied.
        The `settings` are recorded only if there are events.
        """
        batch = internal.ingest_batch(store)
        self._latest = self._counts(), batch, sum(events.size for events in blocks)
        with batch:
            batch.move_positions(positions, expected, check)
            for key in discards:
                batch.discard(key)
            if blocks:
                for name, value in settings:
                    batch.add_setting(name, value)
                keys, ids, weights, _, times = zip(*blocks, strict=True)
                if len({column.type for column in keys}) > 1:
                    keys = tuple(map(dictionary_keys, keys))
                batch.update(
                    pa.chunked_array(keys),
                    np.concatenate(ids),
                    np.concatenate(weights),
                    times=None if times[0] is None else np.concatenate(times).view("M8[ms]"),
                )
        for events in blocks:
            self.losses.count(events.weights)
        if batch.slide is not None:
            self._note_expiry(batch.slide, store)

    def _counts(self) -> _Counts:
        earlier, batch, size = self._latest
        if batch is None or not batch.committed:
            return earlier
        events, repeated, late = earlier
        return _Counts(events + size, repeated + batch.repeated, late + batch.late)

    def _note_expiry(self, slide: Slide, store: SketchStore) -> None:
        """Count the keys that a commit expired, and warn if nothing older is left."""
        first = self._first_slide = self._first_slide or slide
        self.expired += slide.expired
        if 0 < slide.keys_before == slide.expired:
            lost = "every key that the store had"
        elif 0 < first.keys_before <= self.expired and slide.oldest_after > first.newest_before:
            lost = "every event that the store had before this run"
        else:
            return
        notify, self._on_all_expired = self._on_all_expired, silently
        end = internal.window_state_of(store).facts()["window_end"]
        notify(
            f"{lost} has expired, as its window now ends at {end}. If a wrong time moved it, "
            "go back to a backup or start a new store, and pass --max-jump"
        )


def checked_jump(max_jump: Span | None) -> int | None:
    """Return the span of `--max-jump` in milliseconds."""
    return None if max_jump is None else span_milliseconds("--max-jump", max_jump)


def jump_limit(span: int | None, get_store: Callable[[], SketchStore | None]) -> JumpLimit | None:
    """Build the `--max-jump` limit of one run. `get_store` returns None until the store exists."""

    def stored_newest() -> int:
        # A store knows only the step of its newest time, so take the last moment of that step.
        store = get_store()
        if store is None or (state := internal.window_state_of(store)).newest == NO_STEP:
            return NO_TIME
        return (state.newest + 1) * state.window.step - 1

    return None if span is None else JumpLimit(span, span_text(span), stored_newest)


def window_summary(store: SketchStore, expired: int) -> str:
    """Return what a run's closing line says about the store's window; nothing if it has none."""
    if store.window is None:
        return ""
    facts = internal.window_state_of(store).facts()
    held = "{window_start} to {window_end}".format_map(facts) if facts["window_end"] else "no times"
    return f"{expired:,} {'key' if expired == 1 else 'keys'} expired; the window holds {held}"


def late_notice(count: int, store: SketchStore) -> str:
    window = internal.window_of(store)
    assert window is not None
    events = "1 event was" if count == 1 else f"{count:,} events were"
    return f"{events} too old for the window of {window.options()['window']}, and left out"


def has_doubled(before: int, now: int) -> bool:
    """Return whether a count has passed a power of two.

    Warning only then keeps a steady trickle from flooding the log.
    """
    return now.bit_length() > before.bit_length()
