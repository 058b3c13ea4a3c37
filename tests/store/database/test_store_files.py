import os

import pytest

from bmhstream.store.database import store_files


@pytest.mark.parametrize("looks_before", range(4))
def test_a_folder_that_another_process_is_just_making_is_not_foreign(
    tmp_path, monkeypatch, looks_before
):
    path, looks = tmp_path / "new.bmh", []

    def racing(look):
        def looked(target, **options):
            if len(looks) == looks_before:
                os.mkdir(path)
            looks.append(target)
            return look(target, **options)

        return looked

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", racing(os.stat))
        patch.setattr(os, "listdir", racing(os.listdir))
        assert not store_files.holds_store(path)
    assert looks
