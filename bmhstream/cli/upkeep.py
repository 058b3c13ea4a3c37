"""The commands that look after stores: `merge`, `delete`, `export`, `check` and `backup`."""

from collections.abc import Sequence
from pathlib import Path

import click

from bmhstream.cli.options import command, key_argument, store_argument
from bmhstream.cli.output import counted, notice
from bmhstream.cli.safe_text import for_terminal
from bmhstream.cli.stores import existing_store
from bmhstream.errors import IncompatibleError, StoreError
from bmhstream.params import Params

_PATH = click.Path(path_type=Path)


@command("bmhstream merge all.bmh east.bmh west.bmh chosen.msgpack")
@click.argument("destination", metavar="DEST", type=_PATH)
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True, type=_PATH)
@click.option("--again", is_flag=True, help="Add a source even if DEST already holds it.")
def merge(destination: Path, sources: tuple[Path, ...], again: bool) -> None:
    """Fold stores or exported files into one store.

    DEST is created if need be. A sum store skips a source that it already holds, and the same
    command resumes a merge that was interrupted.
    """
    from bmhstream.store import SketchStore
    from bmhstream.store.files import holds_store

    if any(source.resolve() == destination.resolve() for source in sources):
        raise click.UsageError(f"{destination} is both DEST and a SOURCE")
    is_new = not holds_store(destination)
    params = _common_params(sources if is_new else (destination, *sources))
    with SketchStore(destination, **(params._asdict() if is_new else {})) as store:
        for source in sources:
            result = store.merge(source, again=again)
            if result.skipped:
                notice(f"skipped {source}: {destination} already holds it (--again forces it)")
            else:
                resumed = ", finishing an interrupted merge" if result.resumed else ""
                notice(f"merged {counted(result.keys, 'key')} from {source}{resumed}")
        notice(f"{destination} has {counted(len(store), 'key')}")


def _common_params(paths: Sequence[Path]) -> Params:
    """Look at all before any is merged, so that one misfit leaves the destination as it was."""
    from bmhstream.store.sketch_store import open_source

    found = []
    for path in paths:
        with open_source(path) as source:
            found.append(source.params)
        try:
            found[0].require_mergeable(found[-1])
        except IncompatibleError as error:
            raise IncompatibleError(f"{paths[0]} and {path}: {error}") from None
    return found[0]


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
    """Write sketches to a file that merge reads.

    Without a KEY, all are written. FILE may replace an earlier export, but no other file.
    """
    from bmhstream.store.files import is_export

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

    Writers may go on meanwhile. COPY must not exist yet, and is a store like any other.
    """
    with existing_store(store_path) as store:
        store.backup(copy)
    notice(f"copied {store_path} to {copy}")
