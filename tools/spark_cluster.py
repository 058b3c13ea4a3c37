"""A throwaway Spark cluster on 127.0.0.1, with executors in processes of their own."""

import importlib.util
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING
from unittest import mock

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_START_SECONDS = 120
_LOOPBACK = "127.0.0.1"
# Java's optimising compiler would take more of a short job's CPU time than it saves.
_QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


def why_unavailable() -> str | None:
    if importlib.util.find_spec("pyspark") is None:
        return "PySpark is not installed (it comes with the [spark] extra)"
    home = os.environ.get("JAVA_HOME")
    if shutil.which("java", path=home and str(Path(home, "bin"))) is None:
        return "Spark needs Java 17 or later, and there is no java"
    return None


def environment(folder: Path, master: str, settings: dict[str, str]) -> dict[str, str]:
    """Variables under which a new Spark listens on loopback only and writes only in `folder`."""
    import pyspark

    # Executors log under Spark's home, so they get one that is thrown away.
    for name in ("bin", "jars", "python"):
        (folder / name).symlink_to(Path(pyspark.__file__).parent / name)
    settings = {
        "spark.master": master,
        "spark.driver.host": _LOOPBACK,
        "spark.driver.bindAddress": _LOOPBACK,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.extraJavaOptions": _QUICK_JAVA,
        "spark.executor.extraJavaOptions": _QUICK_JAVA,
        "spark.local.dir": str(folder),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        **settings,
    }
    (folder / "conf").mkdir()
    (folder / "conf" / "spark-defaults.conf").write_text(
        "".join(f"{name} {value}\n" for name, value in settings.items())
    )
    return {
        "SPARK_HOME": str(folder),
        "SPARK_CONF_DIR": str(folder / "conf"),
        "SPARK_LOCAL_IP": _LOOPBACK,
        "SPARK_LOCAL_HOSTNAME": _LOOPBACK,
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": sys.executable,
    }


@contextmanager
def cluster(executors: int, settings: dict[str, str]) -> Iterator["SparkSession"]:
    """A session whose executors, of one core and 1 GiB each, have all joined."""
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    with TemporaryDirectory(prefix="bmhstream-spark-") as folder:
        variables = environment(Path(folder), f"local-cluster[{executors},1,1024]", settings)
        with mock.patch.dict(os.environ, variables):
            spark = SparkSession.builder.getOrCreate()
        gateway = SparkContext._gateway
        try:
            spark.sparkContext.setLogLevel("ERROR")
            await_executors(spark, executors)
            yield spark
        finally:
            spark.stop()
            # The driver's JVM would outlive the session, and pass its settings to the next.
            SparkContext._gateway = SparkContext._jvm = None
            gateway.proc.stdin.close()
            gateway.proc.wait()


def shuffled_bytes(spark: "SparkSession") -> int:
    """What the executors have written for shuffles so far, after compression."""
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    executors = context.statusStore().executorList(False)
    return sum(executors.apply(at).totalShuffleWrite() for at in range(executors.size()))


def await_executors(spark: "SparkSession", count: int) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while spark.sparkContext._jsc.sc().getExecutorIds().size() != count:
        if time.monotonic() > deadline:
            raise RuntimeError(f"Spark did not come to have {count} executors")
        time.sleep(0.1)
