from pathlib import Path

import pytest

from bmhstream import _core


@pytest.fixture(scope="session")
def flights_csv():
    path = Path(__file__).parents[2] / "shared" / "data" / "flights.csv.gz"
    if not path.exists():
        pytest.skip("the flights data is not in ../shared/data")
    return path


@pytest.fixture(params=["portable", "avx2", "avx512"])
def each_backend(request):
    if request.param not in _core.available_backends():
        pytest.skip(f"this processor has no {request.param}")
    before = _core.backend()
    _core.use_backend(request.param)
    yield request.param
    _core.use_backend(before)


def pytest_addoption(parser):
    parser.addoption(
        "--require-services",
        action="store_true",
        help="fail the Kafka and Spark tests that would be skipped",
    )


def _refuse_skip(node, report):
    service = any(name in node.keywords for name in ("kafka", "spark"))
    if report.skipped and service and node.config.getoption("--require-services"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which --require-services forbids: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _refuse_skip(item, (yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip(collector, (yield))
