"""Gather events from one input or several, and commit them with the inputs' positions."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bmhstream.columns import element_ids
from bmhstream.events.arrays import numbers_of
from bmhstream.events.grid_losses import GridLosses
from bmhstream.events.ledger import Account
from bmhstream.events.rows import Events
from bmhstream.params import checked_params
from bmhstream.store import SketchStore
from bmhstream.store.files import holds_store

# A batch ends early where its keys would take more than this, as signatures or as text.
_KEY_BYTES = 128 << 20
_BYTES_BESIDE_SIGNATURE = 512
_MOST_INPUTS = 1000


@dataclass
class Share:
    """What one input has in the pending batch."""

    path: str
    account: Account
    blocks: list[Events] = field(default_factory=list)
    skipped: int = 0
    discards: list[str] = field(default_factory=list)


class Committer:
    """The store is created by the first commit that has an event."""

    def __init__(self, path: Path, parameters: dict[str, Any], batch_size: int) -> None:
        self._path, self._parameters, self._batch_size = path, parameters, batch_size
        self.store: SketchStore | None = None
        self.params = checked_params(**parameters)
        self.losses = GridLosses(self.params)
        if holds_store(path):
            self._open()
        self._most_keys = _KEY_BYTES // (8 * self.params.size + _BYTES_BESIDE_SIGNATURE)
        # What has been committed.
        self.events = self.skipped = self.repeated = 0
        # Further positions to set with each batch.
        self.positions: dict[str, Any] = {}
        self.forget()

    def close(self) -> None:
        if self.store is not None:
            self.store.close()

    def forget(self) -> None:
        self.shares: list[Share] = []
        self.pending_events = self._key_text_bytes = 0
        self._keys: set[int] = set()
        self._started = time.monotonic()

    @property
    def is_full(self) -> bool:
        return (
            self.pending_events >= self._batch_size
            or len(self._keys) >= self._most_keys
            or self._key_text_bytes >= _KEY_BYTES
            or len(self.shares) >= _MOST_INPUTS
        )

    @property
    def seconds_pending(self) -> float:
        return time.monotonic() - self._started if self.shares else 0.0

    def share(self, path: str, account: Account) -> Share:
        if not self.shares:
            self._started = time.monotonic()
        if not self.shares or self.shares[-1].account is not account:
            self.shares.append(Share(path, account))
        return self.shares[-1]

    def fitting(self, events: Events, start: int) -> int:
        """Where a run of events from `start` has to stop for the batch to hold it."""
        stop = min(start + max(self._batch_size - self.pending_events, 1), events.size)
        if len(self._keys) + len(events.keys.dictionary) <= self._most_keys:
            return stop
        codes = numbers_of(events.keys.indices, np.int32)[start:stop]
        # Keys already pending are counted again here, so leave room to make headway.
        room = max(self._most_keys - len(self._keys), self._most_keys // 4)
        firsts = np.sort(np.unique(codes, return_index=True)[1])
        return stop if len(firsts) <= room else start + int(firsts[room])

    def add(self, share: Share, events: Events) -> None:
        share.blocks.append(events)
        self.pending_events += events.size
        words = events.keys.dictionary
        used = np.bincount(numbers_of(events.keys.indices, np.int32), minlength=len(words)) > 0
        self._keys.update(element_ids(words)[used].tolist())
        self._key_text_bytes += words.nbytes

    def commit(self) -> None:
        """Raises PositionConflictError, with nothing applied, if another ingest got there first."""
        if self.store is None and any(events.size for events in self._pending_blocks()):
            self._open()
        if self.store is not None and (self.shares or self.positions):
            self._write(self.store)
        for events in self._pending_blocks():
            self.events += events.size
            self.losses.count(events.weights)
        self.skipped += sum(share.skipped for share in self.shares)
        self.forget()

    def _open(self) -> None:
        self.store = SketchStore(self._path, **self._parameters)
        self.params = self.store._params
        self.losses = GridLosses(self.params)

    def _pending_blocks(self) -> Iterator[Events]:
        return (events for share in self.shares for events in share.blocks)

    def _write(self, store: SketchStore) -> None:
        positions = {share.account: share.account.position() for share in self.shares}
        with store.batch() as batch:
            for account, position in positions.items():
                # Pipes share one position, and none can be another's duplicate.
                if not account.is_pipe:
                    batch.expect_position(account.name, account.stored)
                batch.set_position(account.name, position)
            for name, value in self.positions.items():
                batch.set_position(name, value)
            for share in self.shares:
                for key in share.discards:
                    batch.discard(key)
            for events in self._pending_blocks():
                batch.update(events.keys, events.ids, events.weights)
        self.repeated += batch.repeated
        for account, position in positions.items():
            account.stored = position
