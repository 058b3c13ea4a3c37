"""What to read from an input, and how."""

from collections.abc import Callable
from typing import Literal, NamedTuple

Notify = Callable[[str], None]
DecimalMark = Literal["point", "comma"]


def silently(_message: str) -> None:
    """A `Notify` that says nothing."""


class Fields(NamedTuple):
    """The columns as the user named them. None stands for the column of the role's own name."""

    key: str | None = None
    element: str | None = None
    weight: str | None = None
    # Every event goes under this key, and no key column is read.
    as_key: str | None = None

    def columns(self) -> dict[str, str]:
        """The column to look for in each role."""
        given = {"key": self.key, "element": self.element, "weight": self.weight}
        if self.as_key is not None:
            del given["key"]
        return {role: role if name is None else name for role, name in given.items()}

    def is_optional(self, role: str) -> bool:
        return role == "weight" and self.weight is None


class Form(NamedTuple):
    """How a file is written. What is None is worked out from the file."""

    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    header: bool | None = None
    skip_lines: int = 0
    quotes: bool | None = None
    text: bool = False
    shingle: int = 1
