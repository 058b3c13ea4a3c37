"""Tell whether a CSV file doubles its quotes, or puts a backslash before them."""

import re
from collections.abc import Callable, Iterator
from functools import cache

from bmhstream.events.input_limits import MAX_LINE_BYTES
from bmhstream.readers.csv.csv_records import delimiter_pattern
from bmhstream.readers.text_window import decoded

# Yields the whole input again, in blocks of lines; nothing if it is a pipe.
Survey = Callable[[], Iterator[bytes]]

_TO_LINE_WITH_QUOTE = re.compile(r'(?>[^"\r\n]*+[\r\n]++)*+(?=([^"\r\n]*+"[^\r\n]*+))')


def shown_escape(text: str, delimiter: str, *, final: bool = True) -> str | None:
    """A backslash, "" for doubled quotes, or None if the records are sound either way."""
    return _first_verdict(text, delimiter, final)[0] if '\\"' in text else None


def surveyed_escape(survey: Survey, delimiter: str) -> str:
    if not any(b'\\"' in block for block in survey()):
        return ""
    text = ""
    for block in survey():
        text += decoded(block)
        escape, done = _first_verdict(text, delimiter, len(text) > MAX_LINE_BYTES)
        if escape is not None:
            return escape
        text = text[done:]
    return shown_escape(text, delimiter) or ""


def _first_verdict(text: str, delimiter: str, final: bool) -> tuple[str | None, int]:
    """And how far it got. A file that is sound with doubled quotes is always read that way."""
    position = 0
    while line := _TO_LINE_WITH_QUOTE.match(text, position):
        position = line.end()
        doubled, escaped = (way.match(text, position) for way in _record_patterns(delimiter))
        if not final and any(record and record["open"] for record in (doubled, escaped)):
            return None, position
        is_escaped = escaped is not None and not escaped["open"]
        if doubled is not None and not doubled["open"]:
            if not is_escaped:
                return "", position
            position = doubled.end()
        elif is_escaped or '\\"' in line[1]:
            return "\\" if is_escaped else "", position
        else:
            position = line.end(1)
    return None, len(text)


@cache
def _record_patterns(delimiter: str) -> list[re.Pattern[str]]:
    """A record whose quotes all enclose cells, under each way to write a quote inside one."""
    between = delimiter_pattern(delimiter)
    padding = rf"(?>(?!{between})[ ])*+"
    patterns = []
    for inside in (r'[^"]++|""', r'[^"\\]++|\\(?s:.)'):
        opened = rf'{padding}"(?>{inside})*+'
        cell = rf'(?>{opened}"{padding}|(?>(?!{between})[^"\r\n])*+)'
        patterns.append(rf"(?>{cell}{between})*+(?:(?P<open>{opened}\Z)|{cell}(?![^\r\n]))")
    return list(map(re.compile, patterns))
