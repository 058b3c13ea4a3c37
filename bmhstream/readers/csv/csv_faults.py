"""Why a CSV record, though it can be split into cells, is no row."""

from bmhstream.readers.csv.csv_layout import CsvLayout
from bmhstream.readers.csv.csv_records import CsvRecord, written_delimiter


def width_fault(record: CsvRecord, layout: CsvLayout) -> str:
    cells, expected = record.cells, len(layout.names)
    if layout.least_width <= len(cells) <= expected:
        return ""
    if len(cells) > expected and not any(cells[expected:]):
        # An unquoted delimiter also pushes an empty last cell out, unless that cannot be empty.
        last_is_needed = layout.least_width - 1 in layout.columns.values()
        if last_is_needed or len(cells) == layout.usual_width:
            return ""
    hints = []
    if len(cells) > expected:
        hints.append(
            f"a cell with a {written_delimiter(layout.dialect.delimiter)!r} in it needs quotes"
        )
    if "\\" in record.text and not layout.dialect.escapes_unquoted:
        hints.append("if a backslash escapes what follows it, pass --escape '\\'")
    elif len(cells) == layout.usual_width == expected + 1:
        hints.append("if each row starts with a name, give that column one in the header")
    found = "1 field" if len(cells) == 1 else f"{len(cells)} fields"
    return f"{found} instead of {layout.least_width}" + (f" ({'; '.join(hints)})" if hints else "")


def byte_fault(record: CsvRecord, layout: CsvLayout) -> str:
    if record.text.isascii() and "\0" not in record.text:
        return ""
    for role, index in layout.columns.items():
        cell = record.cells[index]
        if "\0" in cell:
            return f"{role} holds a zero byte, so the file is damaged or needs another --encoding"
        try:
            cell.encode()
        except UnicodeEncodeError:
            return f"{role} is not valid UTF-8 (--encoding names another encoding)"
    return ""
