"""What a store is made of, so that a merge can tell whether it would count events twice.

A share is what was written directly to one store (its origin), as of one write (its edition).
Copies, backups and exports keep the shares of their store, and a merge passes them on.
"""

from typing import Any, NamedTuple

from xxhash import xxh3_128_digest

from bmhstream.store.packing import list_of, shaped
from bmhstream.store.transaction import Transaction

_MERGED = "merged"
_UNFINISHED = "unfinished"


class Share(NamedTuple):
    origin: bytes
    edition: bytes

    def part(self, which: bytes) -> "Share":
        """Some keys of this share: related to the whole, but not equal to it."""
        return Share(self.origin, xxh3_128_digest(self.edition + which))


class Unfinished(NamedTuple):
    """A merge that has committed the source's keys up to `last_key`."""

    last_key: str
    shares: frozenset[Share]


def shares_of(transaction: Transaction) -> frozenset[Share]:
    head = transaction.head
    shares = set(_merged(transaction))
    if head.origin:
        shares.add(Share(head.origin, head.edition))
    for merge in unfinished_merges(transaction).values():
        shares.update(share.part(merge.last_key.encode()) for share in merge.shares)
    return frozenset(shares)


def add_merged(transaction: Transaction, shares: frozenset[Share]) -> None:
    transaction.put_meta(_MERGED, sorted(_merged(transaction) | shares) or None)


def unfinished_merges(transaction: Transaction) -> dict[bytes, Unfinished]:
    """By the version of their source."""
    merges = {}
    for entry in list_of(list, transaction.get_meta(_UNFINISHED) or []):
        version, last_key, shares = shaped(entry, bytes, str, list)
        merges[version] = Unfinished(last_key, decode_shares(shares))
    return merges


def put_unfinished_merges(transaction: Transaction, merges: dict[bytes, Unfinished]) -> None:
    entries = [[version, key, sorted(shares)] for version, (key, shares) in merges.items()]
    transaction.put_meta(_UNFINISHED, entries or None)


def related(ours: frozenset[Share], theirs: frozenset[Share]) -> bool:
    return not {share.origin for share in ours}.isdisjoint(share.origin for share in theirs)


def decode_shares(stored: Any) -> frozenset[Share]:
    return frozenset(Share(*shaped(share, bytes, bytes)) for share in list_of(list, stored))


def _merged(transaction: Transaction) -> frozenset[Share]:
    return decode_shares(transaction.get_meta(_MERGED) or [])
