"""Flip one bit of a store's data file at a time, use the store, and count what comes of it.

    python -m tools.flip_bits --flips 20000

The exit status is 1 if a flip gave a wrong answer, a signal or an error that is not ours.
"""

import argparse
import mmap
import os
import random
import shutil
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bmhstream import BmhstreamError, FormatError, SketchStore
from bmhstream.store.database import environment
from tools.sample_store import build_sample

OUTCOMES = ["harmless", "reported", "wrong answer", "other error"]
KEYS = ["merged", "large", "empty", "gone 1", "gone 2", f"small {3:020}", f"small {70:020}"]


def add_and_read(store: SketchStore) -> object:
    with store.batch() as batch:
        batch.update([*KEYS[:5], "new"], range(6), [9.0] * 6)
        batch.discard(KEYS[5])
    return all_signatures(store)


def all_signatures(store: SketchStore) -> object:
    return [(key, signature.tobytes()) for key, signature in store.signatures()]


QUESTIONS: list[Callable[[SketchStore], object]] = [
    len,
    list,
    all_signatures,
    SketchStore.positions,
    lambda store: store.similar("large", top=None, threshold=0.8),
    lambda store: store.similar(KEYS[-1]),
    *(partial(SketchStore.get, key=key) for key in KEYS),
    SketchStore.check,
    add_and_read,
]


def answers(path: Path) -> list[object]:
    """One for each question; a refusal does not keep the others from being asked."""
    found: list[object] = []
    with SketchStore(path) as store:
        for question in QUESTIONS:
            try:
                found.append(question(store))
            except FormatError:
                found.append(FormatError)
    return found


def judge(path: Path, right: list[object]) -> str:
    try:
        found = answers(path)
    except BmhstreamError as error:
        return "reported" if isinstance(error, FormatError) else "other error"
    if any(ours not in (theirs, FormatError) for ours, theirs in zip(found, right, strict=True)):
        return "wrong answer"
    if FormatError in found and found[QUESTIONS.index(SketchStore.check)] is not FormatError:
        return "wrong answer"
    return "reported" if FormatError in found else "harmless"


def judge_in_child(path: Path, right: list[object]) -> str:
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return OUTCOMES[status] if status >= 0 else "signal"
    outcome = "other error"
    try:
        outcome = judge(path, right)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(OUTCOMES.index(outcome))


def choose_offset(chance: random.Random, data: bytes) -> int:
    """Most of a file is values, which are the easy case, so aim at LMDB's structure."""
    page = chance.randrange(len(data) // mmap.PAGESIZE) * mmap.PAGESIZE
    aim = chance.randrange(8)
    if aim == 0:  # the file's header
        return chance.randrange(2) * mmap.PAGESIZE + chance.randrange(152)
    if aim < 3:  # a page's header and its pointers to nodes
        return page + chance.randrange(28)
    if aim < 6:  # a node's header and key
        pointer = page + 16 + 2 * chance.randrange(3)
        node = int.from_bytes(data[pointer : pointer + 2], "little")
        return page + (node + chance.randrange(chance.choice([12, 60]))) % mmap.PAGESIZE
    return page + chance.randrange(mmap.PAGESIZE)


def campaign(folder: Path, repeats: str, flips: int, seed: int) -> Counter[str]:
    original, victim = folder / f"{repeats}.bmh", folder / "victim.bmh"
    build_sample(original, repeats)
    data = (original / "data.mdb").read_bytes()
    shutil.copytree(original, victim, dirs_exist_ok=True)
    right = answers(victim)
    chance = random.Random(seed)
    outcomes: Counter[str] = Counter()
    for _ in range(flips):
        flipped = bytearray(data)
        offset, bit = choose_offset(chance, data), chance.randrange(8)
        flipped[offset] ^= 1 << bit
        (victim / "data.mdb").write_bytes(flipped)
        outcome = judge_in_child(victim, right)
        outcomes[outcome] += 1
        if outcome not in OUTCOMES[:2]:
            print(f"{repeats}: bit {bit} of byte {offset}: {outcome}", flush=True)
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flips", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--budget",
        type=int,
        default=environment.WRITER_BUDGET,
        help="pages verified on opening; 4 treats the sample as a large store, 0 as a huge one",
    )
    options = parser.parse_args()
    environment.WRITER_BUDGET = options.budget
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for repeats in ("max", "sum"):
            outcomes += campaign(Path(folder), repeats, options.flips // 2, options.seed)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    return int(not set(OUTCOMES[:2]).issuperset(outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
