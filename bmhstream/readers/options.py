"""The options that say what to read from an input (`Fields`) and how (`FormatOptions`).

The commands and the library calls build the same classes, which validate themselves. `--help`
imports this module, so whatever needs numpy is imported where it is used.
"""

import codecs
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from bmhstream.errors import ParameterError
from bmhstream.params import checked_integer

# Receives notices: one-line messages for the user that are not errors.
Notify = Callable[[str], None]
DecimalMark = Literal["point", "comma"]

# The delimiter that stands for any run of whitespace.
RUNS_OF_SPACES = "\\s+"
# The most words or characters in a shingle.
MAX_SHINGLE_LENGTH = 64
TEXT_HAS_NO_TIMES = (
    "--text has no column for --time; "
    "for records that hold a document and a time each, use --text-column"
)

_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "pipe": "|",
    "space": " ",
    "spaces": RUNS_OF_SPACES,
    "whitespace": RUNS_OF_SPACES,
}
# Characters that can be neither a delimiter nor an escape.
_RESERVED_CHARACTERS = frozenset('"\r\n\0')


def silently(_message: str) -> None:
    """Discard a notice."""


@dataclass(frozen=True)
class Options:
    """The base of each group of options. A subclass validates itself in `__post_init__`.

    A field has the name of the keyword argument and of the command-line option that set it.
    """

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Build the group from a call's arguments, ignoring those that belong to other groups."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def _normalize(self, name: str, value: object) -> None:
        """Set a field to its canonical value, although the class is frozen."""
        object.__setattr__(self, name, value)

    def _require_strings(self, *names: str) -> None:
        for name in names:
            if not isinstance(value := getattr(self, name), str | None):
                raise TypeError(f"{name} must be a str, not {type(value).__name__}")


@dataclass(frozen=True)
class Fields(Options):
    """The columns to read, as the user named them: by name, dotted path or number.

    A column has one of four roles: key, element, weight or time. Where `key`, `element` or `weight`
    is None, the column that is named like the role is read.
    """

    key: str | None = None
    element: str | None = None
    weight: str | None = None
    # Every event goes under this key, and no key column is read.
    as_key: str | None = None
    # Each file is one key, which is named after the file.
    key_from_name: bool = False
    # Each record is a document. Its text is read in the element's role, and needs no key.
    text_column: str | None = None
    # Times are read only if their column is named.
    time: str | None = None
    # A format for strptime, or the unit of Unix times.
    time_format: str | None = None
    # The IANA zone of the times that have none. None is UTC.
    time_zone: str | None = None
    # Set by readers: the roles that are not looked for in the file, as its path supplies them.
    unread: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if self.as_key is not None:
            self._normalize("as_key", _checked_as_key(self.as_key))
        for name in ("key", "element", "weight", "text_column", "time", "time_format", "time_zone"):
            if type(value := getattr(self, name)) is int:  # such as a column's number
                self._normalize(name, str(value))
            self._require_strings(name)
        self._check_time_zone()
        self._check_time_format()
        require_choice("key_from_name", self.key_from_name, True, False)
        if (self.key is not None) + (self.as_key is not None) + self.key_from_name > 1:
            raise ParameterError("give only one of --key, --as and --key-from-name")
        if self.text_column is not None and (self.element, self.weight) != (None, None):
            raise ParameterError("--text-column counts words, so it takes no --element or --weight")

    def _check_time_zone(self) -> None:
        if self.time_zone is None:
            return
        from bmhstream.columns.unix_times import find_zone

        if self.time is None:
            raise ParameterError("--time-zone needs --time, which names the column of the times")
        if self.time_zone.upper() == "UTC":
            # Naming the default must not change the digest by which an ingest resumes.
            self._normalize("time_zone", None)
        else:
            find_zone(self.time_zone)

    def _check_time_format(self) -> None:
        if self.time_format is None:
            return
        from bmhstream.columns.time_parsing import format_pattern
        from bmhstream.columns.unix_times import UNITS

        if self.time is None:
            raise ParameterError("--time-format needs --time, which names the column of the times")
        if self.time_format not in UNITS:
            format_pattern(self.time_format)

    def columns(self) -> dict[str, str]:
        """Return the column to look for in each role.

        Stored checkpoints hold a digest of the result, so its order must not change.
        """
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
        """Return the flag that names the role's column, for use in messages."""
        is_text = role == "element" and self.text_column is not None
        return "--text-column" if is_text else f"--{role}"

    def is_optional(self, role: str) -> bool:
        """Return whether a file may lack the role's column."""
        return role == "weight" and self.weight is None

    def reads_text(self, options: "FormatOptions") -> bool:
        """Return whether the input holds documents rather than events."""
        return options.text or self.text_column is not None

    def names_keys(self, options: "FormatOptions") -> bool:
        """Return whether the keys are named after the files."""
        has_no_key = self.key is None and self.as_key is None
        return self.key_from_name or (self.reads_text(options) and has_no_key)


@dataclass(frozen=True)
class FormatOptions(Options):
    """How a file is written. An option that is None is detected from the file.

    Stored checkpoints hold a digest of these options, so each value gets one canonical spelling.
    """

    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    header: bool | None = None
    skip_lines: int = 0
    quotes: bool | None = None
    escape: str | None = None
    comment: str | None = None
    # The cell texts that mean "missing".
    null: tuple[str, ...] = ()
    # Each file is one document.
    text: bool = False
    # How documents are tokenized. An option that is None is taken from the store.
    shingle: int | None = None
    characters: int | None = None
    fold: bool | None = None

    def __post_init__(self) -> None:
        self._normalize("null", _checked_nulls(self.null))
        self._require_strings("encoding", "delimiter", "escape", "comment")
        require_choice("input_format", self.input_format, "csv", "json", None)
        require_choice("decimal", self.decimal, "point", "comma", None)
        for name in ("header", "quotes", "text", "fold"):
            require_choice(name, getattr(self, name), True, False, None)
        checked_integer("skip_lines", self.skip_lines, 0, 2**63)
        for name in ("shingle", "characters"):
            if (length := getattr(self, name)) is not None:
                checked_integer(name, length, 1, MAX_SHINGLE_LENGTH)
        if self.shingle and self.characters:
            raise ParameterError("give --shingle, for runs of words, or --characters, not both")
        if self.delimiter is not None:
            self._normalize("delimiter", _checked_delimiter(self.delimiter))
        if self.escape:
            _check_escape(self.escape, self.delimiter)
        if self.comment and ("\r" in self.comment or "\n" in self.comment):
            raise ParameterError("--comment takes the start of one line")
        if self.encoding is not None:
            self._normalize("encoding", _checked_encoding(self.encoding))


def require_agreement(fields: Fields, options: FormatOptions) -> None:
    """Raise `ParameterError` if the two groups of options contradict each other."""
    if options.text and fields.text_column is not None:
        raise ParameterError("give --text, for a document a file, or --text-column, not both")
    if options.text and (fields.key, fields.element, fields.weight) != (None, None, None):
        raise ParameterError(
            "--text has no columns, so it takes no --key, --element or --weight; "
            "for records that hold a document each, use --text-column"
        )
    if options.text and fields.time is not None:
        raise ParameterError(TEXT_HAS_NO_TIMES)
    for name in ("shingle", "characters", "fold"):
        if getattr(options, name) and not fields.reads_text(options):
            raise ParameterError(f"--{name} needs --text or --text-column")


def require_choice(name: str, value: object, *choices: object) -> None:
    """Raise `ParameterError` unless the value of the option `name` is one of the choices."""
    if value not in choices:
        named = " or ".join(repr(choice) for choice in choices if choice is not None)
        raise ParameterError(f"{name} must be {named}, not {value!r}")


def _checked_as_key(key: object) -> str:
    from bmhstream.columns import checked_key

    try:
        return checked_key(key)
    except ValueError as error:
        raise ParameterError(f"--as: {error}") from None


def _checked_nulls(given: str | Iterable[str]) -> tuple[str, ...]:
    nulls = [given] if isinstance(given, str) else list(given)
    if not all(isinstance(text, str) for text in nulls):
        raise TypeError("null must be a str, or several")
    return tuple(sorted(set(nulls)))


def _checked_delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(given, given)
    if not delimiter or not _RESERVED_CHARACTERS.isdisjoint(delimiter):
        raise ParameterError(
            "--delimiter takes characters other than quotes and line ends, "
            "or comma, semicolon, tab, pipe, space or spaces"
        )
    return delimiter


def _check_escape(escape: str, delimiter: str | None) -> None:
    is_one_character = len(escape) == 1 and escape.isascii()
    if not is_one_character or escape in _RESERVED_CHARACTERS or escape == delimiter:
        raise ParameterError(
            "--escape takes one ASCII character other than the delimiter and the quote; "
            "where quotes are doubled, pass --escape ''"
        )


def _checked_encoding(name: str) -> str:
    try:
        "a".encode(name)  # `codecs.lookup` alone also accepts codecs such as base64
    except (LookupError, ValueError):
        raise ParameterError(
            f"--encoding {name!r} is no text encoding; "
            "try utf-8, utf-16, cp1252, cp1251 or shift_jis"
        ) from None
    return codecs.lookup(name).name
