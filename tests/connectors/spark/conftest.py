import pytest

from tools import spark_cluster


@pytest.fixture(scope="session")
def java():
    if reason := spark_cluster.why_unavailable():
        pytest.skip(reason)


@pytest.fixture(scope="package")
def spark(java, pytestconfig):
    """One cluster for all the tests, since it takes long to start."""
    settings = {"spark.sql.shuffle.partitions": "4", "spark.task.maxFailures": "2"}
    connect = pytestconfig.getoption("--spark-connect")
    server = (
        spark_cluster.connect_server(settings) if connect else spark_cluster.cluster(2, settings)
    )
    with server as session:
        yield session
