"""Hold our own parsers to independent readers, on seeded random input.

    python -m tools.fuzz_readers                   # a short run
    python -m tools.fuzz_readers --rounds 100000   # a long one
    python -m tools.fuzz_readers --only numbers --first 41 --rounds 1   # one case again

Text is read in blocks of a random size, so that they end inside lines, quotes and characters.
"""

import argparse
import csv
import io
import json
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from random import Random
from typing import Any
from unittest.mock import patch

import msgpack
import numpy as np

from bmhstream.columns.arrow_buffers import text_array
from bmhstream.columns.arrow_columns import read_times
from bmhstream.columns.time_parsing import explain_bad_time, parse_time
from bmhstream.columns.unix_times import NO_TIME
from bmhstream.errors import InputError
from bmhstream.readers.csv_reader import ArrowCsvParser
from bmhstream.readers.csv_syntax import Dialect, split_records
from bmhstream.readers.data_warnings import DataWarnings
from bmhstream.readers.json_reader import split_json
from bmhstream.readers.number_parsing import AmbiguousNumberError, NumberReader
from bmhstream.readers.options import RUNS_OF_SPACES, Fields, FormatOptions, silently
from bmhstream.readers.sources import Part
from bmhstream.readers.table_reader import table_events, table_rows
from bmhstream.readers.text_window import TextWindow

PIECES = [*'ab7é,;|\t"\\\n\r :#-{}[]', "\r\n", '""', '\\"', "\\\\", "田", "::", "# ", "key"]
ROLES = ["key", "element", "weight"]
EPOCH, MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
Row = tuple[Any, ...]


def some_text(random: Random, pieces: list[str], longest: int = 4) -> str:
    return "".join(random.choices(pieces, k=random.randint(0, longest)))


def part_of(data: bytes) -> Part:
    def opened() -> io.BufferedReader:
        return io.BufferedReader(io.BytesIO(data))

    return Part("file", opened(), opened)


def in_blocks(size: int) -> Any:
    return patch("bmhstream.readers.text_encodings.BLOCK_BYTES", size)


def cells_of(text: str, size: int, fields: Fields, options: FormatOptions) -> list[Row | str]:
    """Each row's key, element and weight, or its fault and place."""
    found: list[Row | str] = []
    with in_blocks(size):
        for rows in table_rows(part_of(text.encode()), fields, options, silently):
            cells = zip(*(rows.columns[role].to_pylist() for role in ROLES), strict=True)
            found += (
                f"{rows.errors[i]} {rows.origin(i)}" if i in rows.errors else row
                for i, row in enumerate(cells)
            )
    return found


def block_size(random: Random) -> int:
    return random.choice([7, 16, 61, 1 << 20, 1 << 20])


def csv_records(random: Random) -> str:
    """Any text that Python's strict reader takes has the same cells for ours."""
    delimiter = random.choice(",;|")
    text = some_text(random, ["a", "é", '"', '"', delimiter, delimiter, "\n", "\r\n", "\r"], 14)
    ours = list(split_records(text, Dialect(delimiter)))
    try:
        theirs = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True))
    except csv.Error:
        assert any(record.error for record in ours), text
        return "refused"
    assert not any(record.error for record in ours), text
    assert [r.cells for r in ours if r.cells] == [row for row in theirs if row], text
    return "read"


def csv_layout(random: Random) -> str:
    """What Python's writer saves, in any dialect and under any title, is found and read back."""
    pieces = random.sample(PIECES, 5)
    width = random.randint(3, 5)
    names = random.sample([*ROLES, "note", "id"][:width], width)
    rows = [
        {name: f"x{some_text(random, pieces)}y" for name in names} | {"weight": str(number)}
        for number in range(random.randint(1, 6))
    ]
    quoting = random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONE])
    escaped = quoting == csv.QUOTE_NONE or random.random() < 0.4
    delimiter, end = random.choice(",;|\t"), random.choice(["\n", "\r\n"])
    text = io.StringIO()
    text.write(random.choice(["", "", "Sales, 2024\n", "# a\n# b; c\n", "\ufeff", "\n"]))
    writer = csv.DictWriter(
        text,
        names,
        delimiter=delimiter,
        lineterminator=end,
        quoting=csv.QUOTE_ALL if end == "\n" and any("\r" in p for p in pieces) else quoting,
        escapechar="\\" if escaped else None,
        doublequote=not escaped,
    )
    writer.writeheader()
    writer.writerows(rows)
    # Where all cells are quoted, one that holds a quote may show the escape.
    shows = quoting == csv.QUOTE_ALL and any('"' in "".join(row.values()) for row in rows)
    options = FormatOptions(escape="\\" if escaped and not shows else None, quotes=True)
    found = cells_of(text.getvalue(), block_size(random), Fields(), options)
    is_unsettled = escaped and any(isinstance(row, str) for row in found)
    if is_unsettled:
        found = cells_of(
            text.getvalue(), block_size(random), Fields(), replace(options, escape="\\")
        )
    assert found == [tuple(row[role] for role in ROLES) for row in rows], text.getvalue()
    return "bad rows until --escape" if is_unsettled else "read"


def csv_paths(random: Random) -> str:
    """On any text, pyarrow's path agrees with the line-by-line one, and errors are our own."""
    delimiter = random.choice([",", ",", "\t", "::", "§", " ", RUNS_OF_SPACES])
    between = " " if delimiter == RUNS_OF_SPACES else delimiter
    odd = random.sample([*PIECES, "\0", "\u00a0", "---", "(1 row)", "element", "\x1f"], 3)
    cells = ["a", "7", '"q"', '"a\\"b"'][: random.randint(2, 4)] * 4 + [some_text(random, odd)]
    widths = random.choices([3] * 12 + [0, 2, 4], k=random.randint(1, 9))
    lines = (between.join(random.choices(cells, k=width)) for width in widths)
    text = random.choice(["\n", "\r\n", "\r"]).join([between.join(ROLES), *lines, ""])
    options = FormatOptions(
        delimiter=delimiter,
        escape=random.choice([None, None, "\\", ""]),
        quotes=random.choice([True, True, False]),
        comment=random.choice([None, "#"]),
    )
    size = block_size(random)

    def outcome() -> object:
        try:
            with in_blocks(size):
                blocks = table_events(
                    part_of(text.encode()), Fields(), options, silently, DataWarnings()
                )
                bad_rows = [str(row) for events in blocks for row in events.bad_rows]
            return cells_of(text, size, Fields(), options), bad_rows
        except InputError as error:
            return str(error)

    quick = outcome()
    with patch.object(ArrowCsvParser, "parse", return_value=None):
        assert outcome() == quick, (text, options)
    return "refused" if isinstance(quick, str) else "read"


def some_value(random: Random, depth: int) -> Any:
    kind = random.randrange(6 if depth else 4)
    if kind < 4:
        return [some_text(random, PIECES), random.randint(-9, 999), None, random.random()][kind]
    items = [some_value(random, depth - 1) for _ in range(random.randrange(3))]
    return items if kind == 4 else {some_text(random, PIECES): item for item in items}


def json_cutting(random: Random) -> str:
    """A file's records are those that Python reads in it, or one of them is broken for both."""
    records = [{"key": n, "more": some_value(random, 3)} for n in range(random.randint(1, 5))]
    options = {"indent": random.choice([None, 0, 2, "\t"]), "ensure_ascii": random.random() < 0.5}
    in_array = random.random() < 0.5
    values = [records] if in_array else records
    text = "".join(json.dumps(value, **options) + "\n" for value in values)
    if in_array and random.random() < 0.5:
        at = random.randrange(2, len(text))
        text = text[:at] + random.choice(["", *'"[]{}\\:']) + text[at + random.randrange(2) :]
        try:
            records = json.loads(text)
        except ValueError:
            records = []
    data, size = text.replace("\n", random.choice(["\n", "\r\n"])).encode(), block_size(random)
    window = TextWindow("file", (data[at : at + size] for at in range(0, len(data), size)))
    window.extend()
    try:
        blocks = split_json(window)[1]
        spans = [block.data[i:j] for block in blocks for i, j in pairwise([0, *block.ends])]
        found = [json.loads(span) for span in spans if span.strip()]
    except (InputError, ValueError):
        assert not records, text
        return "refused"
    assert found == records, text
    return "read"


def numbers(random: Random) -> str:
    """Python's formats of a number are read as that number, or refused as ambiguous."""
    mark, grouper = random.choice([".,", ". ", ".'", ",.", ",\u202f"])
    price = random.choice(["{}", "{}", "${}", "{} €", "R$ {}"])
    style = random.choice([",f", "f", "e"])
    values = [
        Decimal(random.randrange(10 ** random.randint(1, 19))).scaleb(-random.randrange(5))
        for _ in range(random.randint(1, 3))
    ]
    local = str.maketrans(".,", mark + grouper)
    texts = text_array([price.format(format(value, style).translate(local)) for value in values])
    known = random.choice([None, "point" if mark == "." else "comma"])
    try:
        found = NumberReader(known, point_is_usual=False).read(texts)
    except AmbiguousNumberError as error:
        digits = texts[error.args[0]].as_py().strip("R$€ ").partition("e")[0]
        assert known is None and len(digits) <= 7 and digits[-4] in ".,", texts
        return "ambiguous"
    assert found.tolist() == list(map(float, values)), texts
    junk = some_text(random, [*"012.e+-", "e1"], 6)
    try:
        expected = float(junk)
    except ValueError:
        expected = np.nan
    (found,) = NumberReader(infer=False).read(text_array([junk]))
    assert np.array_equal(found, expected, equal_nan=True), junk
    return "read"


def msgpack_columns(random: Random) -> str:
    """Messages that are taken as columns have the values that the msgpack package finds."""
    # Imported here, since the other targets need no [kafka] extra.
    from bmhstream.connectors.kafka.message_decoding import uniform_columns

    def integer() -> int:
        return random.choice([1, -1]) * min(
            2 ** random.randrange(64) + random.randint(-1, 0), 2**63
        )

    makers: list[Callable[[], Any]] = [
        integer,
        lambda: random.choice([integer(), 2**64 - 1, None, True, random.random() * 1e9]),
        lambda: some_text(random, PIECES) * random.choice([1, 1, 20, 99]),
        lambda: some_text(random, PIECES).encode(),
    ]
    shape = {name: random.choice(makers) for name in random.sample([*ROLES, "note"], 4)}
    messages = [
        msgpack.packb({name: make() for name, make in shape.items()}, use_single_float=single)
        for single in random.choices([False, True], k=random.randint(1, 4))
    ]
    if len(messages) > 1 and random.random() < 0.5:
        last, at = messages[-1], random.randrange(len(messages[-1]))
        messages[-1] = last[:at] + random.randbytes(random.randrange(2)) + last[at + 1 :]
    columns = uniform_columns(messages, msgpack.unpackb(messages[0]), Fields(), ROLES)
    if columns is None:
        return "left to msgpack"
    records = [msgpack.unpackb(message, unicode_errors="surrogateescape") for message in messages]
    for role, column in columns.items():
        for ours, record in zip(column.to_pylist(), records, strict=True):
            theirs = record[role].decode() if isinstance(record[role], bytes) else record[role]
            assert ours == theirs or (
                isinstance(ours, float) and repr(ours) == repr(float(theirs))
            ), messages
    return "read"


def some_time(random: Random) -> tuple[str, str]:
    """A date and a time of day in ISO 8601, either of which may not exist."""

    def two(limit: int) -> str:
        return (
            f"{random.choice([random.randrange(limit), max(limit - random.randint(1, 5), 0)]):02}"
        )

    dash, colon = random.choice([("-", ":"), ("-", ":"), ("", "")])
    year = random.choice([random.randrange(10_000), random.randint(1896, 2104)])
    day = dash.join([f"{year:04}", random.choice([two(14), "02"]), two(33)])
    hour, second = random.choice([two(24)] * 20 + ["25"]), random.choice([two(60)] * 20 + ["61"])
    fraction = random.choice(".,") + "".join(random.choices("0189", k=random.randint(1, 30)))
    offset = random.choice("+-") + colon.join([two(25), two(60), two(60)][: random.randint(1, 3)])
    clock = colon.join(
        [hour, two(61), second + random.choice(["", fraction])][: random.randint(2, 3)]
    )
    clock = random.choice("T ") + clock + random.choice(["", "Z", offset])
    return day, "" if dash and random.random() < 0.2 else clock


def times(random: Random) -> str:
    """A column of times is what `datetime` reads in each, whatever stands beside it."""
    texts, expected = [], []
    time_format = random.choice([None, "%d/%m/%Y", "%m.%d.%Y"])
    for day, clock in (some_time(random) for _ in range(random.randint(1, 20))):
        try:
            moment = datetime.fromisoformat(day + clock)
            time = (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // MILLISECOND
        except ValueError:
            time = NO_TIME
        if time_format:
            digits = day.replace("-", "")
            day = time_format.replace("%Y", digits[:4]).replace("%m", digits[4:6])
            day = day.replace("%d", digits[6:])
        elif 10**12 <= time < 10**13 and random.random() < 0.5:
            seconds = f"{time // 1000}.{time % 1000:03}"
            day, clock = random.choice([str(time), seconds, seconds + "999999"]), ""
        texts.append(day + clock)
        expected.append(time)
    assert read_times(text_array(texts), time_format).tolist() == expected, texts
    # Spoilt, it is still read alike alone and in a column, and a refusal has a reason.
    at = random.randrange(len(texts[0]))
    texts[0] = texts[0][:at] + some_text(random, [*"09-+:.eEZ \0é"], 2) + texts[0][at + 1 :]
    alone = [parse_time(text.encode(), time_format) for text in texts]
    assert read_times(text_array(texts), time_format).tolist() == alone, texts
    assert alone[0] != NO_TIME or explain_bad_time(texts[0], time_format, "--time-format")
    return "read" if set(expected) != {NO_TIME} else "refused"


TARGETS = {
    target.__name__: target
    for target in (
        *(csv_records, csv_layout, csv_paths, json_cutting),
        numbers,
        times,
        msgpack_columns,
    )
}


def fuzz(name: str, rounds: int, first: int = 0) -> Counter[str]:
    """How the rounds ended. Raises at the first disagreement, and names its round."""
    outcomes: Counter[str] = Counter()
    for number in range(first, first + rounds):
        try:
            outcomes[TARGETS[name](Random(f"{name} {number}"))] += 1
        except Exception as error:
            error.add_note(f"run it again with --only {name} --first {number} --rounds 1")
            raise
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first round")
    parser.add_argument("--only", choices=TARGETS)
    options = parser.parse_args()
    for name in [options.only] if options.only else TARGETS:
        print(f"{name}: {dict(fuzz(name, options.rounds, options.first))}")


if __name__ == "__main__":
    main()
