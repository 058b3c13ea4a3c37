"""A throwaway Spark cluster on 127.0.0.1, with executors in processes of their own."""

import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import TYPE_CHECKING
from unittest import mock

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_START_SECONDS = 120
_LOOPBACK = "127.0.0.1"
# Java's optimising compiler would take more of a short job's CPU time than it saves.
_QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
_SERVE = """
import sys
from pyspark.sql import SparkSession
with SparkSession.builder.getOrCreate():
    print("ready", flush=True)
    sys.stdin.read()
"""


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
        "SPARK_SCALA_VERSION": "2.12" if pyspark.__version__ < "4" else "2.13",
        "PYSPARK_PYTHON": sys.executable,
    }


@contextmanager
def cluster(
    executors: int, settings: dict[str, str], megabytes: int = 1024
) -> Iterator["SparkSession"]:
    """A session whose executors, of one core each, have all joined."""
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    with TemporaryDirectory(prefix="bmhstream-spark-") as folder:
        variables = environment(Path(folder), f"local-cluster[{executors},1,{megabytes}]", settings)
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


@contextmanager
def connect_server(settings: dict[str, str]) -> Iterator["SparkSession"]:
    """A Spark Connect session. Its server is another process, which ends with its input."""
    from pyspark.sql import SparkSession

    with socket.create_server((_LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    settings = settings | {
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": _LOOPBACK,
        "spark.connect.grpc.binding.port": str(port),
    }
    with TemporaryDirectory(prefix="bmhstream-spark-") as folder:
        variables = os.environ | environment(Path(folder), "local[2,2]", settings)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", _SERVE], env=variables, **pipes) as server:
            if b"ready\n" not in server.stdout:
                raise RuntimeError("the Spark Connect server did not start")
            # Its workers write there too, and would block on a full pipe.
            Thread(target=deque, args=(server.stdout, 0), daemon=True).start()
            with mock.patch.dict(os.environ):
                spark = SparkSession.builder.remote(f"sc://{_LOOPBACK}:{port}").getOrCreate()
                try:
                    yield spark
                finally:
                    spark.stop()
                    server.stdin.close()
                    server.wait()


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
