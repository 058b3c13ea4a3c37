"""Opening and closing a store, and the transactions that its methods run in."""

import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from bmhstream.errors import IncompatibleError, StoreError
from bmhstream.params import Params, ParamsMixin, checked_params
from bmhstream.store.database import store_files
from bmhstream.store.database.connection import new_database
from bmhstream.store.database.environment import Environment
from bmhstream.store.database.store_errors import translate_errors
from bmhstream.store.database.store_files import StrPath
from bmhstream.store.tables.record_formats import Head
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows import sliding
from bmhstream.store.windows.spans import (
    MILLISECOND,
    Span,
    Window,
    checked_window,
    describe_window,
    load_window_state,
    span_text,
)

T = TypeVar("T")
Key = str | int


class StoreHandle(ParamsMixin):
    """The base of `SketchStore`: an open store, with its parameters and its transactions."""

    def __init__(
        self,
        path: StrPath,
        *,
        size: int | None = None,
        seed: int | None = None,
        repeats: str | None = None,
        grid: str | None = None,
        window: Span | None = None,
        step: Span | None = None,
        readonly: bool = False,
        create: bool = True,
    ) -> None:
        options: dict[str, Any] = {"size": size, "seed": seed, "repeats": repeats, "grid": grid}
        given = {name: value for name, value in options.items() if value is not None}
        asked = checked_params(**given)
        wanted = checked_window(window, step)
        self._path = path = Path(path)
        self._absolute_path = path.absolute()
        self._readonly = readonly
        store_files.require_posix(path)
        with translate_errors(path, "open"):
            if not store_files.holds_store(path):
                if readonly or not create:
                    raise StoreError(f"there is no store at {path}")
                head = Head(asked, repeats_chosen=repeats is not None)
                store_files.create_store(path, partial(_write_empty_store, head, wanted))
            self._environment = Environment.acquire(path, Transaction, writable=not readonly)
        self._release = weakref.finalize(self, self._environment.release)
        self._release.atexit = False
        try:
            with self._read() as transaction:
                head, state = transaction.head, load_window_state(transaction)
            self._params: Params = head.params
            self._window = state.window if state else None
            self._require_params(asked, given)
            self._require_window(wanted, step_given=step is not None)
            if repeats is not None and not (readonly or head.repeats_chosen):
                self._write(_note_repeats_chosen)
        except BaseException:
            self.close()
            raise

    @property
    def path(self) -> Path:
        return self._path

    @property
    def window(self) -> timedelta | None:
        """For how long events are kept, or None if they never expire."""
        return self._window.length * MILLISECOND if self._window else None

    @property
    def step(self) -> timedelta | None:
        """By how much the window moves at a time."""
        return self._window.step * MILLISECOND if self._window else None

    @property
    def repeats_chosen(self) -> bool:
        """Whether a writer has ever given `repeats`, rather than leaving it to the default."""
        with self._read() as transaction:
            return transaction.head.repeats_chosen

    def close(self) -> None:
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _read(self) -> AbstractContextManager[Transaction]:
        self._require_open()
        return self._environment.read()

    def _write(self, job: Callable[[Transaction], T]) -> T:
        """Run `job` in a write transaction, and commit. It is run again if the store must grow."""
        self._require_writable()
        return self._environment.write(job)

    def _require_params(self, asked: Params, given: Iterable[str]) -> None:
        """Raise unless the store has the asked value of each parameter that was given."""
        for name in given:
            stored, wanted = getattr(self._params, name), getattr(asked, name)
            if stored != wanted:
                raise IncompatibleError(f"{self._path} has {name} {stored!r}, not {wanted!r}")

    def _require_window(self, wanted: Window | None, step_given: bool) -> None:
        """Raise unless the store has the wanted window. Its step counts only if it was given."""
        stored = self._window
        if wanted is None or stored == wanted:
            return
        if step_given or not stored or stored.length != wanted.length:
            asked = (
                describe_window(wanted) if step_given else f"a window of {span_text(wanted.length)}"
            )
            raise IncompatibleError(
                f"{self._path} has {describe_window(stored)}, not {asked}: that is fixed when a "
                "store is made"
            )

    def _require_open(self) -> None:
        if not self._release.alive:
            raise StoreError(f"the store {self._path} is closed")

    def _require_writable(self) -> None:
        self._require_open()
        if self._readonly:
            raise StoreError(f"the store {self._path} was opened read-only")


def _write_empty_store(head: Head, window: Window | None, file: Path) -> None:
    with new_database(file, Transaction.TABLES) as begun:
        transaction = Transaction(begun, head)
        transaction.names.create()
        if window:
            sliding.reset(transaction, window)
        transaction.commit()


def _note_repeats_chosen(transaction: Transaction) -> None:
    transaction.head.repeats_chosen = True
