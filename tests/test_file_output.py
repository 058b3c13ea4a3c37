import os
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import parquet

from bmhstream.file_output import atomic_file, open_output, write_parquet


@pytest.fixture(autouse=True, params=["unnamed", "named"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)


def test_a_file_is_replaced_only_if_the_block_succeeds():
    def write(text, error=None):
        with atomic_file(Path("-")) as file:
            file.write(text)
            if error:
                raise error

    write(b"first")
    with pytest.raises(KeyboardInterrupt):
        write(b"second", KeyboardInterrupt)
    assert (os.listdir(), Path("-").read_bytes()) == (["-"], b"first")


def test_only_a_users_output_follows_a_link_and_keeps_permissions():
    target, link = Path("target"), Path("link")
    target.touch(0o600)
    link.symlink_to(target)
    with open_output("link") as file:
        file.write(b"through")
    assert link.is_symlink()
    with atomic_file(link) as file:
        file.write(b"over")
    assert not link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"through", 0o600)


@pytest.mark.parametrize(
    ("limit", "groups"), [({}, [15]), ({"group_rows": 6}, [6, 6, 3]), ({"group_bytes": 48}, [9, 6])]
)
def test_batches_are_gathered_into_row_groups(limit, groups):
    batch = pa.record_batch({"n": [1, 2, 3]})
    with open_output("out") as file:
        write_parquet(file, batch.schema, [batch, batch[:0]] * 5, **limit)
    metadata = parquet.read_metadata("out")
    assert [metadata.row_group(n).num_rows for n in range(metadata.num_row_groups)] == groups
