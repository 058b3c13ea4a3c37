"""The commands that maintain stores: advance, merge, delete, export, check and backup."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from bmhstream.cli.options import command, key_argument, store_argument
from bmhstream.cli.output import counted, for_terminal, notice
from bmhstream.cli.stores import existing_store
from bmhstream.errors import IncompatibleError, InputWarning, StoreError

_PATH = click.Path(path_type=Path)


@command("bmhstream advance recent.bmh", "bmhstream advance recent.bmh --to 2024-03-01")
@store_argument
@click.option(
    "--to",
    "time",
    metavar="TIME",
    help="The time to move to, in ISO 8601 or as Unix seconds or milliseconds.  [default: now]",
)
def advance(store_path: Path, time: str | None) -> None:
    """Move a store's window forward, without adding an event.

    The events that fall out of the window are deleted for good. A window never moves back.
    """
    with existing_store(store_path, writable=True) as store:
        before = store.info()
        expired = store.advance(time)
        after = store.info()
    span = "from {window_start} to {window_end}".format_map(after)
    if after["window_end"] == before["window_end"]:
        notice(f"the window stays {span}")
    else:
        notice(
            f"the window is now {span}: {counted(expired, 'key')} expired, {after['keys']:,} left"
        )


@command("bmhstream merge all.bmh east.bmh west.bmh chosen.msgpack")
@click.argument("destination", metavar="DEST", type=_PATH)
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True, type=_PATH)
@click.option("--again", is_flag=True, help="Add a source even if DEST already holds it.")
def merge(destination: Path, sources: tuple[Path, ...], again: bool) -> None:
    """Merge stores or exported files into one store.

    DEST is created if it does not exist. If it has --repeats sum, it skips a source that it already
    holds. Run the same command again to resume an interrupted merge.
    """
    from bmhstream.store import SketchStore
    from bmhstream.store.database.store_files import holds_store

    if any(source.resolve() == destination.resolve() for source in sources):
        raise click.UsageError(f"{destination} is both DEST and a SOURCE")
    is_new = not holds_store(destination)
    options = _common_options(sources if is_new else (destination, *sources))
    with SketchStore(destination, **(options if is_new else {})) as store:
        for source in sources:
            with warnings.catch_warnings(
                record=True, action="always", category=InputWarning
            ) as caught:
                result = store.merge(source, again=again)
            for warning in caught:
                notice(str(warning.message))
            if result.skipped:
                notice(f"skipped {source}: {destination} already holds it (--again forces it)")
            else:
                resumed = ", finishing an interrupted merge" if result.resumed else ""
                notice(f"merged {counted(result.keys, 'key')} from {source}{resumed}")
        notice(f"{destination} has {counted(len(store), 'key')}")


def _common_options(paths: Sequence[Path]) -> dict[str, Any]:
    """Return the parameters and window that all the stores and exports share, or raise.

    All are checked before any is merged, so that a mismatch leaves the destination unchanged.
    """
    from bmhstream.store.sketch_store import open_source
    from bmhstream.store.windows.spans import require_mergeable

    with open_source(paths[0]) as first:
        params, window = first.params, first.window
    for path in paths[1:]:
        with open_source(path) as source:
            other_params, other_window = source.params, source.window
        try:
            params.require_mergeable(other_params)
            require_mergeable(window, other_window)
        except IncompatibleError as error:
            raise IncompatibleError(f"{paths[0]} and {path}: {error}") from None
    return params._asdict() | (window.options() if window else {})


@command("bmhstream delete shop.bmh ann bob")
@store_argument
@key_argument("keys", "KEY...", nargs=-1, required=True)
def delete(store_path: Path, keys: tuple[str, ...]) -> None:
    """Delete keys.

    If one of them is missing, none is deleted.
    """
    with existing_store(store_path, writable=True) as store:
        notice(f"deleted {counted(store.delete(keys), 'key')}")


@command("bmhstream export shop.bmh all.msgpack", "bmhstream export shop.bmh two.msgpack ann bob")
@store_argument
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@key_argument("keys", "[KEY]...", nargs=-1)
def export(store_path: Path, file: Path, keys: tuple[str, ...]) -> None:
    """Write sketches to a file that merge can read.

    Without a KEY, all keys are written. FILE may replace an earlier export, but no other file.
    """
    from bmhstream.store.database.store_files import is_export

    if str(file) == "-":
        raise click.UsageError("an export cannot go to standard output; name a file")
    with existing_store(store_path) as store:
        if file.exists() and not (file.is_file() and (not file.stat().st_size or is_export(file))):
            raise StoreError(f"{file} exists and is not an export; remove it or name another file")
        notice(f"exported {counted(store.export(file, keys or None), 'key')} to {file}")


@command("bmhstream check shop.bmh")
@store_argument
def check(store_path: Path) -> None:
    """Verify every record and the index.

    The exit status is 0 for a sound store, and 1 with the cause for a damaged one.
    """
    with existing_store(store_path) as store:
        result = store.check()
    if result.unfinished_merges:
        notice(f"{counted(result.unfinished_merges, 'merge')} unfinished: run merge again")
    counts = f"{counted(result.keys, 'key')}, {counted(result.positions, 'position')}"
    click.echo(for_terminal(f"{store_path} is sound: {counts}"))


@command("bmhstream backup shop.bmh backups/shop-monday.bmh")
@store_argument
@click.argument("copy", type=_PATH)
def backup(store_path: Path, copy: Path) -> None:
    """Make a compact, consistent copy of a store.

    Writers may continue meanwhile. COPY must not exist yet, and is a store like any other.
    """
    with existing_store(store_path) as store:
        store.backup(copy)
    notice(f"copied {store_path} to {copy}")
