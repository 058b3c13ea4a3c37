import errno
import tempfile

import numpy as np
import pytest

from bmhstream import StoreError, scratch
from bmhstream.scratch import ScratchFile, spill_to_disk
from bmhstream.store.internal import scratch_beside


def test_blocks_come_back_as_they_were_appended():
    with ScratchFile() as file:
        assert (file.blocks(), bytes(file.mapped())) == ([], b"")
        for block in (b"abc", b"", np.array([1], "<u2").data, b"dropped"):
            file.append(block)
        file.keep_first(3)
        file.append(b"last", alignment=8)
        assert len(file) == 4
        blocks, whole = file.blocks(), file.mapped()
    assert list(map(bytes, blocks)) == [b"abc", b"", b"\1\0", b"last"]
    assert bytes(whole) == b"abc\1\0dropped\0\0\0\0last"


def test_spilled_items_keep_their_own_arrays(monkeypatch):
    monkeypatch.setattr(scratch, "HEAP_BYTES", 50)
    items = [[np.arange(size) + size for _ in range(size % 4)] for size in (5, 3, 4, 6, 1)]
    found = spill_to_disk(iter(items))
    assert [[a.tolist() for a in item] for item in found] == [
        [a.tolist() for a in item] for item in items
    ]
    assert found[0][0].flags.writeable and not found[1][0].flags.writeable


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def refuse(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(StoreError, match="set TMPDIR"):
        ScratchFile()
    with pytest.raises(StoreError, match=r"cannot write .*shop: the disk is full"):
        scratch_beside(tmp_path / "shop")
