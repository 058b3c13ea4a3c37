"""The options that say how events are written into a store, for `ingest` and `consume`.

`--help` imports this module, so it must not import the store until an option is checked.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmhstream.errors import ParameterError
from bmhstream.params import Repeats, checked_integer, checked_params
from bmhstream.readers.options import Options

if TYPE_CHECKING:
    from bmhstream.store.windows.spans import Span

# The default number of events in one commit of `ingest`.
BATCH_SIZE = 2_000_000
REPEATS_NOTICE = (
    "some elements came more than once under a key, and each kept its largest weight; to add "
    "weights up, use a new store with --repeats sum (--repeats max silences this)"
)


@dataclass(frozen=True)
class StoreOptions(Options):
    """The parameters of a new store. An existing store must agree with those that are not None."""

    size: int | None = None
    seed: int | None = None
    repeats: Repeats | None = None
    grid: str | None = None
    window: "Span | None" = None
    step: "Span | None" = None

    def __post_init__(self) -> None:
        from bmhstream.store.windows.spans import checked_window

        checked_params(**self.parameters)
        checked_window(self.window, self.step)

    @property
    def parameters(self) -> dict[str, Any]:
        """The sketch parameters that were given, as keyword arguments."""
        named = {"size": self.size, "seed": self.seed, "repeats": self.repeats, "grid": self.grid}
        return {name: value for name, value in named.items() if value is not None}


@dataclass(frozen=True)
class CommitOptions(Options):
    """When to commit: after `batch_size` events, or on a stream after `commit_every` seconds."""

    batch_size: int
    commit_every: float

    def __post_init__(self) -> None:
        self._normalize("batch_size", checked_integer("batch_size", self.batch_size, 1, 2**63))
        if not self.commit_every >= 0:
            raise ParameterError(f"commit_every must be 0 seconds or more, not {self.commit_every}")


def refuse_window_options(time: str | None, max_jump: object, store_path: Path | None) -> None:
    """Raise `ParameterError` if a store without a window is given an option that needs one.

    `store_path` is None if the store has yet to be created.
    """
    if time is not None and store_path is None:
        raise ParameterError(
            "--time needs --window, which says how long events are kept, as in --window 28d"
        )
    if time is not None:
        raise ParameterError(
            f"{store_path} has no window, so it keeps no times; leave --time out, "
            "or write into a new store with --window, as in --window 28d"
        )
    if max_jump is not None:
        raise ParameterError(
            "--max-jump guards a window, so it needs a store that has one (--window)"
        )
