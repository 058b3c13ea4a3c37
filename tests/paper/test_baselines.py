import numpy as np
import pytest

from tools.paper.baselines import BASELINES, signature
from tools.paper.cases import CASES
from tools.paper.error_table import Cell, measure


@pytest.mark.parametrize("sampler", BASELINES.values(), ids=BASELINES)
def test_order_and_zero_weights_change_nothing(sampler):
    elements, weights = np.array([7, 8, 9], dtype=np.uint64), np.array([2.0, 0.0, 3.5])
    expected = signature(sampler, elements, weights, 64)
    assert len(set(expected)) > 1
    assert np.array_equal(signature(sampler, elements[::-2], weights[::-2], 64), expected)


@pytest.mark.parametrize("case", [1, 2, 3, 4, 5, 7])
def test_icws_passes(case):
    assert abs(measure(Cell("ICWS", case, 16, 1000)).z) < 3.5


@pytest.mark.parametrize("name", ["0-bit", "CCWS", "PCWS", "I2CWS"])
def test_the_others_pass_on_sets(name):
    assert abs(measure(Cell(name, 7, 16, 1000)).z) < 3.5


@pytest.mark.parametrize(
    ("name", "case", "published_mse"),
    [
        ("0-bit", 3, 2.63e-2),
        ("0-bit", 4, 1.10e-2),
        ("CCWS", 3, 4.00e-2),
        ("CCWS", 4, 2.50e-1),
        ("PCWS", 3, 4.87e-3),
        ("PCWS", 4, 8.76e-3),
        ("I2CWS", 3, 1.69e-2),
        ("I2CWS", 4, 2.78e-2),
    ],
)
def test_the_others_fail_by_as_much_as_in_the_paper(name, case, published_mse):
    error = measure(Cell(name, case, 64, 2000))
    assert error.z > 10
    assert error.mse == pytest.approx(published_mse, rel=0.1)


def test_the_cases_have_the_published_similarities():
    published = [0.1, 0.9, 0.2, 0.5, 0.25, 0.538308, 0.333333, 0.8, 0.6]
    assert [case.jaccard for case in CASES.values()] == pytest.approx(published, abs=1e-6)
    assert [number for number, case in CASES.items() if case.is_binary] == [7, 8, 9]
