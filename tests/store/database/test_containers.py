"""Real mounts and PID namespaces, each of which ends with the process that made it."""

import os
import subprocess
import sys
from functools import cache

import pytest

from bmhstream import SketchStore
from bmhstream.store.database import store_files
from tests.store.helpers import ROOT, assert_holds, events, expected, make_store, write

PRELUDE = """
import os, subprocess, sys
import pytest
from bmhstream import SketchStore, StoreError
from tests.store.helpers import make_store, run_python, write
path = sys.argv[1]

def mount(*arguments):
    if subprocess.run(["mount", *arguments]).returncode:
        sys.exit(77)
"""

READ_ONLY_MOUNT = """
mount("--bind", "-o", "ro", path, path)
store = SketchStore(path, readonly=True)
"""

IDLE_READER = """
with SketchStore(path, readonly=True) as store, store._read():
    print(os.getpid(), flush=True)
    input()
    os._exit(0)  # as if killed, which the first process of a namespace cannot do to itself
"""


@cache
def may_unshare():
    try:
        return not subprocess.run(["unshare", "-Urmpf", "true"], capture_output=True).returncode
    except FileNotFoundError:
        return False


def container(code, path):
    if not may_unshare():
        pytest.skip("this user may not make namespaces")
    command = ["unshare", "-Urmpf", "--kill-child", sys.executable, "-c", PRELUDE + code, path]
    return subprocess.Popen(command, cwd=ROOT, stdin=-1, stdout=-1, text=True)


def finish(process):
    output, _ = process.communicate("\n", timeout=120)
    if process.returncode == 77:
        pytest.skip("this user may not make that mount")
    assert process.returncode == 0
    return output


@pytest.mark.long
@pytest.mark.parametrize("upper", ["the same file system", "tmpfs"])
def test_a_reader_of_an_image_layer_sees_later_commits(tmp_path, upper):
    for name in ("lower", "top", "merged"):
        (tmp_path / name).mkdir()
    for name in ("a", "b"):
        make_store(tmp_path / "lower" / name, (range(100), range(100)))
    code = f"""
os.chdir(path)
if {upper == "tmpfs"}:
    mount("-t", "tmpfs", "none", "top")
os.mkdir("top/upper"), os.mkdir("top/work")
mount("-t", "overlay", "-o", "lowerdir=lower,upperdir=top/upper,workdir=top/work", "none", "merged")
here = lambda store, key: make_store(store, (key, ["x"]))
elsewhere = lambda store, key: run_python(
    f"from tests.store.helpers import *; make_store({{store!r}}, ({{key!r}}, ['x']))"
)
for name, add in (("a", here), ("b", elsewhere)):
    with SketchStore(f"merged/{{name}}", readonly=True) as reader:
        for key in "xyz":
            add(f"{{path}}/merged/{{name}}", key)
            print(len(reader))
        reader.check()
"""
    assert finish(container(code, tmp_path)).split() == ["101", "102", "103"] * 2


@pytest.mark.long
def test_a_second_container_with_the_same_process_id_is_told_why(path):
    second = """
for readonly in (True, False):
    with pytest.raises(StoreError, match=r"another PID namespace .* same process id \\(1\\)"):
        SketchStore(path, readonly=readonly)
run_python("import sys; from tests.store.helpers import *; make_store(sys.argv[1], (1, [1]))", path)
"""
    with SketchStore(path) as store, container(IDLE_READER, path) as first:
        assert first.stdout.readline() == "1\n"
        finish(container(second, path))
        assert list(store) == ["1"]
        assert "\n         1 " in store._environment._connection._env.readers()
        finish(first)


@pytest.mark.long
def test_a_reader_that_restarts_under_its_old_process_id_frees_its_slot(path):
    restarted = "store = SketchStore(path, readonly=True); print(os.getpid(), flush=True); input()"
    with SketchStore(path, repeats="sum") as store:
        write(store, *[("a", ["x"])] * 10)
        assert finish(container(IDLE_READER, path)) == "1\n"
        with container(restarted, path) as reader:
            assert reader.stdout.readline() == "1\n"
            before = store.info()["bytes"]
            write(store, *[("a", ["x"])] * 100)
            assert store.info()["bytes"] < 2 * before
            finish(reader)


@pytest.mark.long
@pytest.mark.parametrize("commits", [1, 2, 20])
def test_a_read_only_mount_beside_a_writer_is_right_or_says_why(tmp_path, path, commits):
    code = """
from bmhstream.store import sketch_store
write_export = sketch_store.write_export
def interrupted(*arguments):
    print(flush=True)
    input()
    write_export(*arguments)
sketch_store.write_export = interrupted
try:
    store.export(path + ".export")
except StoreError as error:
    print(error)
print(store.check().keys)
"""
    with SketchStore(make_store(path, events(0, 3000), repeats="sum")) as store:
        with container(READ_ONLY_MOUNT + code, path) as reader:
            reader.stdout.readline()
            write(store, ("new", [1]), *[events(1, 3000)] * (commits - 1))
            *refusal, keys = finish(reader).splitlines()
        assert int(keys) == len(store) == 31
    if commits == 1:
        with SketchStore(tmp_path / "merged", repeats="sum") as merged:
            merged.merge(f"{path}.export")
            assert_holds(merged, expected(events(0, 3000), repeats="sum"))
    else:
        assert "lock.mdb is read-only; mount the store writable" in refusal[0]
        assert not os.path.exists(f"{path}.export")


@pytest.mark.long
def test_a_really_full_disk_is_an_error_and_no_signal(tmp_path):
    code = """
mount("-t", "tmpfs", "-o", "size=1m", "none", path)
with SketchStore(make_store(path + "/a", ("a", ["x"]))) as store:
    store.backup(path + "/b")
with pytest.raises(OSError), open(path + "/filler", "wb") as file:
    file.write(bytes(2**20))
with pytest.raises(StoreError, match="disk is full"):
    SketchStore(path + "/b", readonly=True)
with pytest.raises(StoreError, match="disk is full"):
    make_store(path + "/a", (range(999), range(999)))
os.remove(path + "/filler")
print(*(SketchStore(path + name).check().keys for name in ("/a", "/b")))
"""
    assert finish(container(code, tmp_path)) == "1 1\n"


@pytest.mark.parametrize(
    ("kind", "remote"),
    [("nfs4", True), ("fuse.sshfs", True), ("ext4", False), ("fuse.fuse-overlayfs", False)],
)
def test_a_network_file_system_is_named(tmp_path, path, monkeypatch, caplog, kind, remote):
    device = tmp_path.stat().st_dev
    (tmp_path / "mounts").write_text(
        "20 1 999:9 / /other rw - cifs //host/share rw\n"
        f"21 1 {os.major(device)}:{os.minor(device)} / /data rw shared:1 - {kind} source rw\n"
    )
    monkeypatch.setattr(store_files, "_MOUNTS", tmp_path / "mounts")
    make_store(path)
    assert [f"{path} is on {kind}," in message for message in caplog.messages] == [True] * remote
