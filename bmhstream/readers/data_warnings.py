"""The ways in which other tools write a value that is not plain text into a cell."""

import re
import shlex
from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import text_array, to_mask, value_bytes
from bmhstream.params import Params, grid_range
from bmhstream.readers.events import Events, Rows, quote_value
from bmhstream.readers.options import FormatOptions, Notify

MISSING = (
    *("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "None", "undefined"),
    *("NULL", "null", "(null)", "[NULL]", "<null>", "\\N", "(blank)", "#REF!", "#VALUE!"),
)
# Events cannot be taken out of a store.
INTO_NEW_STORE = "and ingest into a new store"


class Spelling(NamedTuple):
    # A column is searched only if it holds one of these.
    clues: tuple[str, ...]
    pattern: str
    # If given, a column is in no doubt once it has a cell that matches neither pattern.
    others: str | None
    message: str


ESCAPES = Spelling(
    ("\\",),
    r'^(?:[^\\]|\\[tnr])*\\[\\"](?:[^\\]|\\[\\"tnr])*$',
    r"(?:[^\\]|\\[tnr])*",
    f"backslashes are kept; if they are escapes, pass --escape '\\' {INTO_NEW_STORE}",
)
COMMENTS = Spelling(
    ("# ",), "^# ", None, f"if such lines are comments, pass --comment '#' {INTO_NEW_STORE}"
)
SPELLINGS = (
    Spelling(
        (".",),
        r"^-?\d+\.0+$",
        r"-?\d+",
        "written as floats, they differ from the same ids as integers; if they are ids, save them "
        f"as integers (pandas: astype('Int64')) {INTO_NEW_STORE}",
    ),
    Spelling(
        ("e+", "E+"),
        r"^-?\d(?:\.\d+)?[eE]\+\d\d$",
        None,
        "if they are ids that were written as floats, digits may be lost; save them as text or "
        f"integers {INTO_NEW_STORE}",
    ),
    Spelling(
        ("[", "{"),
        r"""(?s)^(?:\[.*[,' "].*\]|\{.*[,'"].*\})$""",
        r"(?s)\[.*\]|\{.*\}",
        "each is one text; if it is a list of items, save it as a list in Parquet or JSON Lines, "
        f"or with a row for each item, {INTO_NEW_STORE}",
    ),
    Spelling(
        ("'", '="'),
        r"""^(?:b?'.*'|b".*"|=".*")$""",
        "",
        f"the wrapping is part of the text; if it is not meant to be, remove it {INTO_NEW_STORE}",
    ),
    Spelling(
        ("\u0300", "\u0301", "\u0302", "\u0303", "\u0308", "\u0327"),
        r"(?i)[aeiou][\x{300}-\x{303}\x{308}]|c\x{327}|n\x{303}",
        None,
        "an accent is a character of its own there, so the word differs from its usual form; "
        f"if other inputs have that, normalise the text to NFC {INTO_NEW_STORE}",
    ),
    Spelling(
        ("Ã", "Ð", "â€", "\ufffd", "\x1b$"),
        r"[ÃÐ][\x{80}-\x{9f}\x{a1}-\x{aa}\x{ac}-\x{ba}\x{bc}-\x{bf}]|â€|\x{fffd}|\x1b\$B",
        None,
        "the text seems to have been decoded in the wrong encoding, by --encoding or before it "
        f"was saved; mend that {INTO_NEW_STORE}",
    ),
)


def has_clue(data: bytes, spelling: Spelling) -> bool:
    # A search for one byte is many times as fast as that for two.
    clues = map(str.encode, spelling.clues)
    return any(clue[-1:] in data and clue[:1] in data and clue in data for clue in clues)


def may_all_be(column: pa.Array, spelling: Spelling) -> bool:
    if spelling.others is None:
        return True
    gaps = "|".join(map(re.escape, MISSING))
    pattern = f"(?:{spelling.pattern})|^(?:{spelling.others}|{gaps}|)$"
    return not to_mask(pc.invert(pc.match_substring_regex(column, pattern))).any()


# Count the keys and elements that are read as they stand, but may not mean what they say.


_SURE_TOTALS = ("Grand Total", "Grand total", "GRAND TOTAL", "Gesamtergebnis", "Total général")
_TOTALS = (
    *("Total", "TOTAL", "Total:", "Totals", "TOTALS", "Subtotal", "Totale", "Totaal", "Gesamt"),
    *("Summe", "Итого", "合計", "合计", "总计", "총합계"),
)
# Too common as words to be doubted unless the weights agree.
_LIKELY_WORDS = ("total", "totals", "subtotal", "All", "ALL", "all", "Sum", "SUM", "sum")
_WORDS = (*MISSING, *_SURE_TOTALS, *_TOTALS, *_LIKELY_WORDS)
_LOW_BITS = 0xFFFF


class _Tally:
    def __init__(self) -> None:
        self.files: dict[str, None] = {}
        self.counts: Counter[str] = Counter()

    def opening(self, singular: str, plural: str) -> str:
        first, *others = self.files
        more = f" and {len(others):,} more" if others else ""
        count = self.counts.total()
        return f"{first}{more}: {count:,} {singular if count == 1 else plural}"


class DataWarnings:
    """One notice for each kind of doubt, however many files raise it."""

    def __init__(self) -> None:
        self._tallies: defaultdict[str | Spelling, _Tally] = defaultdict(_Tally)
        self._file: FileInspector | None = None

    def watch(self, name: str, form: FormatOptions) -> "FileInspector":
        self._close_file()
        self._file = FileInspector(name, form)
        return self._file

    def _close_file(self) -> None:
        if self._file is not None:
            self._file.close(self)
        self._file = None

    def add(self, kind: str | Spelling, file: str, text: str, count: int) -> None:
        self._tallies[kind].files[file] = None
        self._tallies[kind].counts[text] += count

    def report(self, notify: Notify) -> None:
        self._close_file()
        for kind, tally in self._tallies.items():
            texts = ", ".join(map(quote_value, tally.counts))
            skip = "".join(f"--null {shlex.quote(text)} " for text in tally.counts)
            skip += f"--on-error skip {INTO_NEW_STORE}"
            if kind == "missing":
                cells = tally.opening("key or element is", "keys or elements are")
                notify(f"{cells} {texts}, read as text; if that means missing, pass {skip}")
            elif kind == "totals":
                rows = tally.opening("row", "rows")
                notify(f"{rows} named {texts}, read as events; if they are totals, pass {skip}")
            elif isinstance(kind, Spelling):
                cells = tally.opening("key or element is", "keys or elements are")
                notify(f"{cells} like {quote_value(next(iter(tally.counts)))}: {kind.message}")
            elif len(tally.counts) > 1:
                notify(f"the weights are in several currencies, {texts}, and are not converted")
        self._tallies.clear()


class FileInspector:
    """Looks at one file's blocks, with a glance at each where they are clean."""

    def __init__(self, name: str, form: FormatOptions) -> None:
        self._name, self._form = name, form
        self._spellings: dict[str, list[Spelling]] = {}
        self._first: dict[str, pa.Array] = {}
        self._spelt: dict[tuple[str, Spelling], tuple[str, int]] = {}
        self._counts: Counter[str] = Counter()
        self._weights: defaultdict[str, float] = defaultdict(float)
        self._events, self._weight, self._is_weighted = 0, 0.0, False
        self._last_word = self._currency = ""

    def look(self, rows: Rows, events: Events, currency: str | None) -> None:
        self._currency = currency or ""
        if not events.size:
            return
        self._events += events.size
        self._weight += float(events.weights.sum())
        self._is_weighted, self._last_word = "weight" in rows.columns, ""
        labels = {role: rows.columns[role] for role in ("key", "element") if role in rows.columns}
        texts = {role: column for role, column in labels.items() if column.type == pa.string()}
        words = self._count_words(events.ids, events, {}) if "element" in texts else {}
        if "key" in texts and _word_places(element_ids(events.keys.dictionary)):
            self._count_words(events.key_ids(), events, words)
        for role, column in texts.items():
            self._look_at_spellings(role, column, rows.is_csv)

    def close(self, data_warnings: DataWarnings) -> None:
        has_totals = self._has_totals()
        for word, count in self._counts.items():
            if word in MISSING:
                data_warnings.add("missing", self._name, word, count)
            elif has_totals or word in _SURE_TOTALS:
                data_warnings.add("totals", self._name, word, count)
        for (_, spelling), (example, count) in self._spelt.items():
            data_warnings.add(spelling, self._name, example, count)
        if self._currency:
            data_warnings.add("currencies", self._name, self._currency, 1)

    def _count_words(
        self, ids: NDArray[np.uint64], events: Events, counted: dict[str, NDArray[np.intp]]
    ) -> dict[str, NDArray[np.intp]]:
        found = _word_places(ids)
        for word, places in found.items():
            if word not in MISSING and word in counted:
                places = np.setdiff1d(places, counted[word])
            self._counts[word] += len(places)
            self._weights[word] += float(events.weights[places].sum())
            if events.size - 1 in places:
                self._last_word = word
        return found

    def _has_totals(self) -> bool:
        """Each level of totals weighs as much as the true rows, give or take their rounding."""
        if not self._is_weighted:
            return self._last_word in _TOTALS and self._counts[self._last_word] == 1
        words = [word for word in self._counts if word not in MISSING]
        totals = sum(self._weights[word] for word in words)
        rest = self._weight - totals
        has_rows = self._events - sum(self._counts[word] for word in words) > 1
        return has_rows and any(abs(totals - k * rest) < 0.005 * totals for k in (1, 2, 3))

    def _look_at_spellings(self, role: str, column: pa.Array, is_csv: bool) -> None:
        if role not in self._spellings:
            optional = {ESCAPES: self._form.escape, COMMENTS: self._form.comment}
            unsettled = [kind for kind, option in optional.items() if is_csv and option is None]
            self._spellings[role] = [*SPELLINGS, *unsettled]
            self._first[role] = column[:64]
        data = value_bytes(column)
        for spelling in list(self._spellings[role]):
            if (role, spelling) not in self._spelt and not has_clue(data, spelling):
                continue
            if not all(may_all_be(part, spelling) for part in (self._first[role], column)):
                self._spellings[role].remove(spelling)
                self._spelt.pop((role, spelling), None)
            elif (found := to_mask(pc.match_substring_regex(column, spelling.pattern))).any():
                first = column.view(pa.binary())[found.argmax()].as_py().decode(errors="replace")
                example, count = self._spelt.get((role, spelling), (first, 0))
                self._spelt[role, spelling] = example, count + int(found.sum())


@cache
def _word_ids() -> tuple[dict[int, str], NDArray[np.bool_]]:
    """The words by their ids, and a filter on the low bits of an id."""
    ids = element_ids(text_array(_WORDS))
    may_be_word = np.zeros(_LOW_BITS + 1, np.bool_)
    may_be_word[ids & _LOW_BITS] = True
    return dict(zip(ids.tolist(), _WORDS, strict=True)), may_be_word


def _word_places(ids: NDArray[np.uint64]) -> dict[str, NDArray[np.intp]]:
    words, may_be_word = _word_ids()
    places = np.flatnonzero(may_be_word.take(ids.view(np.int64) & _LOW_BITS))
    found = ids[places]
    return {words[id_]: places[found == id_] for id_ in words.keys() & set(found.tolist())}


# Notice weights that a grid rounds down to nothing.


class GridLosses:
    def __init__(self, params: Params) -> None:
        self._params = params
        self._smallest = grid_range(params.grid).smallest
        self._lost = 0

    def count(self, weights: NDArray[np.float64]) -> None:
        self._lost += int(np.count_nonzero((weights > 0) & (weights < self._smallest)))

    def message(self) -> str | None:
        if not self._lost:
            return None
        weights = "1 weight is" if self._lost == 1 else f"{self._lost:,} weights are"
        subject = "a total" if self._params.repeats == "sum" else "a weight"
        return (
            f"{weights} below {self._smallest:g}, the smallest of the grid {self._params.grid}; "
            f"{subject} below that counts as zero"
        )
