"""Opening a store for a command."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bmhstream.cli.output import notice
from bmhstream.errors import BmhstreamError, EstimateWarning, UnknownKeyError

if TYPE_CHECKING:
    from bmhstream.store import SketchStore


@contextmanager
def existing_store(
    path: Path, *, writable: bool = False, notify: Callable[[str], None] = notice
) -> Iterator["SketchStore"]:
    """Never creates a store. A key that turns out to be missing gets close matches."""
    from bmhstream.store import SketchStore

    with (
        _warnings_as_notices(notify),
        SketchStore(path, readonly=not writable, create=False) as store,
    ):
        try:
            yield store
        except UnknownKeyError as error:
            from bmhstream.cli.close_keys import close_keys

            key = error.args[0]
            if close := close_keys(store, key):
                advice = f"did you mean {' or '.join(map(repr, close))}?"
            else:
                advice = "`bmhstream keys` lists its keys" if store else "it is empty"
            raise BmhstreamError(f"no key {key!r} in {path}; {advice}") from None


@contextmanager
def _warnings_as_notices(notify: Callable[[str], None]) -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=EstimateWarning):
        warnings.showwarning = lambda message, *_, **__: notify(str(message))
        yield
