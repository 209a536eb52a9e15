"""The derivative pass, the scaling and the gamma ratio, each against an independent answer."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

from zijax.engine.objective import evaluate
from zijax.models.resolve import make_model
from zijax.numerics.gamma import log_factorial, log_rising_ratio
from zijax.numerics.promotion import standard_promotion
from zijax.terms.designs import Constant, Dense
from zijax.terms.rows import Rows
from zijax.terms.scaling import scale_design
from zijax.terms.spreads import measure_spread, merge_spreads


@pytest.mark.parametrize("constant", [(), ("dispersion",)])
@standard_promotion()
def test_block_derivatives_equal_the_plain_hessian(constant):
    model, rng = make_model("negbin", "mixture"), np.random.default_rng(0)
    designs = {"base": rng.normal(size=(3, 3, 20)), "zero": rng.normal(size=(3, 2, 20))}
    designs["dispersion"] = np.ones((3, 1, 20))
    y, offset, weights = rng.poisson(1.5, (3, 20)) * 1.0, rng.random((3, 20)), rng.random((3, 20))
    terms = tuple((Constant if k in constant else Dense)(k, x) for k, x in designs.items())
    rows = Rows(y, terms, {"zero": offset}, weights)
    beta = rng.normal(size=6) / 3

    def plain(beta):
        pieces = dict(zip(model.parts, jnp.split(beta, [3, 5]), strict=True))
        at = {part: jnp.einsum("p,cpn->cn", b, designs[part]) for part, b in pieces.items()}
        return (weights * model.log_kernel(y, {**at, "zero": at["zero"] + offset}))[:2].sum()

    found = jax.jit(evaluate)(model, rows, beta, 2)
    expected = jax.jit(lambda b: (plain(b), jax.grad(plain)(b), -jax.hessian(plain)(b)))(beta)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_scaling_orthonormalises_and_drops_later_duplicates():
    rng = np.random.default_rng(0)
    year, level = 2000 + rng.integers(0, 20, 500), rng.integers(0, 40, 500)
    dummies = level[:, None] == np.arange(40)
    design = np.c_[np.ones(500), year, year**2, 1e-9 * rng.random(500), np.zeros(500), dummies]
    weights = rng.random(500)
    halves = (
        measure_spread(design[rows], weights[rows]) for rows in (slice(123), slice(123, None))
    )
    scaling = scale_design(merge_spreads(*halves), np.zeros(()))
    assert list(np.flatnonzero(scaling.aliased)) == [4, 44]
    internal = design @ scaling.to_user
    gram = (internal.T * weights) @ internal / weights.sum()
    np.testing.assert_allclose(gram, np.diag(scaling.free), atol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 5e-6)])
@standard_promotion()
def test_gamma_ratio_and_its_derivatives_against_mpmath(dtype, tolerance):
    grid = np.meshgrid([0, 1, 3, 50, 1e3, 1e6], [-60, -30, -5, 0, 3, 13, 18, 38, 60])
    y, log_theta = (values.ravel() for values in grid)
    slope = jax.grad(log_rising_ratio, 1)
    for order, function in enumerate((log_rising_ratio, slope, jax.grad(slope, 1))):
        found = jax.jit(jax.vmap(function))(y.astype(dtype), log_theta.astype(dtype))
        with mpmath.workdps(80):
            expected = np.array([_exact(*pair, order) for pair in zip(y, log_theta, strict=True)])
        size = np.maximum(np.maximum(y, 1), np.abs(expected))
        np.testing.assert_array_less(np.abs(found - expected), tolerance * size)


def _exact(y, log_theta, order):
    def ratio(t):
        return mpmath.loggamma(mpmath.exp(t) + y) - mpmath.loggamma(mpmath.exp(t)) - y * t

    return float(mpmath.diff(ratio, log_theta, order))


def test_log_factorial_against_scipy():
    y = np.r_[np.arange(40.0), 0.5, 1e3, 1e6, 1e15]
    found = jax.jit(log_factorial)(y)
    np.testing.assert_allclose(found, special.gammaln(y + 1), rtol=1e-14, atol=1e-14)
