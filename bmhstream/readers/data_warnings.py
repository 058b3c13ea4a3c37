"""Warn about data that is valid, and is read as it stands, but probably does not mean what it says.

The warnings cover keys and elements that look like missing values ("NULL"), like the name of a row
of totals, or like something other than plain text ("12.0", "[1, 2]"); weights in several
currencies; and weights that are too small for the grid. Every block is checked, so each check
starts with a cheap test that clean data fails.
"""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import text_array, to_mask, value_bytes
from bmhstream.params import Params, grid_range
from bmhstream.readers.events import Events, Rows, quote_value
from bmhstream.readers.options import FormatOptions, Notify

# Ends most advice, because events cannot be taken out of a store.
INTO_NEW_STORE = "and ingest into a new store"

_MISSING = (
    *("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "None", "undefined"),
    *("NULL", "null", "(null)", "[NULL]", "<null>", "\\N", "(blank)", "#REF!", "#VALUE!"),
)
# Names of a row of totals. The first set is always reported. The second is reported if the weights
# add up like totals or, without weights, in the last row. The third only if the weights add up.
_SURE_TOTALS = ("Grand Total", "Grand total", "GRAND TOTAL", "Gesamtergebnis", "Total général")
_LIKELY_TOTALS = (
    *("Total", "TOTAL", "Total:", "Totals", "TOTALS", "Subtotal", "Totale", "Totaal", "Gesamt"),
    *("Summe", "Итого", "合計", "合计", "总计", "총합계"),
)
_POSSIBLE_TOTALS = ("total", "totals", "subtotal", "All", "ALL", "all", "Sum", "SUM", "sum")
_SUSPECT_WORDS = (*_MISSING, *_SURE_TOTALS, *_LIKELY_TOTALS, *_POSSIBLE_TOTALS)
_LOW_BITS = 0xFFFF


class _Spelling(NamedTuple):
    """A way in which other tools write a value into a cell, so that it is not the text meant."""

    # A column is searched for the pattern only if it contains one of these.
    clues: tuple[str, ...]
    pattern: str
    # What else such a column may hold. If this is given, one cell of any other form clears the
    # column of suspicion.
    others: str | None
    message: str

    def has_clue(self, data: bytes) -> bool:
        # A search for one byte is many times as fast as a search for two.
        clues = map(str.encode, self.clues)
        return any(clue[-1:] in data and clue[:1] in data and clue in data for clue in clues)

    def is_ruled_out(self, column: pa.Array) -> bool:
        if self.others is None:
            return False
        missing = "|".join(map(re.escape, _MISSING))
        pattern = f"(?:{self.pattern})|^(?:{self.others}|{missing}|)$"
        return bool(to_mask(pc.invert(pc.match_substring_regex(column, pattern))).any())


_ESCAPES = _Spelling(
    ("\\",),
    r'^(?:[^\\]|\\[tnr])*\\[\\"](?:[^\\]|\\[\\"tnr])*$',
    r"(?:[^\\]|\\[tnr])*",
    f"backslashes are kept; if they are escapes, pass --escape '\\' {INTO_NEW_STORE}",
)
_COMMENTS = _Spelling(
    ("# ",), "^# ", None, f"if such lines are comments, pass --comment '#' {INTO_NEW_STORE}"
)
_SPELLINGS = (
    _Spelling(
        (".",),
        r"^-?\d+\.0+$",
        r"-?\d+",
        "written as floats, they differ from the same ids as integers; if they are ids, save them "
        f"as integers (pandas: astype('Int64')) {INTO_NEW_STORE}",
    ),
    _Spelling(
        ("e+", "E+"),
        r"^-?\d(?:\.\d+)?[eE]\+\d\d$",
        None,
        "if they are ids that were written as floats, digits may be lost; save them as text or "
        f"integers {INTO_NEW_STORE}",
    ),
    _Spelling(
        ("[", "{"),
        r"""(?s)^(?:\[.*[,' "].*\]|\{.*[,'"].*\})$""",
        r"(?s)\[.*\]|\{.*\}",
        "each is one text; if it is a list of items, save it as a list in Parquet or JSON Lines, "
        f"or with a row for each item, {INTO_NEW_STORE}",
    ),
    _Spelling(
        ("'", '="'),
        r"""^(?:b?'.*'|b".*"|=".*")$""",
        "",
        f"the wrapping is part of the text; if it is not meant to be, remove it {INTO_NEW_STORE}",
    ),
    _Spelling(
        ("\u0300", "\u0301", "\u0302", "\u0303", "\u0308", "\u0327"),
        r"(?i)[aeiou][\x{300}-\x{303}\x{308}]|c\x{327}|n\x{303}",
        None,
        "an accent is a character of its own there, so the word differs from its usual form; "
        f"if other inputs have that, normalise the text to NFC {INTO_NEW_STORE}",
    ),
    _Spelling(
        ("Ã", "Ð", "â€", "\ufffd", "\x1b$"),
        r"[ÃÐ][\x{80}-\x{9f}\x{a1}-\x{aa}\x{ac}-\x{ba}\x{bc}-\x{bf}]|â€|\x{fffd}|\x1b\$B",
        None,
        "the text seems to have been decoded in the wrong encoding, by --encoding or before it "
        f"was saved; mend that {INTO_NEW_STORE}",
    ),
)

_Kind = Literal["missing", "totals", "currencies"] | _Spelling
# The indexes of the events in a block that have each suspect word.
_WordIndexes = dict[str, NDArray[np.intp]]


class _Tally:
    """The files in which one kind of suspect text was found, and how often each text was."""

    def __init__(self) -> None:
        self.files: dict[str, None] = {}
        self.counts: Counter[str] = Counter()

    def subject(self, singular: str, plural: str) -> str:
        """Return the start of a warning, such as "a.csv and 2 more: 5 rows"."""
        first, *others = self.files
        more = f" and {len(others):,} more" if others else ""
        count = self.counts.total()
        return f"{first}{more}: {count:,} {singular if count == 1 else plural}"


class DataWarnings:
    """Collects the findings of a run, to give one warning of each kind for all its files."""

    def __init__(self) -> None:
        self._tallies: defaultdict[_Kind, _Tally] = defaultdict(_Tally)
        self._inspector: FileInspector | None = None

    def start_file(self, name: str, options: FormatOptions) -> "FileInspector":
        """Start on the next file, and return the inspector to show its blocks to."""
        self._finish_file()
        self._inspector = FileInspector(name, options)
        return self._inspector

    def _finish_file(self) -> None:
        if self._inspector is not None:
            for kind, text, count in self._inspector.findings():
                self._tallies[kind].files[self._inspector.name] = None
                self._tallies[kind].counts[text] += count
        self._inspector = None

    def report(self, notify: Notify) -> None:
        """Give the warnings for all the files since the last report."""
        self._finish_file()
        for kind, tally in self._tallies.items():
            cells = tally.subject("key or element is", "keys or elements are")
            texts = ", ".join(map(quote_value, tally.counts))
            skip = "".join(f"--null {shlex.quote(text)} " for text in tally.counts)
            skip += f"--on-error skip {INTO_NEW_STORE}"
            if kind == "missing":
                notify(f"{cells} {texts}, read as text; if that means missing, pass {skip}")
            elif kind == "totals":
                rows = tally.subject("row", "rows")
                notify(f"{rows} named {texts}, read as events; if they are totals, pass {skip}")
            elif isinstance(kind, _Spelling):
                notify(f"{cells} like {quote_value(next(iter(tally.counts)))}: {kind.message}")
            elif len(tally.counts) > 1:
                notify(f"the weights are in several currencies, {texts}, and are not converted")
        self._tallies.clear()


class FileInspector:
    """Looks for suspect keys and elements in the blocks of one file."""

    def __init__(self, name: str, options: FormatOptions) -> None:
        self.name, self._options = name, options
        # For each role: the spellings that are not ruled out yet, and the column's first cells.
        self._spellings: dict[str, list[_Spelling]] = {}
        self._first_cells: dict[str, pa.Array] = {}
        # For each role and spelling that was found: an example, and the number of cells.
        self._spellings_found: dict[tuple[str, _Spelling], tuple[str, int]] = {}
        # The number and total weight of the events with each suspect word, and of all events.
        self._word_counts: Counter[str] = Counter()
        self._word_weights: defaultdict[str, float] = defaultdict(float)
        self._events, self._weight = 0, 0.0
        self._is_weighted = False
        # The suspect word in the last event so far, if it has one.
        self._last_word = ""
        self._currency = ""

    def inspect(self, rows: Rows, events: Events, currency: str | None) -> None:
        """Inspect a block of rows, and the events that validation made of it."""
        self._currency = currency or ""
        if not events.size:
            return
        self._events += events.size
        self._weight += float(events.weights.sum())
        self._is_weighted, self._last_word = "weight" in rows.columns, ""
        labels = {role: rows.columns[role] for role in ("key", "element") if role in rows.columns}
        texts = {role: column for role, column in labels.items() if column.type == pa.string()}
        in_elements = _find_suspect_words(events.ids) if "element" in texts else {}
        self._count_words(in_elements, events, {})
        if "key" in texts and _find_suspect_words(element_ids(events.keys.dictionary)):
            self._count_words(_find_suspect_words(events.key_ids()), events, in_elements)
        for role, column in texts.items():
            self._count_spellings(role, column, rows.is_csv)

    def findings(self) -> Iterator[tuple[_Kind, str, int]]:
        """Yield the kind, text and count of everything suspect in the file."""
        has_totals = self._has_totals()
        for word, count in self._word_counts.items():
            if word in _MISSING:
                yield "missing", word, count
            elif has_totals or word in _SURE_TOTALS:
                yield "totals", word, count
        for (_, spelling), (example, count) in self._spellings_found.items():
            yield spelling, example, count
        if self._currency:
            yield "currencies", self._currency, 1

    def _count_words(self, found: _WordIndexes, events: Events, counted: _WordIndexes) -> None:
        for word, indexes in found.items():
            # A row with "Total" as both its key and its element is one total.
            if word not in _MISSING and word in counted:
                indexes = np.setdiff1d(indexes, counted[word])
            self._word_counts[word] += len(indexes)
            self._word_weights[word] += float(events.weights[indexes].sum())
            if events.size - 1 in indexes:
                self._last_word = word

    def _has_totals(self) -> bool:
        """Return whether the rows that are named like totals also behave like totals."""
        if not self._is_weighted:
            return self._last_word in _LIKELY_TOTALS and self._word_counts[self._last_word] == 1
        words = [word for word in self._word_counts if word not in _MISSING]
        totals = sum(self._word_weights[word] for word in words)
        rest = self._weight - totals
        has_rows = self._events - sum(self._word_counts[word] for word in words) > 1
        # Each of up to three levels of totals weighs as much as the other rows, but for rounding.
        return has_rows and any(abs(totals - k * rest) < 0.005 * totals for k in (1, 2, 3))

    def _count_spellings(self, role: str, column: pa.Array, is_csv: bool) -> None:
        if role not in self._spellings:
            options = {_ESCAPES: self._options.escape, _COMMENTS: self._options.comment}
            not_given = [kind for kind, option in options.items() if is_csv and option is None]
            self._spellings[role] = [*_SPELLINGS, *not_given]
            self._first_cells[role] = column[:64]
        data, found = value_bytes(column), self._spellings_found
        for spelling in list(self._spellings[role]):
            if (role, spelling) not in found and not spelling.has_clue(data):
                continue
            if spelling.is_ruled_out(self._first_cells[role]) or spelling.is_ruled_out(column):
                self._spellings[role].remove(spelling)
                found.pop((role, spelling), None)
            elif (mask := to_mask(pc.match_substring_regex(column, spelling.pattern))).any():
                first = column.view(pa.binary())[mask.argmax()].as_py().decode(errors="replace")
                example, count = found.get((role, spelling), (first, 0))
                found[role, spelling] = example, count + int(mask.sum())


def _find_suspect_words(ids: NDArray[np.uint64]) -> _WordIndexes:
    words, may_be_word = _suspect_word_ids()
    indexes = np.flatnonzero(may_be_word.take(ids.view(np.int64) & _LOW_BITS))
    found = ids[indexes]
    return {words[id_]: indexes[found == id_] for id_ in words.keys() & set(found.tolist())}


@cache
def _suspect_word_ids() -> tuple[dict[int, str], NDArray[np.bool_]]:
    """Return the suspect words by id, and a table of the low bits that those ids have."""
    ids = element_ids(text_array(_SUSPECT_WORDS))
    may_be_word = np.zeros(_LOW_BITS + 1, np.bool_)
    may_be_word[ids & _LOW_BITS] = True
    return dict(zip(ids.tolist(), _SUSPECT_WORDS, strict=True)), may_be_word


class GridLosses:
    """Counts the weights that are below the smallest value of the grid, and so count as zero."""

    def __init__(self, params: Params) -> None:
        self._params = params
        self._smallest = grid_range(params.grid).smallest
        self._lost = 0

    def count(self, weights: NDArray[np.float64]) -> None:
        self._lost += int(np.count_nonzero((weights > 0) & (weights < self._smallest)))

    def message(self) -> str | None:
        """Return the warning, or None if no weight was lost."""
        if not self._lost:
            return None
        weights = "1 weight is" if self._lost == 1 else f"{self._lost:,} weights are"
        subject = "a total" if self._params.repeats == "sum" else "a weight"
        return (
            f"{weights} below {self._smallest:g}, the smallest of the grid {self._params.grid}; "
            f"{subject} below that counts as zero"
        )
