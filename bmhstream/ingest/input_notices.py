"""Tell the user how each input relates to what the store has, and refuse what would count twice."""

from bmhstream.columns.times import latest_allowed_time
from bmhstream.errors import InputError
from bmhstream.ingest.checkpoints import path_in
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition
from bmhstream.ingest.resumption import Risk
from bmhstream.readers.options import Notify
from bmhstream.readers.table_folders import LiveFiles
from bmhstream.store.tables.checkpoint_format import Checkpoint

# Further unchanged inputs are only counted.
_MAX_UNCHANGED_REPORTED = 5
_IF_NEW = "If its events are new, ingest it alone with --again"
_REFUSALS = {
    Risk.READ_DIFFERENTLY: (
        "{path} has the bytes that were ingested, but they give other events now, so they would "
        "count twice. The options or the version differ, or its first rows were changed. "
        "Ingest it into a new store, or pass --again to add all of it"
    ),
    Risk.EDITED: (
        "{path} has changed within the {known} ingested from it, so reading it anew "
        "would count those twice. Put the mended rows in a file of their own, "
        "or pass --again to add all of it"
    ),
    Risk.BROKEN_ROW: (
        "{path}: the last of the {known} ingested was half written, and its row is no "
        "event now, so reading the file anew would count the others twice. Run the command "
        "again once that row is whole, or mended"
    ),
    Risk.UNCHECKED_ROW: (
        "{path} starts with the {known} ingested from {other}, but for the last, which "
        "may have been half written there. So they would count twice. Put its later rows in a "
        "file of their own, and leave it out. " + _IF_NEW
    ),
    Risk.SHORTER_COPY: (
        "{path} starts as {other} did, and holds no more than the {known} read from "
        "that, so it may be an earlier copy, and would count twice. If it is one, leave it out. "
        + _IF_NEW
    ),
    Risk.LONGER_COPY: (
        "{path} starts with the {known} ingested from {other}, so both may be copies of "
        "one log, and would count twice. If they are, remove {other}. " + _IF_NEW
    ),
    Risk.FORGOTTEN: (
        "{path} is older than the files of its log that the store still remembers, so it may "
        "have been ingested, and would count twice. If it was, leave it out. " + _IF_NEW
    ),
}


class InputNotices:
    """The notices and refusals of one run. Only a sum store refuses an input."""

    def __init__(self, ledger: FileLedger, notify: Notify, *, is_sum: bool, again: bool) -> None:
        self._ledger, self._notify, self._is_sum, self._again = ledger, notify, is_sum, again
        # The paths of the inputs that were skipped because the store had all their events.
        self.unchanged: set[str] = set()
        # An input is opened again after a conflict with another process, but reported only once.
        self._begun: set[str] = set()

    def before_run(self, tables: LiveFiles) -> None:
        """Report each Delta table that has dropped an ingested file.

        A table rewrites its files, so its new ones may repeat the rows of those that it dropped.
        """
        if self._again:
            return
        for root, live in tables.items():
            ingested = {
                path for path in self._ledger.files_under(root) if path.endswith(".parquet")
            }
            if (dropped := min(ingested - live, default=None)) is None:
                continue
            what = f"{dropped} was ingested, and its Delta table has dropped it since"
            if self._is_sum and live.intersection(self._ledger.unread_inputs()):
                raise InputError(
                    f"{what}; the table's new files may repeat its rows, which would count twice. "
                    "Ingest the table into a new store"
                )
            self._notify(f"{what}; its rows stay in the store")

    def on_unchanged(self, position: FilePosition) -> None:
        """Say why an input is skipped."""
        path, resumption = position.identity.path, position.resumption
        if path in self._begun:
            return
        self.unchanged.add(path)
        if len(self.unchanged) > _MAX_UNCHANGED_REPORTED:
            return
        self._report_future_rows(path, resumption.checkpoint)
        if log := position.identity.copy_of:
            why = f"as a copy of the start of {log}; --again adds it all the same"
        elif self._ledger.was_cleared(position):
            why = (
                "already ingested, but the store was cleared since; --again reads it from the start"
            )
        elif resumption.has_risk(Risk.READ_DIFFERENTLY):
            why = (
                "already ingested, though other options or an earlier version read other events "
                "from it; only a new store takes it as it is read now"
            )
        else:
            why = f"already ingested{_from_former_path(position)}; --again adds it again"
        self._notify(f"{path}: skipped, {why}")

    def before_input(self, position: FilePosition) -> None:
        """Refuse an input that might count events twice, or else say where reading it starts."""
        identity, resumption = position.identity, position.resumption
        path, old = identity.path, resumption.checkpoint
        is_retry = path in self._begun
        self._begun.add(path)
        if self._is_sum and resumption.risk:
            kind, other = resumption.risk
            other_path, known = path_in(other.position_name), self._counted(other)
            raise InputError(_REFUSALS[kind].format(path=path, other=other_path, known=known))
        if is_retry or (self._again and old is None):
            return
        self._report_future_rows(path, old)
        if old is not None and old.events:
            known = f"{self._counted(old)} already ingested{_from_former_path(position)}"
            self._notify(f"{path}: resuming after {known}")
            if self._ledger.was_cleared(position):
                self._notify(
                    f"{path}: the store was cleared since; --again reads it from the start"
                )
        elif old is not None or identity.is_pipe:
            return
        elif resumption.has_risk(Risk.READ_DIFFERENTLY):
            self._notify(f"{path} is read otherwise than before; what was read then stays")
        elif identity.checkpoints:
            keys_stay = self._ledger.reads_documents and not identity.key_name
            self._notify(
                f"{path}: not what was ingested under this name; reading it as new"
                + (", and adding to the keys that it had" if keys_stay else "")
            )
        elif self._ledger.was_read_with_other_columns(identity):
            self._notify(
                f"{path} was ingested before with other columns, and those events stay; "
                "to have only these, use a new store"
            )

    def after_input(self, position: FilePosition) -> None:
        """Report an input that had no events, or that repeated those of another."""
        path = position.identity.path
        if not position.events:
            self._notify(f"{path} holds no events")
        elif self._is_sum and (other := position.repeated):
            if other.events == position.events:
                how = "holds the same events as"
            else:
                how = f"starts with {self._counted(other)} of"
            self._notify(f"{path} {how} {path_in(other.position_name)}; they count twice")

    def _report_future_rows(self, path: str, old: Checkpoint | None) -> None:
        """Report rows that were skipped as too far ahead, if the clock would allow them by now."""
        if old and any(earliest <= latest_allowed_time() for earliest, *_ in old.future):
            self._notify(
                f"{path}: the rows that were skipped for a time too far ahead stay skipped; "
                "to add them, ingest them from a file of their own, such as that of --rejects"
            )

    def _counted(self, checkpoint: Checkpoint) -> str:
        """Return the checkpoint's count with its noun, as in "1,200 events"."""
        noun = "document" if self._ledger.reads_documents else "event"
        return f"{checkpoint.events:,} {noun}" + "s" * (checkpoint.events != 1)


def _from_former_path(position: FilePosition) -> str:
    """Return " from PATH" if the input's known events were read under another path."""
    identity, old = position.identity, position.resumption.checkpoint
    if old is None or (old.position_name == identity.position_name and not identity.copy_of):
        return ""
    return f" from {path_in(old.position_name)}"
