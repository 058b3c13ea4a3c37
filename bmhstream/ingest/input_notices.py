"""Say how each input stands to what the store has, and refuse what would count twice."""

from bmhstream.columns.times import latest_allowed_time
from bmhstream.errors import InputError
from bmhstream.ingest.checkpoints import Checkpoint, path_in
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition
from bmhstream.ingest.resumption import Resumption, Risk
from bmhstream.readers.options import Notify
from bmhstream.readers.table_folders import LiveFiles

_MOST_REPORTED = 5
_IF_NEW = "If its events are new, ingest it alone with --again"
_REFUSALS = {
    Risk.READ_OTHERWISE: (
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
    def __init__(self, ledger: FileLedger, notify: Notify, *, adds_up: bool, again: bool) -> None:
        self._ledger, self._notify, self._adds_up, self._again = ledger, notify, adds_up, again
        # The inputs that the store had whole already, and those that are read.
        self.unchanged: set[str] = set()
        self.begun: set[str] = set()

    def starting(self, paths: list[str], tables: LiveFiles) -> None:
        """A Delta table rewrites its files, so new ones may repeat the rows of dropped ones."""
        for root, live in () if self._again else tables.items():
            ingested = (
                path for path in self._ledger.files_under(root) if path.endswith(".parquet")
            )
            if (dropped := min(set(ingested) - live, default=None)) is None:
                continue
            what = f"{dropped} was ingested, and its Delta table has dropped it since"
            if self._adds_up and live.intersection(self._ledger.unread(paths)):
                raise InputError(
                    f"{what}; the table's new files may repeat its rows, which would count twice. "
                    "Ingest the table into a new store"
                )
            self._notify(f"{what}; its rows stay in the store")

    def skipping(self, position: FilePosition) -> None:
        path, resumption = position.identity.path, position.resumption
        if path in self.begun:
            return
        self.unchanged.add(path)
        if len(self.unchanged) > _MOST_REPORTED:
            return
        self._recall_future_rows(path, resumption)
        if log := position.identity.copy_of:
            why = f"as a copy of the start of {log}; --again adds it all the same"
        elif self._ledger.was_cleared(position):
            why = (
                "already ingested, but the store was cleared since; --again reads it from the start"
            )
        elif resumption.has_risk(Risk.READ_OTHERWISE):
            why = (
                "already ingested, though other options or an earlier version read other events "
                "from it; only a new store takes it as it is read now"
            )
        else:
            why = f"already ingested{_former_name(position)}; --again adds it again"
        self._notify(f"{path}: skipped, {why}")

    def beginning(self, position: FilePosition) -> None:
        identity, resumption = position.identity, position.resumption
        path, mark = identity.path, resumption.mark
        is_retry = path in self.begun
        self.begun.add(path)
        if self._adds_up and resumption.risk:
            kind, other = resumption.risk
            words = {"path": path, "other": path_in(other.position), "known": self._known(other)}
            raise InputError(_REFUSALS[kind].format(**words))
        if is_retry or (self._again and mark is None):
            return
        self._recall_future_rows(path, resumption)
        if mark is not None and mark.events:
            known = f"{self._known(mark)} already ingested{_former_name(position)}"
            self._notify(f"{path}: resuming after {known}")
            if self._ledger.was_cleared(position):
                self._notify(
                    f"{path}: the store was cleared since; --again reads it from the start"
                )
        elif mark is not None or identity.is_pipe:
            return
        elif resumption.has_risk(Risk.READ_OTHERWISE):
            self._notify(f"{path} is read otherwise than before; what was read then stays")
        elif identity.marks:
            stays = self._ledger.reads_documents and not identity.key_name
            self._notify(
                f"{path}: not what was ingested under this name; reading it as new"
                + stays * ", and adding to the keys that it had"
            )
        elif self._ledger.has_under_other_columns(identity):
            self._notify(
                f"{path} was ingested before with other columns, and those events stay; "
                "to have only these, use a new store"
            )

    def ending(self, position: FilePosition) -> None:
        path = position.identity.path
        if not position.events:
            self._notify(f"{path} holds no events")
        elif self._adds_up and (mark := position.repeated):
            is_twin = mark.events == position.events
            how = "holds the same events as" if is_twin else f"starts with {self._known(mark)} of"
            self._notify(f"{path} {how} {path_in(mark.position)}; they count twice")

    def _recall_future_rows(self, path: str, resumption: Resumption) -> None:
        refusals = resumption.mark.future if resumption.mark else []
        if any(earliest <= latest_allowed_time() for earliest, *_ in refusals):
            self._notify(
                f"{path}: the rows that were skipped for a time too far ahead stay skipped; "
                "to add them, ingest them from a file of their own, such as that of --rejects"
            )

    def _known(self, mark: Checkpoint) -> str:
        noun = "document" if self._ledger.reads_documents else "event"
        return f"{mark.events:,} {noun}" + "s" * (mark.events != 1)


def _former_name(position: FilePosition) -> str:
    """Say where the input's events were read from, unless that is where it is now."""
    identity, mark = position.identity, position.resumption.mark
    if mark is None or (mark.position == identity.name and not identity.copy_of):
        return ""
    return f" from {path_in(mark.position)}"
