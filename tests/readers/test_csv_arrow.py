"""Whatever pyarrow is trusted with, it reads as the line-by-line reader does."""

import random

import pytest

from bmhstream.readers.csv_reader import ArrowCsvParser

CELLS = ["a", "b", "7", "é", '"q"', '"q,\nr"', '"q""r"', " a", "b\u00a0", '" q "', "key", "element"]
ODD_CELLS = ["", '"', 'a"b', '"a"b', ' "q"', '""', "\0", "\r", ",", "\ufeffa", "\x1a", "\t"]


def random_file(generator):
    cells = generator.sample(CELLS, 4) * 8 + generator.sample(ODD_CELLS, generator.randrange(3))
    end = generator.choice(["\n", "\r\n", "\r"])
    tail = generator.choice(["", "", ","])
    rows = [
        ",".join(generator.choices(cells, k=3)) + tail for _ in range(generator.randrange(1, 7))
    ]
    return end.join(["key,other,element", *rows]) + generator.choice(["", end])


@pytest.mark.long
def test_both_readers_agree_on_random_files(read, monkeypatch):
    generator = random.Random(1)
    files = [random_file(generator) for _ in range(500)]
    parse, taken = ArrowCsvParser.parse, []

    def counting_parse(self, block):
        taken.append(parse(self, block))
        return taken[-1]

    monkeypatch.setattr(ArrowCsvParser, "parse", counting_parse)
    quick = [read(text) for text in files]
    assert sum(map(bool, taken)) > 150
    monkeypatch.setattr(ArrowCsvParser, "parse", lambda self, block: None)
    for text, result in zip(files, quick, strict=True):
        assert read(text) == result, repr(text)
