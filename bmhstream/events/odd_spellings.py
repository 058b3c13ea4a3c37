"""The ways in which other tools write a value that is not plain text into a cell."""

import re
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bmhstream.columns.arrow_buffers import to_mask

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
