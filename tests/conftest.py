from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def flights_csv():
    path = Path(__file__).parents[2] / "shared" / "data" / "flights.csv.gz"
    if not path.exists():
        pytest.skip("the flights data is not in ../shared/data")
    return path
