"""The exceptions that bmhstream raises."""


class BmhstreamError(Exception):
    """The base class of all of bmhstream's errors."""


class ParameterError(BmhstreamError, ValueError):
    """An argument is outside its range."""


class WeightError(BmhstreamError, ValueError):
    """A weight or a total is negative, NaN, or beyond the largest float32."""


class IncompatibleError(BmhstreamError, ValueError):
    """Two sketches or stores differ in a parameter that has to match."""


class FormatError(BmhstreamError, ValueError):
    """Stored bytes are damaged, cut off, foreign, or of a newer format."""


class InputError(BmhstreamError, ValueError):
    """A file or message cannot be read as events."""


class StoreError(BmhstreamError):
    """A store cannot be opened, read or written."""


class PositionConflictError(StoreError):
    """Another writer moved a position that a batch expected, so the batch was not applied."""


class UnknownKeyError(BmhstreamError, KeyError):
    """The store has no such key; `args[0]` is the key."""

    def __str__(self) -> str:
        return f"no key {self.args[0]!r} in the store"


class MissingExtraError(BmhstreamError, ImportError):
    """An optional package is not installed."""

    @classmethod
    def naming(cls, package: str, extra: str) -> "MissingExtraError":
        """Return the error that says which extra installs the package."""
        return cls(
            f"{package} is not installed; it comes with the [{extra}] extra: "
            f"run pip install '.[{extra}]' in a clone of bmhstream"
        )


class EstimateWarning(UserWarning):
    """Exact scores were asked for, but some are estimates because a key's bag is not held."""


class InputWarning(UserWarning):
    """Input was read in a way that may not be what was meant."""
