import numpy as np
import pytest

from bmhstream import IncompatibleError, ParameterError, StreamingSketch


def sketch(elements, weights=None, **params):
    made = StreamingSketch(**params)
    made.update(elements, weights)
    return made


@pytest.mark.parametrize("seed", range(3))
def test_sum_sketches_give_the_exact_containment(seed):
    few, many = (sketch(np.arange(n), seed=seed, repeats="sum") for n in (50, 100_000))
    assert few.containment(many) == 1
    assert few.containment_interval(many) == (1, 1)
    assert many.containment(few) == 0.0005
    few.update([0, 0], [20, 30])
    assert few.containment(many) == 0.5


def test_the_interval_tells_not_knowing_from_nothing():
    many = sketch(np.arange(100_000), np.full(100_000, 1e6))
    assert sketch([1]).containment(many) == 0
    assert sketch([1]).containment_interval(many) == (0, 1)
    assert many.containment_interval(sketch([-1]))[1] < 0.02
    assert StreamingSketch().containment_interval(many) == (0, 0)


def test_the_interval_covers_the_truth():
    covered = 0
    for seed in range(300):
        a, b = (sketch(np.arange(*ends), seed=seed, size=64) for ends in ((0, 40), (10, 200)))
        low, high = a.containment_interval(b, 0.9)
        assert low <= a.containment(b) <= high
        assert high - low < 1
        covered += low <= 0.75 <= high
    assert covered >= 270


def test_bad_arguments_are_refused_even_where_the_answer_is_exact():
    ours = sketch([1], repeats="sum")
    with pytest.raises(ParameterError, match="confidence"):
        ours.containment_interval(ours, 95)
    with pytest.raises(IncompatibleError, match="seed"):
        ours.containment(sketch([1], repeats="sum", seed=1))
