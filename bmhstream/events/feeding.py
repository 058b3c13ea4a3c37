"""Pass one input's new events on to be committed, after those that the store has already."""

from bisect import bisect_left
from collections.abc import Sequence

from bmhstream.errors import InputError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.commits import Committer
from bmhstream.events.ledger import Account
from bmhstream.events.marks import triples_of
from bmhstream.events.options import Notify
from bmhstream.events.resume import Resumption, completion
from bmhstream.events.rows import BadRow, Events, shown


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
        mark = resumption.mark
        self._known_events = mark.events if mark else 0
        self._known_bad_rows = mark.skipped if mark else 0

    def feed(self, events: Events) -> None:
        start, bad_rows = self._pass_known(events)
        if bad_rows and not self._policy.skips:
            # What a pipe brought before the bad row may not come again.
            if self._account.is_pipe:
                self._add(events.part(0, bad_rows[0].events_before), start, ())
            self._policy.handle(bad_rows)
        self._add(events, start, bad_rows)

    def finish(self) -> None:
        if self._account.fingerprint.count < self._known_events:
            raise self._changed()
        self._account.finished = True
        if self._account.fingerprint.count or self._account.stored is not None:
            self._committer.share(self._path, self._account)

    def _pass_known(self, events: Events) -> tuple[int, Sequence[BadRow]]:
        """Returns the index of the first new event, and the bad rows not met in an earlier run."""
        account, mark = self._account, self._resumption.mark
        left = self._known_events - account.fingerprint.count
        if mark is None or left < 0:
            return 0, events.bad_rows
        among_known = _count_before(events.bad_rows, left + 1)
        old = min(among_known, max(self._known_bad_rows - account.skipped, 0))
        account.skipped += old
        start = min(left, events.size)
        account.fingerprint.add(triples_of(events.part(0, start)))
        if start and start == left:
            if self._resumption.was_half_written:
                self._complete(events.part(start - 1, start), mark.last)
            elif account.fingerprint.digest != mark.digest:
                raise self._changed()
        if start < left and len(events.bad_rows) > old:
            # The position must not move back, so these are reported but put in no batch.
            self._policy.handle(events.bad_rows[old:])
            account.skipped += len(events.bad_rows) - old
            return start, ()
        return start, events.bad_rows[old:]

    def _add(self, events: Events, start: int, bad_rows: Sequence[BadRow]) -> None:
        committer, handled = self._committer, 0
        while start < events.size or handled < len(bad_rows):
            if committer.is_full:
                self._policy.save()
                committer.commit()
            stop = committer.fitting(events, start)
            due = len(bad_rows) if stop == events.size else _count_before(bad_rows, stop)
            share = committer.share(self._path, self._account)
            self._policy.handle(bad_rows[handled:due])
            share.skipped += due - handled
            self._account.skipped += due - handled
            piece = events.part(start, stop)
            self._account.fingerprint.add(triples_of(piece))
            committer.add(share, piece)
            start, handled = stop, due

    def _complete(self, whole: Events, fragment: list[int]) -> None:
        committer = self._committer
        rest, is_exact = completion(fragment, whole, adds_up=committer.params.repeats == "sum")
        committer.add(committer.share(self._path, self._account), rest)
        outcome = (
            "its weight has been put right"
            if is_exact
            else "what was counted of it then cannot be taken back, and stays in the store"
        )
        self._notify(
            f"{self._path}: the last row was half written when it was ingested (event "
            f"{self._known_events:,}, now under the key {shown(whole.keys[0].as_py())}); {outcome}"
        )

    def _changed(self) -> InputError:
        return InputError(f"{self._path} changed while it was being read; run the command again")


def _count_before(bad_rows: Sequence[BadRow], index: int) -> int:
    """How many of the bad rows have fewer than `index` events before them."""
    return bisect_left(bad_rows, index, key=lambda row: row.events_before)
