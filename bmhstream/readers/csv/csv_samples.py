"""The first records of a CSV file under each delimiter that it may have, and the likeliest."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from bmhstream.events.input_limits import MAX_TITLE_LINES
from bmhstream.events.input_options import RUNS_OF_SPACES, FormatOptions
from bmhstream.events.written_numbers import is_number
from bmhstream.readers.csv.csv_asides import comment_start, is_footer, is_rule
from bmhstream.readers.csv.csv_escapes import shown_escape
from bmhstream.readers.csv.csv_records import CsvRecord, Dialect, split_records

USUAL_DELIMITERS = (",", "\t", ";", "|")
# Tried only where none of the others reads the file. The second is Hive's.
RARE_DELIMITERS = ("::", "\x01", RUNS_OF_SPACES)

_SAMPLE_RECORDS = 2 * MAX_TITLE_LINES
_COUNT_THEN_TEXT = re.compile(r"(?=[ \d]{4}(?:[ \d]{3})? ) +\d+ \S")


class Sample(NamedTuple):
    dialect: Dialect
    records: list[CsvRecord]
    # Those above the first record.
    comments: list[CsvRecord]

    @property
    def width(self) -> int:
        return usual_width(self.records)

    @property
    def regularity(self) -> tuple[int, int]:
        """How many records have the usual width, unless that is 1; and that width."""
        width = self.width
        agreeing = sum(len(record.cells) == width for record in self.records)
        return (agreeing if width > 1 else 0), width

    @property
    def is_regular(self) -> bool:
        return self.regularity[0] == len(self.records)


def usual_width(records: list[CsvRecord]) -> int:
    """The commonest width; of two as common, the earlier."""
    widths = Counter(len(record.cells) for record in records if not record.fault)
    return widths.most_common(1)[0][0] if widths else 0


def sample_of(text: str, start: int, delimiter: str, form: FormatOptions, *, final: bool) -> Sample:
    escape = shown_escape(text, delimiter, final=final) if form.escape is None else form.escape
    dialect = Dialect(
        delimiter,
        quotes=form.quotes is not False,
        quotes_in_doubt=form.quotes is None and delimiter in ("\t", "|"),
        escape=escape,
        escapes_unquoted=bool(form.escape),
        comment=comment_start(text[start:], form),
    )
    sample = _read(text, start, dialect, form)
    if delimiter != " ":
        return sample
    # Single spaces can stand round an empty cell, but columns that are aligned have more.
    runs = _read(text, start, dialect._replace(delimiter=RUNS_OF_SPACES), form)
    is_indented = all(record.text.startswith(" ") for record in sample.records)
    return runs if is_indented or runs.regularity[0] > sample.regularity[0] else sample


def as_counted_lines(sample: Sample, text: str, columns: int, form: FormatOptions) -> Sample | None:
    """What `uniq -c` writes: a count, set to the right, and then a line as it was."""
    lines = (record.text for record in sample.records)
    if sample.dialect.delimiter != RUNS_OF_SPACES or not any(map(_COUNT_THEN_TEXT.match, lines)):
        return None
    return _read(text, 0, sample.dialect._replace(quotes=False, last_cell=columns), form)


def _read(text: str, start: int, dialect: Dialect, form: FormatOptions) -> Sample:
    sample = Sample(dialect, [], [])
    for record in split_records(text, dialect):
        if record.end <= start or record.is_blank:
            continue
        if record.is_comment:
            if not sample.records:
                sample.comments.append(record)
        elif form.comment == "" or not sample.records or not is_footer(record.text):
            sample.records.append(record)
            if len(sample.records) == _SAMPLE_RECORDS:
                break
    if dialect.comment and form.comment is None:
        _move_unspaced_comments(sample)
    return sample


def _move_unspaced_comments(sample: Sample) -> None:
    """Beside true comments, `#more` is one too, unless it is one of several rows like it."""
    mark = sample.dialect.comment[0]
    unmarked = [record for record in sample.records if not record.text.startswith(mark)]
    if not unmarked:
        return
    width = usual_width(unmarked)
    top = sample.records[: sample.records.index(unmarked[0])]
    fitting = [r for r in sample.records if r.text.startswith(mark) and len(r.cells) == width]
    count = next((i for i, r in enumerate(top) if r in fitting and len(fitting) > 1), len(top))
    sample.comments.extend(top[:count])
    sample.comments.sort(key=lambda record: record.line)
    del sample.records[:count]


def without_rules(records: list[CsvRecord]) -> list[CsvRecord]:
    return [record for record in records if not is_rule(record.text)]


def likeliest(samples: Sequence[Sample], least_width: int) -> list[Sample]:
    """With no names to go by: the sample whose rows have one width, or several that tie."""
    wide = [sample for sample in samples if sample.width >= least_width]
    best = max(wide or samples, key=lambda sample: sample.regularity)
    rivals = [sample for sample in wide if sample.regularity[0] == best.regularity[0] > 0]
    if len(rivals) < 2:
        return [best]
    # Such as a;x;1,5: the commas are all inside numbers.
    others = [sample for sample in rivals if sample.dialect.delimiter != ","]
    return others if len(others) == 1 and _commas_are_in_numbers(others[0].records) else rivals


def _commas_are_in_numbers(records: list[CsvRecord]) -> bool:
    return all(
        is_number(cell) for row in records[1:] or records for cell in row.cells if "," in cell
    )
