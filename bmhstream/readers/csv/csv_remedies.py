"""What to tell someone whose text is not the table of events that was expected."""

import re

from bmhstream.events.column_names import WIDE_TABLE, column_number, matching_columns
from bmhstream.events.input_options import Fields
from bmhstream.events.written_numbers import is_number
from bmhstream.readers.csv.csv_records import CsvRecord

_MATRIX_MARKET = re.compile(r"%%MatrixMarket(?:[^\n]*\n[%\s])*[^\n]*\n[^\n]*\n")
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)
_SQL = re.compile(r"^(?:INSERT INTO|CREATE TABLE|COPY \S+ .*FROM stdin)\b", re.MULTILINE)


def other_shape(text: str, first_line: int) -> str:
    """A format that would pass for a table, and be misread."""
    if top := _MATRIX_MARKET.match(text):
        return (
            "a Matrix Market file, whose first row is its size and no event; --skip-lines "
            f"{first_line - 1 + top[0].count(chr(10))} --no-header --delimiter spaces reads the "
            "entries that it lists, which are half of a symmetric matrix"
        )
    return ""


def remedy(
    text: str, first_line: int, header: CsvRecord, rows: list[CsvRecord], fields: Fields
) -> str:
    """Another way on, for a header that lacks a column."""
    if _MARKUP.match(text):
        return "this is XML or HTML, which is not read; save its table as CSV"
    if _SQL.search(text, 0, 65_536):
        return "this is a dump of SQL, which is not read; export the table as CSV"
    if (above := _lines_above_names(text, fields)) > header.line:
        line = first_line + above
        return f"if the header is line {line}, pass --skip-lines {line - 1}"
    if header.fault:
        return header.fault
    if all(len(name) > 1 and name[0] == name[-1] == "'" for name in header.cells):
        return "single quotes do not enclose cells; save the file with double quotes"
    if len(header.cells) == 1:
        return "if the line holds several columns, name their --delimiter"
    values = [cell for row in rows for cell in row.cells[1:] if cell]
    has_element = matching_columns(fields.columns().get("element", ""), header.cells)
    if len(header.cells) > 2 and values and not has_element and all(map(is_number, values)):
        return WIDE_TABLE
    return "in a file with no header, give the columns by number, from 1"


def _lines_above_names(text: str, fields: Fields) -> int:
    """How many lines come before the first that has all the names as cells; 0 if none has."""
    required = [name for role, name in fields.columns().items() if not fields.is_optional(role)]
    cells = "".join(
        rf'(?=(?:.*[,;|\t])?[ "]*{re.escape(name)}[ "]*(?:[,;|\t]|$))'
        for name in required
        if column_number(name) is None
    )
    lines = re.sub(r"\r\n?", "\n", text)
    found = re.search(f"^{cells}", lines, re.MULTILINE | re.IGNORECASE)
    return lines.count("\n", 0, found.start()) if found else 0
