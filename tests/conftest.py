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
