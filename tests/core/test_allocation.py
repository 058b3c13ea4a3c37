import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
CSRC = HERE.parents[1] / "csrc"

SHORT_OF_MEMORY = """
import re, resource, numpy as np, bmhstream
sketch = bmhstream.StreamingSketch(repeats="sum")
sketch.add("kept", 2)
before, ids, weights = sketch.to_bytes(), np.arange(3_000_000), np.ones(3_000_000)
used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (used + 2**25, resource.RLIM_INFINITY))
try:
    sketch.update(ids, weights)
except MemoryError as error:
    print(error, sketch.to_bytes() == before)
"""


@pytest.mark.long
def test_every_failed_allocation_leaves_the_sketch_as_it_was(tmp_path):
    program = tmp_path / "allocation"
    flags = ["-std=c11", "-Dmalloc=failing_malloc", f"-I{CSRC}", "-o", program]
    flags += os.environ.get("BMHSTREAM_TEST_CFLAGS", "").split()
    env = {k: v for k, v in os.environ.items() if k not in ("LD_PRELOAD", "ASAN_OPTIONS")}
    sources = [HERE / "allocation.c", *CSRC.glob("*.c")]
    subprocess.run([env.get("CC", "cc"), *flags, *sources, "-lm"], check=True, env=env)
    run = subprocess.run([program], capture_output=True, text=True, env=env)
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(run.stdout) >= 20


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="ASan needs address space")
def test_running_out_of_memory_is_a_memory_error():
    output = subprocess.check_output([sys.executable, "-c", SHORT_OF_MEMORY], text=True)
    assert output == "not enough memory for the sketch; nothing was changed True\n"
