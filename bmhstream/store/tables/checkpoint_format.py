"""The stored form of the positions that `ingest` writes. docs/formats.md specifies it.

Such a position is named `ingest:CHOICE:PATH`. Its value holds the checkpoint of the file that was
last read under that path, followed by those of earlier files that had the same path.

The `ingest` package decides what goes into a checkpoint. The format lives in the store, because
merging and clearing a store also have to know which events of a file were read.
"""

from dataclasses import dataclass, field, fields
from typing import Any

from bmhstream.errors import FormatError

NAME_START = "ingest:"
MAX_CHECKPOINTS_PER_NAME = 9
# The length of each digest in `Checkpoint.steps`.
STEP_DIGITS = 4
# The value of `Checkpoint.forgotten` where an old release may have dropped checkpoints. Those
# releases recorded no times.
UNKNOWN_TIME = 1


@dataclass
class Checkpoint:
    """A record that the store has the first `events` events of one input.

    It is stored as a map, so the names of the fields are part of the format.
    """

    events: int
    # A commit can take several transactions, each for some buckets of keys. The store has all of
    # the first `settled` events, and of the rest only those whose bucket is below `buckets`.
    # Unless such a commit was cut short, `settled` equals `events`.
    settled: int
    buckets: int
    # The number of bad rows that were skipped.
    skipped: int
    # Whether the input was read to its end, and all of it is committed.
    finished: bool
    # The digest of the events, and of all but the last, whose row may have been half written.
    digest: str
    digest_before_last: str
    # The shortened digests after 1, 2, 4, ... events. They show early that an input is another one.
    steps: str
    # The first and the last event, as 64-bit words. Empty if there are no events.
    first: list[int]
    last: list[int]
    # The file's device and inode numbers.
    inode: list[int] = field(default_factory=list)
    # A digest of the file's path relative to the store.
    route: str = ""
    # The file's size, and a digest of its last bytes.
    length: int = 0
    end: str = ""
    # A digest of the file's inode, size, times and options. While it holds, the file is not read.
    stamp: str = ""
    # For a pipe, the id of the process that is reading it.
    process: int = 0
    # The run of `--again` that wrote the checkpoint, if one did.
    round: str = ""
    # A digest of the file's real path. Format 1 lacks it.
    place: str = ""
    # A digest of all that decides which events the file's bytes give. Format 1 lacks it.
    reading: str = ""
    # The rows that were skipped for a time too far ahead, as `FutureTimeFilter` lists them.
    future: list[list[int]] = field(default_factory=list)
    # The digests of the skipped rows after the last event, or None if they are not known.
    trailing: list[int] | None = None
    # When the file was last written, in nanoseconds.
    modified: int = field(default=0, compare=False)
    # If the checkpoints of older files with this path were dropped, a time by which all those
    # files had been written.
    forgotten: int = field(default=0, compare=False)
    # The name of the position that holds the checkpoint. This field alone is not stored.
    position_name: str = field(default="", compare=False)


_STORED_FIELDS = [item.name for item in fields(Checkpoint) if item.name != "position_name"]


def decode_checkpoints(name: str, value: Any) -> list[Checkpoint]:
    """Return the checkpoints in a position that `ingest` wrote, latest first."""
    if value is None:
        return []
    try:
        checkpoints = [
            Checkpoint(
                **{key: stored[key] for key in _STORED_FIELDS if key in stored}, position_name=name
            )
            for stored in (value, *value["earlier"])
        ]
    except (KeyError, TypeError):
        raise FormatError("a position named ingest:... was not written by ingest") from None
    oldest = checkpoints[-1]
    if len(checkpoints) == MAX_CHECKPOINTS_PER_NAME and not oldest.modified:
        oldest.forgotten = oldest.forgotten or UNKNOWN_TIME
    return checkpoints


def checkpoints_if_any(name: str, value: Any) -> list[Checkpoint]:
    """Return the checkpoints in any position, or an empty list if `ingest` did not write it.

    A program may store whatever it likes under any name, so this never raises.
    """
    if not name.startswith(NAME_START):
        return []
    try:
        checkpoints = decode_checkpoints(name, value)
    except FormatError:
        return []
    for checkpoint in checkpoints:
        needed = checkpoint.events, checkpoint.digest, checkpoint.steps, checkpoint.first
        if tuple(map(type, needed)) != (int, str, str, list):
            return []
    return checkpoints


def encode_checkpoints(checkpoints: list[Checkpoint]) -> dict[str, Any] | None:
    """Return the value of a position with these checkpoints, latest first. None removes it."""
    if not checkpoints:
        return None
    latest, *earlier = (vars(checkpoint).copy() for checkpoint in checkpoints)
    for stored in (latest, *earlier):
        del stored["position_name"]
        for optional in ("future", "modified", "forgotten"):
            if not stored[optional]:
                del stored[optional]
        if stored["trailing"] is None:
            del stored["trailing"]
    return {**latest, "earlier": earlier}
