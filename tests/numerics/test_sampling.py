"""The samplers against SciPy's distributions, in both precisions."""

import jax
import numpy as np
import pytest
from scipy import stats

from tests.numerics.checks import assert_follows
from zijax.numerics import sampling
from zijax.numerics.promotion import standard_promotion

SIZE = 100_000
LEVELS = np.linspace(1e-4, 1 - 1e-4, 400)
DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def check(draws, law, dtype):
    assert draws.dtype == dtype
    points = np.unique(law.ppf(LEVELS))
    assert_follows(draws, points, law.cdf(points))


@DTYPES
@pytest.mark.parametrize("mean", [1e-3, 0.7, 12, 39.9, 40, 333.3, 1e5, 1e8])
def test_poisson(mean, dtype):
    draws = sampling.poisson(jax.random.key(0), np.full(SIZE, mean, dtype))
    check(draws, stats.poisson(mean), dtype)
    assert np.var(np.asarray(draws, float)) / mean == pytest.approx(1, abs=0.02 + 0.01 / mean**0.5)


@DTYPES
@pytest.mark.parametrize(
    ("trials", "p"),
    [(1, 0.3), (12, 0.9), (79, 0.5), (80, 0.5), (500, 0.83), (10**8, 1e-7), (10**8, 0.3)],
)
@standard_promotion()
def test_binomial(trials, p, dtype):
    arguments = (np.full(SIZE, value, dtype) for value in (trials, p, 1 - p))
    check(sampling.binomial(jax.random.key(0), *arguments), stats.binom(trials, p), dtype)


@DTYPES
@pytest.mark.parametrize("shape", [1, 2.5, 80, 1e6])
def test_gamma(shape, dtype):
    draws = sampling.relative_gamma(jax.random.key(0), np.full(SIZE, shape, dtype))
    check(draws, stats.gamma(shape, scale=1 / shape), dtype)


@standard_promotion()
def test_degenerate_arguments_end_the_loops():
    means = np.resize([0, np.nan, np.inf, 1e300], SIZE)
    draws = sampling.poisson(jax.random.key(0), means)
    np.testing.assert_allclose(draws, means, rtol=1e-15)
    trials, p = np.resize([0.0, 5, 5, 5], SIZE), np.resize([0.5, 0, 1, np.nan], SIZE)
    draws = sampling.binomial(jax.random.key(0), trials, p, 1 - p)
    np.testing.assert_array_equal(draws[:4], [0, 0, 5, np.nan])
