"""Real documents for the benchmarks: pieces of installed Python source, some of them near-copies.

Usage: python -m tools.corpus COUNT OUT, where OUT is a .jsonl file or a folder for one file each.
"""

import json
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from string import ascii_lowercase

CHARACTERS = 3000
_COPIED_SHARE = 0.2
_MOST_WORDS_CHANGED = 0.08


def documents(total: int, seed: int = 0) -> Iterator[str]:
    """A fifth are copies of an earlier one, edited to a similarity from about 0.6 to 1."""
    chance, pieces = random.Random(seed), _pieces()
    earlier = deque([next(pieces)], maxlen=10_000)
    for _ in range(total):
        if chance.random() < _COPIED_SHARE:
            earlier.append(_edited(chance.choice(earlier), chance))
        else:
            earlier.append(next(pieces))
        yield earlier[-1]


def write_records(path: Path, total: int) -> Path:
    with path.open("w", encoding="utf-8") as file:
        for number, text in enumerate(documents(total)):
            print(json.dumps({"id": f"doc{number}", "text": text}), file=file)
    return path


def write_files(folder: Path, total: int) -> Path:
    folder.mkdir(parents=True)
    for number, text in enumerate(documents(total)):
        (folder / f"doc{number}.txt").write_text(text, encoding="utf-8")
    return folder


def _pieces() -> Iterator[str]:
    """When the source runs out it comes again with its letters shuffled, as unrelated text."""
    roots = {Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib")}
    paths = sorted({path for root in roots for path in root.rglob("*.py")})
    random.Random(0).shuffle(paths)
    for lap in count():
        letters = "".join(random.Random(lap).sample(ascii_lowercase, 26))
        cipher = bytes.maketrans(ascii_lowercase.encode(), letters.encode()) if lap else None
        for path in paths:
            text = path.read_bytes().translate(cipher).decode(errors="replace")
            for start in range(0, len(text) - CHARACTERS + 1, CHARACTERS):
                yield text[start : start + CHARACTERS]


def _edited(text: str, chance: random.Random) -> str:
    words = text.split(" ")
    filled = [place for place, word in enumerate(words) if word]
    changes = int(len(filled) * chance.uniform(0, _MOST_WORDS_CHANGED))
    for place in chance.sample(filled, changes):
        words[place] = words[chance.choice(filled)]
    return " ".join(words)


if __name__ == "__main__":
    out = Path(sys.argv[2])
    (write_records if out.suffix == ".jsonl" else write_files)(out, int(sys.argv[1]))
