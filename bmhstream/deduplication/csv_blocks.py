"""The records of a CSV file, each with its own quotes and line end."""

from collections.abc import Callable, Iterator
from functools import partial

from bmhstream.columns.arrow_buffers import binary_array
from bmhstream.errors import InputError
from bmhstream.readers.csv_layout import CsvLayout, read_layout
from bmhstream.readers.csv_syntax import (
    CsvRecord,
    Dialect,
    shown_escape,
    split_records,
    written_delimiter,
)
from bmhstream.readers.events import MAX_LINE_BYTES
from bmhstream.readers.record_blocks import (
    FileFormat,
    RecordBlock,
    RecordOptions,
    Records,
    written_records,
)
from bmhstream.readers.text_window import LINE_LIMIT, TextWindow, decoded, encoded


class RecordingWindow(TextWindow):
    """Keeps the bytes that are consumed, until `passed` is set to None."""

    passed: bytes | None = b""

    def consume(self, count: int) -> None:
        if self.passed is not None:
            self.passed += self.data[:count]
        super().consume(count)


def csv_blocks(window: RecordingWindow, request: RecordOptions) -> Records:
    fields = request.fields if request.needs_key else request.fields._replace(key=None)
    layout = read_layout(window, fields, request.form, request.notify)
    head, window.passed = window.passed or b"", None
    if layout is None:
        return None, iter(())
    layout = layout._replace(columns=request.columns(layout.names, window.name))
    line_end = "\r\n" if head.endswith(b"\r\n") else "\n"
    columns = f"{layout.names}, parted by {layout.dialect.delimiter!r}"
    head = encoded(_ended(decoded(head), line_end)) if head else head
    blocks = _blocks(window, layout, request, line_end)
    delimiter = written_delimiter(layout.dialect.delimiter) if len(layout.names) > 1 else None
    file_format = FileFormat(
        "CSV", columns=columns, head=head, delimiter=delimiter, escape=layout.dialect.escape
    )
    return file_format, blocks


def _ended(line: str, line_end: str) -> str:
    return line if line.endswith(("\n", "\r")) else line + line_end


def _blocks(
    window: TextWindow, layout: CsvLayout, request: RecordOptions, line_end: str
) -> Iterator[Callable[[], RecordBlock]]:
    dialect = layout.dialect
    while True:
        text, start = decoded(window.whole_lines()), 0
        if dialect.escape is None and dialect.quotes:
            dialect = dialect._replace(escape=shown_escape(text, dialect.delimiter))
        written, texts, keys = [], [], []
        for record in split_records(text, dialect, final=window.at_end):
            as_written, start = text[start : record.end], record.end
            # With one column, an empty line is a record.
            if record.text in ("", "\x1a") and len(layout.names) > 1:
                continue
            cells = {}
            if not record.is_blank and not record.is_comment:
                if fault := _fault(record, layout):
                    raise InputError(f"{window.place_of_line(window.line + record.line)}: {fault}")
                used = ((role, record.cells[index]) for role, index in layout.columns.items())
                cells = {role: cell for role, cell in used if cell not in request.form.null}
            written.append(encoded(_ended(as_written, line_end)))
            texts.append(cells.get("element", "").encode())
            keys.append(cells.get("key"))
        yield partial(RecordBlock, written_records(written), binary_array(texts), keys)
        if len(text) - start > MAX_LINE_BYTES:
            raise InputError(
                f"{window.place(len(encoded(text[:start])))}: a quote is not closed within "
                f"{LINE_LIMIT}; --no-quotes reads quotes as ordinary characters"
            )
        window.consume(len(encoded(text[:start])))
        if not window.extend():
            return


def _fault(record: CsvRecord, layout: CsvLayout) -> str:
    """Where the cells are in doubt, another text than the record's might decide its fate."""
    if record.fault:
        return record.fault
    if not _fits(record, layout):
        found = "1 field" if len(record.cells) == 1 else f"{len(record.cells)} fields"
        return f"{found} instead of {len(layout.names)}"
    if record.cells != layout.names and sorted(record.cells) == sorted(layout.names):
        return "the header comes again in another order, so these rows cannot share one output"
    if layout.dialect.quotes_in_doubt and ("\n" in record.text or "\r" in record.text):
        lines = split_records(record.text, Dialect(layout.dialect.delimiter, quotes=False))
        if all(line.is_blank or _fits(line, layout) for line in lines):
            return "a quote here is ambiguous: say with --quotes or --no-quotes if it opens a cell"
    try:
        record.cells[layout.columns["element"]].encode()
    except UnicodeEncodeError:
        return "the text is not valid UTF-8; name the --encoding"
    return ""


def _fits(record: CsvRecord, layout: CsvLayout) -> bool:
    return len(record.cells) >= layout.least_width and not any(record.cells[len(layout.names) :])
