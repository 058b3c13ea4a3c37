import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "shop.bmh"


@pytest.fixture(params=["max", "sum"])
def repeats(request):
    return request.param
