"""Turns whatever can go wrong for a user into one line and an exit status."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from bmhstream.cli.output import for_terminal
from bmhstream.errors import BmhstreamError, ParameterError

# What a shell reports for a program that the signal ended.
_INTERRUPTED = 128 + signal.SIGINT
_PIPE_CLOSED = 128 + 13


@contextmanager
def failures_as_exits() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        # Click repeats some arguments as they were typed.
        raise click.UsageError(for_terminal(error.format_message()), error.ctx) from None
    except KeyboardInterrupt as interrupt:
        _flush_or_discard_output()
        click.echo("\n" + _with_notes("Interrupted", interrupt), err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    except BrokenPipeError:
        _flush_or_discard_output()
        raise click.exceptions.Exit(_PIPE_CLOSED) from None
    except ParameterError as error:
        raise click.UsageError(_cause(error)) from None
    except (BmhstreamError, OSError, MemoryError) as error:
        _flush_or_discard_output()
        raise click.ClickException(_cause(error)) from None


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        cause = "out of memory"
    else:
        cause = str(error)
    return _with_notes(cause, error)


def _with_notes(cause: str, error: BaseException) -> str:
    return for_terminal("; ".join([cause, *getattr(error, "__notes__", ())]))


def _flush_or_discard_output() -> None:
    """Python flushes standard output again on exit, and would report a failure there too."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except (OSError, KeyboardInterrupt):
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
