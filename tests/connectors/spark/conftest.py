import pytest

from tools import spark_cluster


@pytest.fixture(scope="session")
def java():
    if reason := spark_cluster.why_unavailable():
        pytest.skip(reason)


@pytest.fixture(scope="package")
def spark(java):
    """One cluster for all the tests, since it takes long to start."""
    settings = {"spark.sql.shuffle.partitions": "4", "spark.task.maxFailures": "2"}
    with spark_cluster.cluster(2, settings) as session:
        yield session
