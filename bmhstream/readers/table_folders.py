"""Understand tables that are stored as a folder of files.

Spark, Hive and DuckDB move a partition's column out of the files and into the name of their folder,
as in `origin=EWR`. The first functions here restore such columns.

Some tables also keep a log of which files are live, because their folders still hold files with
deleted or uncommitted rows. The logs of Delta Lake and Spark streaming are read here. Hudi and
Iceberg tables are recognised and refused.
"""

import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from bmhstream.columns.arrow_buffers import text_scalar
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import matching_columns
from bmhstream.readers.events import Origin, Rows
from bmhstream.readers.options import Fields, Notify

# Maps the real path of each table's root to the real paths of its live files.
LiveFiles = dict[str, set[str]]

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_DELTA_LOG, _SPARK_LOG = "_delta_log", "_spark_metadata"
_LOGS = {_DELTA_LOG: "Delta", _SPARK_LOG: "Spark streaming", ".hoodie": "Hudi"}
_EXPORT_ADVICE = "export the table as plain Parquet, and ingest that"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_SPARK_BATCH = re.compile(r"(\d+)(\.compact)?")
_ICEBERG_METADATA = re.compile(r"(?:^|/)metadata/[^/]*\.metadata\.json(?:\.gz)?\Z")
_NEWEST_READER_VERSION = 3
_CHECKPOINT_COLUMNS = [
    *("add.path", "add.deletionVector", "add.partitionValues"),
    *("protocol", "metaData.configuration", "metaData.schemaString", "sidecar.path"),
]
# Features that leave the rows of a live file as they are, or that are checked where they are used.
_HARMLESS_FEATURES = {
    *("timestampNtz", "vacuumProtocolCheck", "typeWidening", "variantType"),
    *("deletionVectors", "columnMapping", "v2Checkpoint"),
}


class DeltaFile(NamedTuple):
    """What a Delta log says about the columns of one file."""

    # All of the table's columns. A file lacks those that were added after it was written.
    columns: list[str]
    # A null value is given as "".
    partition_values: dict[str, str]


class _DeltaLog(NamedTuple):
    live: set[str]
    files: dict[str, DeltaFile]
    # The features that the table uses and this reader does not support.
    unsupported: list[str]


def partition_values(path: str) -> dict[str, str]:
    """Return the value of each column that the folders of this path name. A null gives ""."""
    folders = (folder.partition("=") for folder in PurePath(path).parent.parts)
    return {
        unquote(column): "" if value == _HIVE_NULL else unquote(value)
        for column, equals, value in folders
        if column and equals
    }


def partitions_by_role(path: str, fields: Fields) -> dict[str, str]:
    """Return the value of each role whose column is named by a folder of this path."""
    values = partition_values(path)
    names = list(values)
    found = {role: matching_columns(name, names) for role, name in fields.columns().items()}
    return {role: values[names[indexes[-1]]] for role, indexes in found.items() if indexes}


def with_partitions(
    rows: Rows,
    fields: Fields,
    supplied: Mapping[str, str],
    with_field: Callable[[Origin, str, str], Origin],
) -> Rows:
    """Add a constant column for each role in `supplied`.

    `with_field` adds a name and a value to a row's original text. A rejected row needs that, since
    the rejects file is not in the partition's folder.
    """
    if not supplied:
        return rows
    if not rows.columns:
        place = rows.origin(0).place
        raise InputError(f"{place}: only folders name the key and element; name a --weight too")
    count = len(next(iter(rows.columns.values())))
    added = {role: pa.repeat(text_scalar(value), count) for role, value in supplied.items()}

    def origin(index: int) -> Origin:
        whole = rows.origin(index)
        for role, value in supplied.items():
            whole = with_field(whole, fields.columns()[role], value)
        return whole

    return rows._replace(columns={**rows.columns, **added}, origin=origin)


def live_files(
    folders: list[str], files: list[str], notify: Notify, tables: LiveFiles
) -> list[str]:
    """Drop the files that a table's log does not list as live. Raise if a live file is missing.

    `folders` are the folder that the user named and then all those under it. They are needed to
    find a table that has lost all its files. Each Delta table is added to `tables`.
    """
    dead: set[str] = set()
    named = Path(os.path.realpath(folders[0]))
    for (root, kind), members in _by_table(files, folders).items():
        is_whole = root.is_relative_to(named)
        if kind == "Delta":
            log = _reload_delta_log(root, tables)
            if log.unsupported:
                uses = " and ".join(log.unsupported)
                raise _table_error(kind, root, f"uses {uses}, which ingest does not follow")
            wanted = {path for path in log.live if is_whole or path.startswith(f"{named}/")}
            missing = wanted - set(members.values())
            unlisted = [path for path, real in members.items() if real not in log.live]
        elif kind == "Spark streaming":
            committed = _committed_spark_files(root)
            partition = "/" if is_whole else f"/{named.relative_to(root)}/"
            wanted = {name for name, path in committed.items() if partition in path}
            missing = wanted - set(map(os.path.basename, members))
            if missing:
                # A running query may have committed them since the folder was listed.
                missing -= {name for _, _, names in os.walk(root) for name in names}
            unlisted = [path for path in members if os.path.basename(path) not in committed]
        else:
            raise InputError(
                f"{root} is a table of {kind}, whose folder keeps deleted and replaced rows; "
                + _EXPORT_ADVICE
            )
        if missing:
            raise _table_error(kind, root, f"lacks its file {min(missing)}")
        if unlisted:
            notify(f"{root}: left out {len(unlisted):,} of its files, not live in its {kind} log")
        dead.update(unlisted)
    return [path for path in files if path not in dead]


def warn_of_table_files(files: list[str], notify: Notify, tables: LiveFiles) -> None:
    """Warn if files that the user named belong to a table. They are read even if not live."""
    for (root, kind), members in _by_table([f for f in files if f.endswith(".parquet")]).items():
        if kind == "Delta":
            with suppress(InputError):
                _reload_delta_log(root, tables)
        advice = "name its folder" if kind in ("Delta", "Spark streaming") else _EXPORT_ADVICE
        named = "file that is" if len(members) == 1 else f"{len(members):,} files that are"
        notify(
            f"{root} is a table of {kind}, so the {named} named in it "
            f"may hold deleted or replaced rows; for the live ones, {advice}"
        )


def refuse_zipped_table(name: str, members: list[str]) -> None:
    """Raise InputError if the members of a zip archive include a table's log."""
    for log, kind in _LOGS.items():
        if any(log in member.split("/") for member in members):
            raise InputError(f"{name} holds a table of {kind}; unpack it, and ingest the folder")
    if any(map(_ICEBERG_METADATA.search, members)):
        raise InputError(
            f"{name} holds a table of Iceberg, which keeps deleted and replaced rows; "
            + _EXPORT_ADVICE
        )


def _by_table(
    files: list[str], folders: Iterable[str] = ()
) -> dict[tuple[Path, str], dict[str, str]]:
    """Group files by the root and kind of their table, and map each to its real path.

    Files that are in no table are left out.
    """

    @cache
    def table_of(folder: Path) -> tuple[Path, str] | None:
        kind = next((kind for log, kind in _LOGS.items() if os.path.isdir(folder / log)), None)
        metadata = map(str, folder.glob("metadata/*"))
        if kind is None and any(map(_ICEBERG_METADATA.search, metadata)):
            kind = "Iceberg"
        if kind is not None:
            return folder, kind
        return None if folder.parent == folder else table_of(folder.parent)

    @cache
    def locate(folder: str) -> tuple[str, tuple[Path, str] | None]:
        real = os.path.realpath(folder)
        return real, table_of(Path(real))

    tables: dict[tuple[Path, str], dict[str, str]] = {
        table: {} for _, table in map(locate, folders) if table is not None
    }
    for path in files:
        folder, name = os.path.split(path)
        real, table = locate(folder)
        if table is not None:
            tables.setdefault(table, {})[path] = os.path.join(real, name)
    return tables


def _table_error(kind: str, root: Path, cause: str) -> InputError:
    advice = (
        _EXPORT_ADVICE if kind == "Delta" else "restore that, or name the files to read without it"
    )
    return InputError(f"the {kind} table {root} {cause}; {advice}")


def delta_file(path: str) -> DeltaFile | None:
    """Look a file up in the log of its Delta table. Return None if no such log lists it."""
    folder, name = os.path.split(path)
    real = Path(os.path.realpath(folder), name)
    root = next((parent for parent in real.parents if os.path.isdir(parent / _DELTA_LOG)), None)
    try:
        return None if root is None else _delta_log(root).files.get(str(real))
    except InputError:  # a file that the user named is read even if the log is damaged
        return None


def _reload_delta_log(root: Path, tables: LiveFiles) -> _DeltaLog:
    """Read the log afresh, and add its live files to `tables`."""
    _delta_log.cache_clear()
    log = _delta_log(root)
    tables[str(root)] = set(map(os.path.realpath, log.live))
    return log


# A table's files are read one after another, and each is looked up in the same log.
@lru_cache(maxsize=1)
def _delta_log(root: Path) -> _DeltaLog:
    """Replay a Delta table's log."""
    # An entry is a path and its deletion vector: when the vector changes, the log may add the new
    # entry before it removes the old one.
    live: set[tuple[str, str]] = set()
    partitions: dict[str, dict[str, str]] = {}
    latest: dict[str, Any] = {}
    try:
        for action in _delta_actions(root / _DELTA_LOG):
            latest.update((kind, details) for kind, details in action.items() if details)
            if file := action.get("add") or action.get("remove"):
                vector = file.get("deletionVector") or {}
                path = os.path.normpath(root / unquote(file["path"]))
                entry = path, f"{vector['pathOrInlineDv']}@{vector.get('offset')}" if vector else ""
                if action.get("add"):
                    live.add(entry)
                    values = dict(file.get("partitionValues") or ())
                    partitions[path] = {name: str(text or "") for name, text in values.items()}
                else:
                    live.discard(entry)
        protocol, metadata = latest["protocol"], latest["metaData"]
        features = set(protocol.get("readerFeatures") or ()) - _HARMLESS_FEATURES
        if protocol["minReaderVersion"] > _NEWEST_READER_VERSION:
            features.add(f"reader version {protocol['minReaderVersion']}")
        settings = dict(metadata.get("configuration") or ())
        columns = [str(field["name"]) for field in json.loads(metadata["schemaString"])["fields"]]
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"has a log that is damaged or incomplete ({error})"
        raise _table_error("Delta", root, cause) from None
    if any(vector for _, vector in live):
        features.add("deletion vectors")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        features.add("column mapping")
    if "sidecar" in latest:
        features.add("checkpoints with sidecars")
    files = {path: DeltaFile(columns, values) for path, values in partitions.items()}
    return _DeltaLog({path for path, _ in live}, files, sorted(features))


def _delta_actions(log: Path) -> Iterator[dict[str, Any]]:
    """Yield the actions of the latest complete checkpoint, and then those of each later commit."""
    names = sorted(os.listdir(log))
    checkpoints = defaultdict(list)
    for found in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints[int(found[1]), int(found[2] or 1)].append(found[0])
    whole = ((key[0], parts) for key, parts in checkpoints.items() if len(parts) == key[1])
    version, parts = max(whole, default=(-1, []))
    for name in parts:
        from pyarrow.parquet import ParquetFile

        with ParquetFile(log / name) as checkpoint:
            for batch in checkpoint.iter_batches(1024, columns=_CHECKPOINT_COLUMNS):
                yield from batch.to_pylist()
    last = max((int(found[1]) for found in map(_COMMIT.fullmatch, names) if found), default=-1)
    for number in range(version + 1, last + 1):
        if not (commit := log / f"{number:020}.json").exists():
            raise ValueError(f"{commit.name} is missing")
        yield from map(json.loads, filter(bytes.strip, commit.read_bytes().splitlines()))


def _committed_spark_files(root: Path) -> dict[str, str]:
    """Map the name of each committed file, which is unique, to the path that it was written at.

    The folder may hold other files, which a failed batch left behind.
    """
    log = root / _SPARK_LOG
    batches = list(filter(None, map(_SPARK_BATCH.fullmatch, os.listdir(log))))
    # A compacted batch also lists the files of all those before it.
    compacted = max((int(batch[1]) for batch in batches if batch[2]), default=None)
    last = max((int(batch[1]) for batch in batches), default=-1)
    paths: list[str] = []
    for number in range(compacted or 0, last + 1):
        batch = log / (f"{number}.compact" if number == compacted else str(number))
        if not batch.exists():
            raise _table_error("Spark streaming", root, f"lacks its log file {batch}")
        try:
            version, *entries = batch.read_bytes().strip().splitlines()
            if version != b"v1":
                raise ValueError("its first line is not v1")
            paths += (unquote(json.loads(entry)["path"]) for entry in entries)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            cause = f"has a log file that cannot be read, {batch} ({error})"
            raise _table_error("Spark streaming", root, cause) from None
    return {path.rpartition("/")[2]: path for path in paths}
