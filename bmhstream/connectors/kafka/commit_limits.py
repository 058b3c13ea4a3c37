"""How much a consumer gathers for one commit.

A commit costs by the distinct keys that it touches, so a backlog goes fastest in few large ones.
"""

from typing import NamedTuple

from bmhstream.errors import ParameterError
from bmhstream.params import checked_integer


# Their types tell the defaults from the same numbers given by the user, which always hold.
class _DefaultSize(int): ...


class _DefaultSeconds(float): ...


BATCH_SIZE, COMMIT_EVERY = _DefaultSize(1_000_000), _DefaultSeconds(1)
# A consumer is behind while this many messages wait for it.
BACKLOG = 20_000
_MOST_BYTES_BEHIND = 128 << 20


class Limits(NamedTuple):
    messages: int
    seconds: float


_DEFAULTS_BEHIND = Limits(4_000_000, 15.0)


class CommitLimits:
    def __init__(self, batch_size: int, commit_every: float) -> None:
        if not commit_every >= 0:
            raise ParameterError(f"commit_every must be 0 seconds or more, not {commit_every}")
        self.usual = Limits(checked_integer("batch_size", batch_size, 1, 2**63), commit_every)
        self._behind = Limits(
            (_DEFAULTS_BEHIND if batch_size is BATCH_SIZE else self.usual).messages,
            (_DEFAULTS_BEHIND if commit_every is COMMIT_EVERY else self.usual).seconds,
        )

    def at(self, waiting_messages: int, pending_bytes: int) -> Limits:
        gathers = waiting_messages >= BACKLOG and pending_bytes < _MOST_BYTES_BEHIND
        return self._behind if gathers else self.usual
