"""The job of `dedup` with other libraries, at 128 hashes in 16 bands.

Usage: python -m tools.benchmarks.dedup_peers PEER CORPUS.jsonl OUT.jsonl REMOVED.csv
"""

import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

THRESHOLD, HASHES, BANDS = 0.8, 128, 16


def by_gaoya(texts: list[str]) -> Iterator[int]:
    from gaoya.minhash import MinHashStringIndex

    index = MinHashStringIndex(
        32, THRESHOLD, BANDS, HASHES // BANDS, lowercase=True, ngram_range=(3, 3)
    )
    index.par_bulk_insert_docs(list(range(len(texts))), texts)
    kept = set()
    for number, similar in enumerate(index.par_bulk_query(texts)):
        chosen = min(kept.intersection(similar), default=number)
        kept.add(chosen)
        yield chosen


def by_rensa(texts: list[str]) -> Iterator[int]:
    from rensa import RMinHash, RMinHashLSH

    def sketch(shingles: list[str]) -> RMinHash:
        minhash = RMinHash(HASHES, 0)
        minhash.update(shingles)
        return minhash

    return _in_turn(texts, sketch, RMinHashLSH(THRESHOLD, HASHES, BANDS))


def by_datasketch(texts: list[str]) -> Iterator[int]:
    from datasketch import MinHash, MinHashLSH

    empty = MinHash(HASHES)

    def sketch(shingles: list[str]) -> MinHash:
        minhash = empty.copy()
        minhash.update_batch(list(map(str.encode, shingles)))
        return minhash

    return _in_turn(texts, sketch, MinHashLSH(num_perm=HASHES, params=(BANDS, HASHES // BANDS)))


def _in_turn(texts: list[str], sketch: Callable[[list[str]], Any], index: Any) -> Iterator[int]:
    kept = {}
    for number, text in enumerate(texts):
        words = re.findall(r"\w+", text.lower())
        own = sketch(list(map(" ".join, zip(words, words[1:], words[2:], strict=False))))
        similar = (other for other in index.query(own) if own.jaccard(kept[other]) >= THRESHOLD)
        chosen = next(similar, number)
        if chosen == number:
            kept[number] = own
            index.insert(number, own)
        yield chosen


PEERS = {"gaoya": by_gaoya, "rensa": by_rensa, "datasketch": by_datasketch}


def main(peer: str, corpus: str, output: str, removed: str) -> None:
    lines = Path(corpus).read_bytes().splitlines(keepends=True)
    records = list(map(json.loads, lines))
    with open(output, "wb") as survivors, open(removed, "w") as removals:
        print("key,kept", file=removals)
        for number, kept in enumerate(PEERS[peer]([record["text"] for record in records])):
            if kept == number:
                survivors.write(lines[number])
            else:
                print(records[number]["id"], records[kept]["id"], sep=",", file=removals)


if __name__ == "__main__":
    main(*sys.argv[1:])
