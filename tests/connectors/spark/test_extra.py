import subprocess
import sys


def test_without_pyspark_the_error_says_how_to_install_it():
    code = "import sys; sys.modules['pyspark'] = None; import bmhstream.connectors.spark"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "MissingExtraError: pyspark is not installed" in done.stderr.splitlines()[-1]
    assert "pip install '.[spark]'" in done.stderr
