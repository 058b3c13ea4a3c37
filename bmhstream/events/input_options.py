"""What to read from an input, and how."""

from collections.abc import Callable
from typing import Literal, NamedTuple

Notify = Callable[[str], None]
DecimalMark = Literal["point", "comma"]

RUNS_OF_SPACES = "\\s+"
# The most words or characters of a shingle.
MAX_SHINGLE_LENGTH = 64
# The events of a commit, unless another number is given.
BATCH_SIZE = 2_000_000
REPEATS_NOTICE = (
    "some elements came more than once under a key, and each kept its largest weight; to add "
    "weights up, use a new store with --repeats sum (--repeats max silences this)"
)


def silently(_message: str) -> None:
    """A `Notify` that says nothing."""


class Fields(NamedTuple):
    """The columns as the user named them. None stands for the column of the role's own name."""

    key: str | None = None
    element: str | None = None
    weight: str | None = None
    # Every event goes under this key, and no key column is read.
    as_key: str | None = None
    # Each file is one key.
    key_from_name: bool = False
    # Each record is a document. Its text is read in the element's role, and needs no key.
    text_column: str | None = None
    # Roles that are not looked for in the file.
    unread: frozenset[str] = frozenset()
    # Times are read only if their column is named. The format is strptime's, or a unit.
    time: str | None = None
    time_format: str | None = None
    # The IANA zone of the times that have none. None is UTC.
    time_zone: str | None = None

    def columns(self) -> dict[str, str]:
        """The column to look for in each role."""
        given = {"key": self.key, "element": self.element, "weight": self.weight}
        if self.text_column is not None:
            given = {} if self.key is None else {"key": self.key}
            given["element"] = self.text_column
        elif self.as_key is not None or self.key_from_name:
            del given["key"]
        if self.time is not None:
            given["time"] = self.time
        named = {role: role if name is None else name for role, name in given.items()}
        return {role: name for role, name in named.items() if role not in self.unread}

    def option(self, role: str) -> str:
        """The flag that names the role's column, for messages."""
        is_text = role == "element" and self.text_column is not None
        return "--text-column" if is_text else f"--{role}"

    def reads_text(self, form: "FormatOptions") -> bool:
        return form.text or self.text_column is not None

    def names_keys(self, form: "FormatOptions") -> bool:
        """Whether the keys are named after the files."""
        has_no_key = self.key is None and self.as_key is None
        return self.key_from_name or (self.reads_text(form) and has_no_key)

    def is_optional(self, role: str) -> bool:
        return role == "weight" and self.weight is None


class FormatOptions(NamedTuple):
    """How a file is written. What is None is worked out from the file."""

    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    header: bool | None = None
    skip_lines: int = 0
    quotes: bool | None = None
    text: bool = False
    # How text is cut. What is None comes from the store.
    shingle: int | None = None
    characters: int | None = None
    fold: bool | None = None
    null: tuple[str, ...] = ()
    escape: str | None = None
    comment: str | None = None
