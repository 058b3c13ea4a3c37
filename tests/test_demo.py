import re
import subprocess
import sys

from tests.doc_examples import ROOT


def test_the_demo_finds_near_duplicates_and_estimates_well():
    shown = subprocess.check_output([sys.executable, "-m", "tools.demo"], cwd=ROOT, text=True)
    assert re.search(r"encodings/cp037\.py +encodings/cp500\.py +(0\.9|1\.0)", shown)
    estimate = re.search(r"bz2\.py +lzma\.py +(\S+)", shown.partition("compare")[2])[1]
    exact = re.search(r"those two is (0\.\d+)", shown)[1]
    assert abs(float(estimate) - float(exact)) < 4 * (0.25 / 256) ** 0.5
