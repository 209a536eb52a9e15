"""The incomplete beta function, as the classical families use it."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from zijax.families import NegativeBinomial, Poisson
from zijax.numerics.promotion import standard_promotion

LEVELS = (1e-12, 1e-3, 0.3, 0.5, 0.7, 0.999, 1 - 1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
def test_both_negbin_tails_match_scipy(dtype, tolerance):
    rows = itertools.product(LEVELS, (-9, -1, 2, 6, 10), (-5, 0, 1.5, 9))
    level, eta, log_theta = np.array(list(rows)).T
    law = stats.nbinom(np.exp(log_theta), 1 / (1 + np.exp(eta - log_theta)))
    count, at = law.ppf(level), {"base": eta.astype(dtype), "dispersion": log_theta.astype(dtype)}
    lower, upper = jax.jit(NegativeBinomial().log_tails)(count.astype(dtype), at)
    assert lower.dtype == dtype
    np.testing.assert_allclose(np.exp(lower), law.cdf(count), rtol=tolerance)
    # SciPy is given 1 − p, which has lost digits where p is tiny.
    exact = eta - log_theta > -12
    np.testing.assert_allclose(np.exp(upper)[exact], law.sf(count)[exact], rtol=tolerance)


def test_poisson_tails_hold_at_large_means():
    pairs = itertools.product((-35, 0, 5, 18.5), (-7, -1, 0, 2, 7))
    eta, z = np.array(list(pairs)).T
    count = np.maximum(np.floor(np.exp(eta) + z * np.exp(eta / 2)), 0)
    lower, upper = jax.jit(Poisson().log_tails)(count, {"base": eta})
    with mp.workdps(50):
        below = [
            mp.gammainc(k + 1, np.exp(e), regularized=True) for k, e in zip(count, eta, strict=True)
        ]
        np.testing.assert_allclose(np.exp(lower), [float(p) for p in below], rtol=1e-9)
        np.testing.assert_allclose(np.exp(upper), [float(1 - p) for p in below], rtol=1e-9)


@standard_promotion()
def test_the_cdf_has_the_gradient_of_the_summed_probabilities():
    # θ = 1 ends the continued fraction after one term, but not its derivative.
    family, y = NegativeBinomial(), np.array([0.0, 1, 9, 30])
    at = {"base": np.full(4, 1.2), "dispersion": np.array([0.4, 0, 0, 2])}
    counts = np.arange(31.0)[:, None]

    def summed(at):
        return jnp.where(counts <= y, jnp.exp(family.log_prob(counts, at)), 0).sum()

    found = jax.jit(jax.grad(lambda at: family.cdf(y, at).sum()))(at)
    for part, expected in jax.jit(jax.grad(summed))(at).items():
        np.testing.assert_allclose(found[part], expected, rtol=1e-7, atol=1e-14)
