"""Pass one input's new events on to be committed, after those that the store has already."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.event_blocks import BadRow, Events, quote_value
from bmhstream.events.input_options import Notify
from bmhstream.ingest.committer import Committer
from bmhstream.ingest.file_marks import Checkpoint
from bmhstream.ingest.file_position import FilePosition, ReadState
from bmhstream.ingest.half_written_rows import completion, document_completion
from bmhstream.readers.document_records import DocumentBlock


@dataclass
class Feeder:
    position: FilePosition
    committer: Committer
    policy: BadRowPolicy
    notify: Notify
    commit: Callable[[], None]

    def feed(self, events: Events) -> None:
        position = self.position
        bad_rows = position.begin_block(events)
        start = self._replay(events) if position.state is ReadState.REPLAYING else 0
        if bad_rows and not self.policy.skips:
            # What a pipe brought before the bad row may not come again.
            if position.identity.is_pipe:
                self._add(events.part(0, bad_rows[0].events_before), start, ())
            self.policy.handle(bad_rows)
        if position.state is ReadState.REPLAYING:
            self._skip(bad_rows)
        else:
            self._add(events, start, bad_rows)

    def finish(self) -> None:
        self.position.finish()
        if self.position.events or self.position.identity.marks:
            self.committer.share(self.position)

    def _add(self, events: Events, start: int, bad_rows: Sequence[BadRow]) -> None:
        handled = 0
        while start < events.size or handled < len(bad_rows):
            if not self.committer.room:
                self.commit()
            stop = start + self.committer.fitting(events, start)
            due = len(bad_rows) if stop == events.size else _count_before(bad_rows, stop)
            self._skip(bad_rows[handled:due])
            self.committer.share(self.position)
            piece = events.part(start, stop)
            self.committer.add(piece, self.position.advance(piece))
            start, handled = stop, due

    def _skip(self, bad_rows: Sequence[BadRow]) -> None:
        if bad_rows:
            self.policy.handle(bad_rows)
            self.committer.share(self.position).skipped += len(bad_rows)
            self.position.skip(bad_rows)

    def _replay(self, events: Events) -> int:
        """Add what the store lacks of the block's known events, and return how many are known."""
        position, mark = self.position, self.position.resumption.mark
        assert mark is not None
        known, missing, completed = position.replay(events)
        if missing.size:
            self.committer.share(position)
            self.committer.add(missing)
        if completed is not None:
            self._complete(completed, mark)
        # A mark has room for only one run of events that is committed in part.
        if position.state is ReadState.READING and (mark.settled < mark.events or completed):
            self.committer.share(position)
            self.commit()
        return known

    def _complete(self, whole: Events, mark: Checkpoint) -> None:
        committer, share, noun = self.committer, self.committer.share(self.position), "event"
        assert committer.store is not None
        if isinstance(whole, DocumentBlock):
            noun = "document"
            rest, share.discards, is_exact = document_completion(mark, whole, committer.store)
        else:
            rest, is_exact = completion(mark, whole, committer.store)
        if self.position.covers_at_once(whole):
            committer.add_to_first_transaction(rest)
        else:
            committer.add(rest)
        outcome = (
            "it has been put right"
            if is_exact
            else "what was counted of it then cannot be taken back, and stays in the store"
        )
        self.notify(
            f"{self.position.identity.path}: the last row was half written when it was ingested "
            f"({noun} {mark.events:,}, now under the key "
            f"{quote_value(str(whole.keys[0]))}); {outcome}"
        )


def _count_before(bad_rows: Sequence[BadRow], index: int) -> int:
    """How many of the bad rows have fewer than `index` events before them."""
    return bisect_left(bad_rows, index, key=lambda row: row.events_before)
