import re
import subprocess
import sys

import pytest

from tests.store.helpers import ROOT


@pytest.mark.long
def test_after_kill_9_the_same_command_ends_as_an_unbroken_run():
    command = [sys.executable, "-m", "tools.kill_runs", "--kills", "14"]
    output = subprocess.check_output(command, cwd=ROOT, text=True, timeout=300)
    commands = [*["ingest"] * 3, "merge", *["ingest"] * 2, "index"]
    assert re.findall(r"(?m)^(\w+).*: 2 kills", output) == commands
