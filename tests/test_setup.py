"""What a newcomer meets first: the README's commands, and the check of the machine."""

import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.conftest import SANITIZED
from tests.doc_examples import ROOT, blocks

VERSION = sysconfig.get_python_version()


def test_ci_begins_with_the_commands_of_the_readme():
    readme = ROOT / "README.md"
    packages = re.search(r"`sudo apt install (.+?)`", readme.read_text())[1]
    commands = [line.partition("#")[0].strip() for line in blocks(readme)[0].code.splitlines()]
    told = [f"apt_install {packages}", *commands]
    stages = re.findall(r"^(?:\S+=\S+ )?stage (.+)", (ROOT / ".ci" / "run").read_text(), re.M)
    assert "make test" in told
    assert stages[: len(told)] == told


@pytest.mark.parametrize("folder", SANITIZED)
def test_the_folders_that_run_under_the_sanitizers_exist(folder):
    assert list((ROOT / folder).glob("test_*.py"))


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    """What make says as it sets up a new clone, with a Python that first runs the given code."""
    (tmp_path / "tools").mkdir()
    for name in ("Makefile", "tools/check_prerequisites.sh"):
        shutil.copy(ROOT / name, tmp_path / name)
    monkeypatch.delenv("MAKEFLAGS", raising=False)

    def run(*variables, startup=""):
        (tmp_path / "sitecustomize.py").write_text(f"import sys, sysconfig\n{startup}")
        command = ["make", ".venv/.pip", f"PYTHON={sys.executable}", "PYTHONPATH=.", *variables]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode != 0
        assert not (tmp_path / ".venv").exists()
        return done.stderr

    return run


def test_make_names_all_that_is_missing_at_once(refusal):
    startup = "sys.modules['ensurepip'] = None\nsysconfig.get_path = lambda *_, **__: '/nowhere'"
    message = refusal("CC=no-such-cc", startup=startup)
    assert "a C compiler (there is no no-such-cc)" in message
    assert f"apt install python{VERSION}-venv python{VERSION}-dev build-essential\n" in message


def test_make_names_a_compiler_without_headers(refusal):
    assert "apt install libc6-dev\n" in refusal("CC=cc -nostdinc")


def test_make_names_a_python_that_is_missing(refusal):
    assert "there is no python2.9" in refusal("PYTHON=python2.9")


def test_make_names_a_python_that_is_too_old(refusal):
    assert "needs Python 3.11 or later" in refusal(startup="sys.version_info = (3, 10)")
