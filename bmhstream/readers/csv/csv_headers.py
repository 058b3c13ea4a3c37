"""Tell a CSV file's header from its titles and its rows, and do without one."""

from itertools import pairwise

from bmhstream.errors import InputError
from bmhstream.events.column_names import column_number, matching_columns, normalized_name
from bmhstream.events.event_blocks import quote_value
from bmhstream.events.input_limits import MAX_TITLE_LINES
from bmhstream.events.input_options import Fields
from bmhstream.events.written_numbers import is_number
from bmhstream.readers.csv.csv_asides import is_rule
from bmhstream.readers.csv.csv_records import CsvRecord, named_width
from bmhstream.readers.csv.csv_samples import Sample, usual_width


def find_header(samples: list[Sample], names: list[str]) -> tuple[Sample, int]:
    """The first row with all the names; failing that, the likeliest, to be listed."""
    wanted = set(map(normalized_name, names))

    def count(record: CsvRecord) -> int:
        return len(wanted.intersection(map(normalized_name, names_in(record, names))))

    best, best_score = (samples[0], 0), (0, 0, 0)
    for index in range(MAX_TITLE_LINES):
        for sample in samples:
            if index < len(sample.records):
                record = sample.records[index]
                score = (count(record), -index, len(record.cells))
                if score[0] and score > best_score:
                    best, best_score = (sample, index), score
        if best_score[0] == len(wanted):
            return best
    for sample in samples:
        for comment in reversed(sample.comments):
            if count(comment) > best_score[0] and len(comment.cells) == sample.width:
                return under_comment(sample, comment), 0
    if best_score[0]:
        return best
    sample = max(samples, key=lambda sample: sample.regularity)
    width = sample.width
    fitting = (
        index
        for index, record in enumerate(sample.records)
        if len(record.cells) >= width and named_width(record.cells) >= min(width, 2)
    )
    return sample, next(fitting, 0)


def under_comment(sample: Sample, header: CsvRecord) -> Sample:
    """The sample with this comment as its first record, as numpy and SNAP write their headers."""
    above = [comment for comment in sample.comments if comment.line < header.line]
    return Sample(sample.dialect, [header, *sample.records], above)


def names_in(header: CsvRecord, wanted: list[str]) -> list[str]:
    """Its cells, without a comment's mark where the name after that is asked for."""
    if not header.text.startswith("#") or not header.cells:
        return header.cells
    first, *others = header.cells
    bare = first.lstrip("# ")
    return (
        [bare, *others]
        if matching_columns(bare, wanted) and not matching_columns(bare, others)
        else header.cells
    )


def has_row_names(header: CsvRecord, rows: list[CsvRecord], delimiter: str) -> bool:
    """R and printed data frames start each row with a name, and leave that out of the header."""
    width = len(header.cells) + 1
    if not rows or any(len(row.cells) != width for row in rows) or not rows[0].cells[-1]:
        return False
    firsts = [row.cells[0] for row in rows]
    if header.text.startswith('"') and header.text.endswith('"'):
        return all(row.text.startswith('"') for row in rows) and len(set(firsts)) == len(firsts)
    # With commas, the extra cell may be the decimals of a weight.
    are_numbers = all(first.isascii() and first.isdigit() and len(first) < 19 for first in firsts)
    are_rising = are_numbers and all(a < b for a, b in pairwise(map(int, firsts)))
    return delimiter != "," and len(rows) > 1 and are_rising


def looks_like_event(record: CsvRecord, width: int, columns: dict[str, int]) -> bool:
    if len(record.cells) != width or width == 1 or is_rule(record.text):
        return False
    weight_fits = "weight" not in columns or is_number(record.cells[columns["weight"]])
    return weight_fits and all(record.cells[index] for index in columns.values())


def is_header(records: list[CsvRecord], columns: dict[str, int]) -> bool:
    """The first row is underlined, has a word for its weight, or names the columns as we do."""
    cells = records[0].cells
    if len(cells) <= max(columns.values()):
        return False
    if len(cells) > 1 and len(records) > 1 and is_rule(records[1].text):
        return True
    if all(matching_columns(role, [cells[index]]) for role, index in columns.items()):
        return True
    time = cells[columns["time"]] if "time" in columns else ""
    if _is_word(time) and not any(map(str.isdigit, time)):
        return True
    weight = cells[columns["weight"]] if "weight" in columns else ""
    return _is_word(weight) and not is_number(weight)


def _is_word(cell: str) -> bool:
    name = normalized_name(cell)
    gaps = ("na", "n/a", "nan", "nat", "null", "none", "inf", "infinity")
    return name[:1].isalpha() and name not in gaps


def may_be_header(sample: Sample) -> bool:
    """The first row counts the columns, as pandas does, or has a word above only numbers."""
    first, *rest = (record.cells for record in sample.records)
    if len(first) > 1 and first == list(map(str, range(len(first)))) and not sample.comments:
        return True
    alike = [cells for cells in rest if len(cells) == len(first)]
    return len(alike) > 1 and any(
        cell[:1].isalpha() and all(is_number(cells[index]) for cells in alike)
        for index, cell in enumerate(first)
    )


def filled_width(records: list[CsvRecord]) -> int:
    """How many cells of the usual rows are ever filled."""
    width = usual_width(records)
    return max((named_width(row.cells) for row in records if len(row.cells) == width), default=0)


def numbered_columns(sample: Sample, fields: Fields, place: str) -> dict[str, int]:
    first, width, in_order = sample.records[0], sample.width, are_in_order(fields)
    has_room = max(named_width(record.cells) for record in sample.records)
    columns = {}
    beside_time = (index for index in range(5) if index != column_number(fields.time or ""))
    for index, (role, name) in zip(beside_time, fields.columns().items(), strict=False):
        if fields.is_optional(role) and not (in_order and index < has_room):
            continue
        number = index if in_order and role != "time" else column_number(name)
        if number is None:
            raise InputError(
                f"with --no-header, give {fields.option(role)} as a column number, from 1"
            )
        if number >= width:
            raise InputError(
                f"{place}: no column {number + 1} for {fields.option(role)}; "
                f"there are {width} in {quote_value(first.text)}. If there are more, name their "
                "--delimiter: any characters, or `spaces` for runs of them"
            )
        columns[role] = number
    return columns


def are_in_order(fields: Fields) -> bool:
    """Columns that were not given at all are taken in order."""
    return (fields.key, fields.element, fields.weight, fields.text_column) == (None,) * 4
