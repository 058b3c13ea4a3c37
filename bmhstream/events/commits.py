"""Gather events from one input or several, and commit them with the inputs' positions."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream.events.grid_losses import GridLosses
from bmhstream.events.ledger import Account, Round
from bmhstream.events.rows import Events
from bmhstream.events.spool import BUCKETS, Spool
from bmhstream.params import checked_params
from bmhstream.store import SketchStore
from bmhstream.store.files import holds_store

# What the keys of one transaction may take in memory, as signatures or as text.
_KEY_BYTES = 64 << 20
_BYTES_BESIDE_SIGNATURE = 512
_BATCHES_SPOOLED = 8
_MOST_INPUTS = 1000
_BLOCK_EVENTS = 1 << 16


@dataclass
class Share:
    """What one input has pending."""

    path: str
    account: Account
    # How many pending blocks belong to earlier inputs.
    first_block: int
    skipped: int = 0
    discards: list[str] = field(default_factory=list)


class Committer:
    """The store is created by the first commit that has an event."""

    def __init__(
        self,
        path: Path,
        parameters: dict[str, Any],
        batch_size: int,
        progress: Callable[[float], None],
    ) -> None:
        """`progress` is told what share of the pending events has been committed."""
        self.path, self._parameters, self._batch_size = path, parameters, batch_size
        self._progress = progress
        self.store: SketchStore | None = None
        self._adopt(SketchStore(path, **parameters) if holds_store(path) else None)
        self.round: Round | None = None
        # What has been committed.
        self.events = self.skipped = self.repeated = 0
        self._spool: Spool | None = None
        self.forget()

    def _adopt(self, store: SketchStore | None) -> None:
        self.store = store
        self.params = checked_params(**self._parameters) if store is None else store._params
        self.losses = GridLosses(self.params)
        self._most_keys = _KEY_BYTES // (8 * self.params.size + _BYTES_BESIDE_SIGNATURE)

    def close(self) -> None:
        self.forget()
        if self.store is not None:
            self.store.close()

    def forget(self) -> None:
        if self._spool is not None:
            self._spool.close()
        self._spool = None
        self._blocks: list[Events] = []
        self.shares: list[Share] = []
        self.pending_events = self._key_text_bytes = 0
        self._keys: set[int] = set()
        self._started = time.monotonic()

    def forget_input(self, path: str) -> None:
        """Drop what is pending of the input that is being read."""
        if self.shares and self.shares[-1].path == path:
            kept = self.shares.pop().first_block
            del self._blocks[kept:]
            if self._spool is not None:
                self._spool.keep_first(kept)

    @property
    def room(self) -> int:
        """How many events to add next, at most. None left means that it is time to commit."""
        if len(self.shares) >= _MOST_INPUTS:
            return 0
        limit = self._batch_size * (1 if self._spool is None else _BATCHES_SPOOLED)
        return min(max(limit - self.pending_events, 0), _BLOCK_EVENTS)

    @property
    def is_behind(self) -> bool:
        return bool(self.shares) and self.shares[-1].account.is_behind

    @property
    def seconds_pending(self) -> float:
        return time.monotonic() - self._started if self.shares else 0.0

    def share(self, path: str, account: Account) -> Share:
        if not self.shares:
            self._started = time.monotonic()
        if not self.shares or self.shares[-1].account is not account:
            self.shares.append(Share(path, account, len(self._spool or self._blocks)))
        return self.shares[-1]

    def add(self, events: Events) -> None:
        """Add events of the input whose `share` was asked for last."""
        if not events.size:
            return
        self.pending_events += events.size
        self._blocks.append(events)
        if self._spool is None:
            self._keys.update(events.distinct_key_ids().tolist())
            self._key_text_bytes += events.keys.dictionary.nbytes
            if len(self._keys) > self._most_keys or self._key_text_bytes > _KEY_BYTES:
                self._spool = Spool(self._spool_folder())
        while self._spool is not None and self._blocks:
            self._spool.add(self._blocks.pop(0))

    def commit(self, *, ends_run: bool = False) -> None:
        """Raises PositionConflictError if another ingest has committed from one of the inputs."""
        assert not self.is_behind
        if self.store is None and (self._blocks or self._spool):
            self._adopt(SketchStore(self.path, **self._parameters))
        for blocks, buckets_done in self._transactions():
            if self.store is not None and (self.shares or self.round):
                self._write(self.store, blocks, buckets_done, ends_run)
            for events in blocks:
                self.events += events.size
                self.pending_events -= events.size
                self.losses.count(events.weights)
            for share in self.shares:
                self.skipped += share.skipped
                share.skipped, share.discards = 0, []
            self._progress(buckets_done / BUCKETS)
        self.forget()

    def _spool_folder(self) -> Path:
        """On the store's disk: the system's folder for temporary files may be small, or memory."""
        path = self.path.absolute()
        return next(folder for folder in (path, *path.parents) if folder.is_dir())

    def _transactions(self) -> Iterator[tuple[list[Events], int]]:
        """The events of each, and how many buckets are done with it."""
        if not self._spool:
            yield self._blocks, BUCKETS
            return
        blocks: list[Events] = []
        for done, bucket in enumerate(self._spool.buckets()):
            grown = [*blocks, bucket]
            if blocks and (
                sum(len(events.keys.dictionary) for events in grown) > self._most_keys
                or sum(events.size for events in grown) > self._batch_size
            ):
                yield blocks, done
                blocks = []
            if bucket.size:
                blocks.append(bucket)
        yield blocks, BUCKETS

    def _write(
        self, store: SketchStore, blocks: list[Events], buckets_done: int, ends_run: bool
    ) -> None:
        positions = {share.account: share.account.position(buckets_done) for share in self.shares}
        with store.batch() as batch:
            for account, position in positions.items():
                # Pipes share one position, and none can be another's duplicate.
                if not account.is_pipe:
                    batch.expect_position(account.name, account.stored)
                batch.set_position(account.name, position)
            if self.round is not None:
                is_over = ends_run and buckets_done == BUCKETS
                batch.set_position(self.round.name, self.round.position(finished=is_over))
            for share in self.shares:
                for key in share.discards:
                    batch.discard(key)
            if blocks:
                keys, ids, weights, _ = zip(*blocks, strict=True)
                batch.update(pa.chunked_array(keys), np.concatenate(ids), np.concatenate(weights))
        self.repeated += batch.repeated
        for account, position in positions.items():
            account.note_commit(position, buckets_done)
