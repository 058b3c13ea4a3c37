"""Pass one input's new events on to be committed, after those that the store has already."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from bmhstream.errors import InputError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.event_blocks import BadRow, Events, shown
from bmhstream.events.input_options import Notify
from bmhstream.ingest.committer import Committer, Share
from bmhstream.ingest.event_spool import buckets_of
from bmhstream.ingest.file_marks import Mark, triples_of
from bmhstream.ingest.half_written_rows import completion, document_completion
from bmhstream.ingest.input_account import Account
from bmhstream.ingest.resumption import Resumption
from bmhstream.readers.document_records import Documents


class Feeder:
    def __init__(
        self,
        path: str,
        account: Account,
        resumption: Resumption,
        committer: Committer,
        policy: BadRowPolicy,
        notify: Notify,
    ) -> None:
        self._path, self._account, self._resumption = path, account, resumption
        self._committer, self._policy, self._notify = committer, policy, notify
        self._block_start = 0

    def feed(self, events: Events) -> None:
        start, self._block_start = 0, self._account.fingerprint.count
        bad_rows = self._account.skipped.new_among(events.bad_rows, self._block_start)
        if (mark := self._resumption.mark) is not None and self._account.is_behind:
            start = self._pass_known(events, mark)
        if bad_rows and not self._policy.skips:
            # What a pipe brought before the bad row may not come again.
            if self._account.is_pipe:
                self._add(events.part(0, bad_rows[0].events_before), start, ())
            self._policy.handle(bad_rows)
        if self._account.is_behind:
            self._skip(bad_rows)
        else:
            self._add(events, start, bad_rows)

    def finish(self) -> None:
        if self._account.is_behind:
            raise self._changed()
        self._account.finished = True
        if self._account.fingerprint.count or self._account.stored is not None:
            self._share()

    def _share(self) -> Share:
        return self._committer.share(self._path, self._account)

    def _commit(self) -> None:
        self._policy.save()
        self._committer.commit()

    def _add(self, events: Events, start: int, bad_rows: Sequence[BadRow]) -> None:
        handled = 0
        while start < events.size or handled < len(bad_rows):
            if not self._committer.room:
                self._commit()
            stop = start + self._committer.fitting(events, start)
            due = len(bad_rows) if stop == events.size else _count_before(bad_rows, stop)
            self._skip(bad_rows[handled:due])
            self._share()
            piece = events.part(start, stop)
            self._account.fingerprint.add(triples := triples_of(piece))
            self._committer.add(piece, triples[:, 0])
            start, handled = stop, due

    def _skip(self, bad_rows: Sequence[BadRow]) -> None:
        if bad_rows:
            self._policy.handle(bad_rows)
            self._share().skipped += len(bad_rows)
            self._account.skipped.add(bad_rows, self._block_start)

    def _pass_known(self, events: Events, mark: Mark) -> int:
        """Go over the events that the mark covers, and return the index of the first other."""
        fingerprint = self._account.fingerprint
        first = fingerprint.count
        known = events.part(0, mark.events - first)
        fingerprint.add(triples_of(known))
        is_last = not self._account.is_behind
        if is_last and self._resumption.was_half_written:
            self._add_unsettled(known.part(0, known.size - 1), first, mark)
            self._complete(known.part(known.size - 1, known.size), mark)
        else:
            if is_last and fingerprint.digest != mark.digest:
                raise self._changed()
            self._add_unsettled(known, first, mark)
        # The position has room for only one run of events that is committed in part.
        if is_last and (mark.settled < mark.events or self._resumption.was_half_written):
            self._share()
            self._commit()
        return known.size

    def _add_unsettled(self, known: Events, first: int, mark: Mark) -> None:
        """Add the buckets that an interrupted commit did not reach."""
        unsettled = known.part(max(mark.settled - first, 0), known.size)
        if unsettled.size:
            self._share()
            missing = buckets_of(unsettled.key_ids()) >= mark.buckets
            self._committer.add(unsettled.take(np.flatnonzero(missing)))

    def _complete(self, whole: Events, mark: Mark) -> None:
        committer, share, noun = self._committer, self._share(), "event"
        assert committer.store is not None
        if isinstance(whole, Documents):
            noun = "document"
            rest, share.discards, is_exact = document_completion(mark, whole, committer.store)
        else:
            rest, is_exact = completion(mark, whole, committer.store)
        committer.add(rest)
        outcome = (
            "it has been put right"
            if is_exact
            else "what was counted of it then cannot be taken back, and stays in the store"
        )
        self._notify(
            f"{self._path}: the last row was half written when it was ingested ({noun} "
            f"{mark.events:,}, now under the key {shown(str(whole.keys[0]))}); {outcome}"
        )

    def _changed(self) -> InputError:
        return InputError(f"{self._path} changed while it was being read; run the command again")


def _count_before(bad_rows: Sequence[BadRow], index: int) -> int:
    """How many of the bad rows have fewer than `index` events before them."""
    return bisect_left(bad_rows, index, key=lambda row: row.events_before)
