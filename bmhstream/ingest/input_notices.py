"""Say how each input stands to what the store has, and refuse what would count twice."""

from bmhstream.columns.times import latest_allowed
from bmhstream.errors import InputError
from bmhstream.events.input_options import Notify
from bmhstream.ingest.file_ledger import Ledger
from bmhstream.ingest.input_account import Account
from bmhstream.ingest.resumption import Resumption

_MOST_REPORTED = 5


class InputNotices:
    def __init__(self, ledger: Ledger, notify: Notify, *, adds_up: bool, again: bool) -> None:
        self._ledger, self._notify, self._adds_up, self._again = ledger, notify, adds_up, again
        # The inputs that the store had whole already, and those that are read.
        self.unchanged: set[str] = set()
        self.begun: set[str] = set()

    def starting(self, paths: list[str], replaced: set[str]) -> None:
        """A Delta table rewrites its files, so new ones may repeat the rows of `replaced` ones."""
        dropped = sorted(filter(self._ledger.has_read, replaced))
        if not dropped or self._again:
            return
        what = f"{dropped[0]} was ingested, and its Delta table has dropped it since"
        if self._adds_up and not all(map(self._ledger.has_read, paths)):
            raise InputError(
                f"{what}; the table's new files may repeat its rows, which would count twice. "
                "Ingest the table into a new store"
            )
        self._notify(f"{what}; its rows stay in the store")

    def skipping(self, path: str, account: Account, resumption: Resumption) -> None:
        if path in self.begun:
            return
        self.unchanged.add(path)
        if len(self.unchanged) > _MOST_REPORTED:
            return
        self._recall_future_rows(path, resumption)
        if self._ledger.was_cleared(account):
            why = "but the store was cleared since; --again reads it from the start"
        elif resumption.is_read_otherwise:
            why = (
                "though other options or an earlier version read other events from it; "
                "only a new store takes it as it is read now"
            )
        else:
            self._notify(f"{path}: skipped, already ingested; --again adds it again")
            return
        self._notify(f"{path}: skipped, already ingested, {why}")

    def beginning(self, path: str, account: Account, resumption: Resumption) -> None:
        mark, is_retry = resumption.mark, path in self.begun
        self.begun.add(path)
        if self._adds_up:
            self._refuse_doubling(path, resumption)
        if is_retry or (self._again and mark is None):
            return
        self._recall_future_rows(path, resumption)
        if mark is not None and mark.events:
            self._notify(f"{path}: resuming after {self._known(mark.events)} already ingested")
            if self._ledger.was_cleared(account):
                self._notify(
                    f"{path}: the store was cleared since; --again reads it from the start"
                )
        elif mark is not None or account.is_pipe:
            return
        elif resumption.is_read_otherwise:
            self._notify(f"{path} is read otherwise than before; what was read then stays")
        elif account.marks:
            stays = self._ledger.reads_documents and not account.key_name
            self._notify(
                f"{path}: not what was ingested under this name; reading it as new"
                + stays * ", and adding to the keys that it had"
            )
        elif self._ledger.has_under_other_columns(account):
            self._notify(
                f"{path} was ingested before with other columns, and those events stay; "
                "to have only these, use a new store"
            )

    def ending(self, path: str, account: Account, resumption: Resumption) -> None:
        if not account.fingerprint.count:
            self._notify(f"{path} holds no events")
        elif self._adds_up and not (self._again or resumption.mark):
            twin = None if account.is_pipe or account.key_name else self._ledger.twin_of(account)
            if twin is not None:
                self._notify(f"{path} holds the same events as {twin}; they count twice")

    def _recall_future_rows(self, path: str, resumption: Resumption) -> None:
        refusals = resumption.mark.future if resumption.mark else []
        if any(earliest <= latest_allowed() for earliest, *_ in refusals):
            self._notify(
                f"{path}: the rows that were skipped for a time in the future stay skipped; "
                "to add them, ingest them from a file of their own, such as that of --rejects"
            )

    def _refuse_doubling(self, path: str, resumption: Resumption) -> None:
        if resumption.is_read_otherwise:
            raise InputError(
                f"{path} was ingested with other options or by an earlier version, and is now read "
                "otherwise, so its events would count twice. Ingest it into a new store, "
                "or pass --again to add all of it"
            )
        if resumption.edited:
            raise InputError(
                f"{path} has changed within the {self._known(resumption.edited.events)} that "
                "were ingested from it, so reading it anew would count those twice. Put the "
                "mended rows in a file of their own, or pass --again to add all of it"
            )

    def _known(self, count: int) -> str:
        return f"{count:,} {'documents' if self._ledger.reads_documents else 'events'}"
