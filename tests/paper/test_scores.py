import numpy as np
import pytest

from tools.paper.scores import estimation_error, normality, uniformity


def test_z_scores_of_the_papers_constant_estimates():
    assert estimation_error(np.ones(10_000), 0.1, 4).z == pytest.approx(1.93e3, rel=0.005)
    assert estimation_error(np.zeros(10_000), 0.1, 16).z == pytest.approx(51.1, rel=0.005)


@pytest.mark.parametrize("size", [4, 256])
def test_binomial_matches_get_standard_normal_scores(size):
    estimates = np.random.default_rng(0).binomial(size, 0.2, (300, 2000)) / size
    assert normality([estimation_error(row, 0.2, size).z for row in estimates]).plausible


def test_each_p_value_is_uniform_for_standard_normal_scores():
    samples = np.random.default_rng(0).normal(size=(1000, 54))
    p_values = np.array([normality(row.tolist()) for row in samples])
    assert np.mean(p_values < 0.1, axis=0) == pytest.approx([0.1] * 3, abs=0.035)


@pytest.mark.parametrize(
    "spoil",
    [lambda z: z + 1, lambda z: z * 1.7, lambda z: z * 0.5, lambda z: [*z, 5.0]],
    ids=["shifted", "wide", "narrow", "outlier"],
)
def test_other_scores_are_not_plausible(spoil):
    assert not normality(list(spoil(np.random.default_rng(0).normal(size=54)))).plausible


def test_uniformity_notices_a_small_distortion():
    values = np.random.default_rng(0).random(100_000)
    assert uniformity(values) > 0.001 > uniformity(values**1.03)
