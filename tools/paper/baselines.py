"""The consistent weighted sampling algorithms that the paper compares with. Only ICWS is exact.

For each component, each algorithm gives every element of weight `s` a rank `a` and a sample `y`.
The component is the element of least rank together with its sample.
"""

import itertools
from collections.abc import Callable

import numpy as np

Uniform = Callable[[], np.ndarray]
Sampler = Callable[[np.ndarray, Uniform], tuple[np.ndarray, np.ndarray]]


def icws(s: np.ndarray, uniform: Uniform) -> tuple[np.ndarray, np.ndarray]:
    """Ioffe, Improved Consistent Sampling, Weighted Minhash and L1 Sketching (2010)."""
    r, c = _gamma_2_1(uniform), _gamma_2_1(uniform)
    y = _sample_below(s, r, beta=uniform())
    return c / (y * np.exp(r)), y


def zero_bit(s: np.ndarray, uniform: Uniform) -> tuple[np.ndarray, np.ndarray]:
    """Li, 0-Bit Consistent Weighted Sampling (2015): ICWS without the sample."""
    a, y = icws(s, uniform)
    return a, np.zeros_like(y)


def ccws(s: np.ndarray, uniform: Uniform) -> tuple[np.ndarray, np.ndarray]:
    """Wu et al., Canonical Consistent Weighted Sampling (2016): steps of s, not of ln s."""
    r = np.sqrt(uniform())  # Beta(2, 1)
    c, beta = _gamma_2_1(uniform), uniform()
    y = r * (np.floor(s / r + beta) - beta)
    return c / y - 2 * r * c, y


def pcws(s: np.ndarray, uniform: Uniform) -> tuple[np.ndarray, np.ndarray]:
    """Wu et al., Consistent Weighted Sampling Made More Practical (2017): one draw fewer."""
    u1, u2, x = uniform(), uniform(), uniform()
    y = _sample_below(s, -np.log(u1 * u2), beta=uniform())
    return -np.log(x) / (y / u1), y


def i2cws(s: np.ndarray, uniform: Uniform) -> tuple[np.ndarray, np.ndarray]:
    """Wu et al., Improved Consistent Weighted Sampling Revisited (2017): a and y drawn apart."""
    a, _ = icws(s, uniform)
    return a, _sample_below(s, _gamma_2_1(uniform), beta=uniform())


BASELINES: dict[str, Sampler] = {
    "ICWS": icws,
    "0-bit": zero_bit,
    "CCWS": ccws,
    "PCWS": pcws,
    "I2CWS": i2cws,
}


def signature(sampler: Sampler, elements: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """uint64[..., size] from uint64 `elements[..., n]` and `weights[..., n]`, which broadcast."""
    keys = _mix(elements)[..., np.newaxis, :]
    s = weights[..., np.newaxis, :]
    present = s > 0
    a, y = sampler(np.where(present, s, 1.0), _uniforms(keys, size))
    winner = np.where(present, a, np.inf).argmin(axis=-1, keepdims=True)
    key = np.take_along_axis(np.broadcast_to(keys, y.shape), winner, axis=-1)
    sample = np.take_along_axis(y, winner, axis=-1)
    return _mix(key ^ sample.view(np.uint64))[..., 0]


def _sample_below(s: np.ndarray, r: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Round ln s down to steps of `r`, shifted by `beta` of a step."""
    return np.exp(r * (np.floor(np.log(s) / r + beta) - beta))


def _gamma_2_1(uniform: Uniform) -> np.ndarray:
    return -np.log(uniform() * uniform())


def _uniforms(keys: np.ndarray, size: int) -> Uniform:
    """Each call gives a new number in (0, 1) for every component and element, fixed by the two."""
    starts = itertools.count(1, size)

    def uniform() -> np.ndarray:
        counters = np.arange(size, dtype=np.uint64)[:, np.newaxis] + next(starts)
        bits = _mix(keys + counters * np.uint64(0x9E3779B97F4A7C15))
        return ((bits >> 12).view(np.int64) + 0.5) * 2.0**-52

    return uniform


def _mix(words: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)
