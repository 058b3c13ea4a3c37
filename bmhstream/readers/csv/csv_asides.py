"""Lines of a CSV file that are no rows: comments, and a database shell's rules and footers."""

import re

from bmhstream.events.input_options import FormatOptions
from bmhstream.readers.csv.csv_records import CsvRecord

# With the space, as a tag, a colour or a word piece has none.
COMMENT_STARTS = ("# ", "% ")

_TOP_COMMENT = re.compile(r"\s*+(?:[#%][^\r\n]*+[\r\n]++)*?([#%] )")
_RULE = re.compile(r"(?=[^\r\n]*?(?:---|===))[-=+|:;, \t]++(?![^\r\n])")
# psql, sqlcmd, sqlplus and mysql.
_FOOTER = re.compile(r"\(\d+ rows?(?: affected)?\)|\d+ rows? (?:selected\.|in set.*)")


def comment_start(text: str, form: FormatOptions) -> str:
    """What all comments start with, if the user says so or the file starts with one."""
    if form.comment is not None:
        return form.comment
    top = _TOP_COMMENT.match(text)
    return top[1] if top else ""


def is_rule(text: str) -> bool:
    """Whether the text starts with a line such as ----+----."""
    return _RULE.match(text) is not None


def is_footer(text: str) -> bool:
    return _FOOTER.fullmatch(text.strip()) is not None


def is_aside(misfit: CsvRecord, comment: str) -> bool:
    """Whether a record that does not have the width of a row is no bad row either."""
    text = misfit.text
    if "\n" in text or "\r" in text:
        return False
    return text.startswith(comment[:1] or COMMENT_STARTS) or is_rule(text) or is_footer(text)
