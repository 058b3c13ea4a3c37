"""Tab completion of a store's keys, with scripts for bash and fish that cope with any key."""

import os
import re
from itertools import islice
from pathlib import Path

import click
from click.shell_completion import (
    BashComplete,
    CompletionItem,
    FishComplete,
    add_completion_class,
    split_arg_string,
)

from bmhstream.errors import BmhstreamError

# Beyond this many matches none is offered. Given only some, a shell would complete to a prefix
# that the others lack.
_MAX_OFFERED = 5000
_CURSOR = "\0"
_NEEDS_ESCAPE = re.compile(r"[^\w@%+=:,./-]")


def complete_key(ctx: click.Context, _param: click.Parameter, prefix: str) -> list[str]:
    """Return the keys with this prefix in the store that the command line names."""
    from bmhstream.store import SketchStore

    try:
        with SketchStore(Path(ctx.params["store_path"]).expanduser(), readonly=True) as store:
            keys = list(islice(store.keys_with_prefix(prefix), _MAX_OFFERED + 1))
    except (BmhstreamError, OSError, RuntimeError):
        return []
    return [key for key in keys if key.isprintable()] if len(keys) <= _MAX_OFFERED else []


@add_completion_class
class _Bash(BashComplete):
    """Replaces click's script, which splits a word at `:` or `=` and inserts a key unquoted."""

    source_template = """\
%(complete_func)s() {
    local kind value
    COMPREPLY=()
    while IFS= read -r value; do
        kind=${value%%%%,*}
        case $kind in
            plain) COMPREPLY+=("${value#*,}") ;;
            dir) compopt -o dirnames ;;
            file) compopt -o default ;;
        esac
    done < <(env LINE="${COMP_LINE:0:COMP_POINT}" WORD="$2" %(complete_var)s=bash_complete \\
        "${1/#\\~/$HOME}")
}
complete -o nosort -F %(complete_func)s %(prog_name)s
"""

    def get_completion_args(self) -> tuple[list[str], str]:
        if "LINE" not in os.environ:
            return super().get_completion_args()
        *before, current = _words(os.environ["LINE"])
        return before[1:], current

    def format_completion(self, item: "CompletionItem") -> str:
        if item.type != "plain" or "LINE" not in os.environ:
            return super().format_completion(item)
        # Bash replaces only WORD: what follows an open quote, or the last `:` or `=`.
        before_word = os.environ["LINE"].removesuffix(os.environ["WORD"])
        kept = _words(before_word)[-1]
        if kept.startswith("--"):
            kept = kept.partition("=")[2]
        return f"plain,{_quoted(item.value[len(kept) :], _open_quote(before_word))}"


def _words(line: str) -> list[str]:
    """Split a command line. The last word is the one under the cursor, which may be empty."""
    return [word.removesuffix(_CURSOR) for word in split_arg_string(line + _CURSOR)]


def _open_quote(line: str) -> str:
    """Return the quote character that is still open at the end of the line, if any."""
    quotes = re.sub(r"""\\.|'[^']*'|"(?:[^"\\]|\\.)*"|(['"]).*|.""", r"\1", line)
    return quotes[:1]


def _quoted(text: str, open_quote: str) -> str:
    """Escape text for bash, to be inserted after `open_quote`, or outside quotes."""
    if not open_quote:
        return _NEEDS_ESCAPE.sub(r"\\\g<0>", text)
    special = "'" if open_quote == "'" else r'["$`\\!]'
    quoted = re.sub(special, rf"{open_quote}\\\g<0>{open_quote}", text)
    # Bash closes the quote itself, unless the last character looks as if it did.
    return quoted + open_quote if quoted.endswith(open_quote) else quoted


@add_completion_class
class _Fish(FishComplete):
    """Replaces click's script, which cuts a key off at its first comma."""

    source_template = FishComplete.source_template.replace('split ","', 'split -m 1 ","')
