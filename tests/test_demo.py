import re
import subprocess
import sys

import pytest

from tests.doc_examples import ROOT


@pytest.mark.long
def test_the_demo_finds_near_duplicates_and_estimates_well():
    shown = subprocess.check_output([sys.executable, "-m", "tools.demo"], cwd=ROOT, text=True)
    assert re.search(r"encodings/cp1140\.py,encodings/cp037\.py,0\.9", shown)
    estimate = re.search(r"bz2\.py +lzma\.py +(\S+)", shown.partition("compare")[2])[1]
    exact = re.search(r"those two is (0\.\d+)", shown)[1]
    assert abs(float(estimate) - float(exact)) < 4 * (0.25 / 256) ** 0.5
