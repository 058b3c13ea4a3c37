import json

import pytest
from click.testing import CliRunner

from bmhstream import _core
from bmhstream.cli import main
from tools.datasets import write_flights

# The tests of the C code. `make sanitize` runs them all, so `make test-long` leaves them out.
SANITIZED = (
    "tests/columns/",
    "tests/core/",
    "tests/deduplication/",
    "tests/search/",
    "tests/store/queries/",
    "tests/store/tables/",
    "tests/text/",
)


@pytest.fixture(scope="session")
def flights_csv(tmp_path_factory):
    return write_flights(tmp_path_factory.mktemp("flights") / "flights.csv.gz")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*args, status=0, stdin=None):
        result = CliRunner().invoke(main, list(map(str, args)), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def rows(cli):
    """Run a command and return its result rows."""
    return lambda *args: json.loads(cli(*args, "--format", "json").stdout)


@pytest.fixture(params=["portable", "avx2", "avx512"])
def each_backend(request):
    if request.param not in _core.available_backends():
        pytest.skip(f"this processor has no {request.param}")
    before = _core.backend()
    _core.use_backend(request.param)
    yield request.param
    _core.use_backend(before)


def pytest_addoption(parser):
    parser.addoption("--spark-connect", action="store_true", help="reach Spark through Connect")
    parser.addoption(
        "--require",
        choices=["aarch64", "kafka", "spark"],
        help="fail the tests with this mark that would be skipped",
    )


def pytest_itemcollected(item):
    if item.nodeid.startswith(SANITIZED):
        item.add_marker("sanitized")


def _refuse_skip(node, report):
    if report.skipped and node.config.getoption("--require") in node.keywords:
        report.outcome = "failed"
        report.longrepr = f"skipped, which --require forbids: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _refuse_skip(item, (yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip(collector, (yield))
