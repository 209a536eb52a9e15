"""Several inflated values: reductions, and the corners of the support."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import zijax as zj
from zijax.models import AtValues, Heaping
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion

COUNTS = np.arange(40.0)


@pytest.mark.parametrize("kind", ["multiplicative", "mixture", "hurdle", "additive"])
def test_zero_alone_is_the_plain_type(kind):
    eta = np.array([[-30.0], [0.5], [7.0]])
    found = zj.logpmf(COUNTS, eta, 0.7, inflation=AtValues([0], inflation=kind))
    plain = zj.logpmf(COUNTS, eta, 0.7, inflation=kind)  # Its logs near 0 round at 1e-16.
    np.testing.assert_allclose(found, plain, rtol=1e-12, atol=1e-16)


def test_heaping_multiplies_round_numbers_and_renormalises():
    heaping = Heaping([10, 5], up_to=20)
    assert make_model("poisson", heaping).parts == ("base", "zero:0", "zero:5n", "zero:10n")
    weights = stats.poisson.pmf(COUNTS, 6)
    for values, omega in [([0], -0.5), ([5, 15], 1.0), ([10, 20], 2.0)]:
        weights[values] *= np.exp(omega)
    found = zj.logpmf(COUNTS, np.log(6), (-0.5, 1.0, 2.0), inflation=heaping)
    np.testing.assert_allclose(found, np.log(weights / weights.sum()), rtol=1e-12)


def test_the_rest_is_accurate_when_the_listed_values_hold_nearly_everything():
    inflation = AtValues([0, 1, 2], inflation="hurdle")
    eta = np.arange(-35.0, 1.0)[:, None]
    base = COUNTS[3:] * eta - special.gammaln(COUNTS[3:] + 1)
    wanted = np.log(0.25) + base - special.logsumexp(base, axis=1, keepdims=True)
    found = zj.logpmf(COUNTS[3:], eta, 0.0, inflation=inflation)
    np.testing.assert_allclose(found, wanted, atol=1e-7)
    mean = zj.quantity("mean", eta[:, 0], 0.0, inflation=inflation)
    np.testing.assert_allclose(mean, 0.75 + np.exp(wanted) @ COUNTS[3:], rtol=1e-7)


@standard_promotion()
def test_rows_with_too_few_trials_for_some_values():
    model = make_model("binomial", AtValues([0, 2, "trials"], inflation="hurdle"))
    trials, eta = np.meshgrid(np.arange(6.0), [-30.0, 0.3, 30.0])
    at = {"base": eta, "trials": trials, "zero:0": 0.2, "zero:2": -0.3, "zero:trials": 0.5}
    y = COUNTS[:6, None, None]

    def total(at):
        log_prob = model.log_prob(y, at)
        return jax.numpy.where(y <= trials, log_prob, 0).sum(), log_prob

    gradient, log_prob = jax.jit(jax.grad(total, has_aux=True))(at)
    masses = np.exp(log_prob)
    np.testing.assert_allclose(masses.sum(axis=0), 1, rtol=1e-8)
    assert all(np.isfinite(gradient[part]).all() for part in model.parts)
    np.testing.assert_allclose(jax.jit(model.cdf)(y, at), masses.cumsum(axis=0), atol=1e-8)
    np.testing.assert_allclose(masses[:2, 1, 1], special.softmax([0.2, 0.5]))
    # With two trials the fixed value 2 governs, and "trials" is idle.
    np.testing.assert_allclose(masses[:3, 1, 2], special.softmax([0.2, 0, -0.3]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AtValues([]), "must be a value"),
        (lambda: AtValues([0, 1.5]), "whole number"),
        (lambda: AtValues([0, "N"]), "'trials'"),
        (lambda: AtValues({"a": [1, 2], "b": 2}), "value 2 is listed twice"),
        (lambda: AtValues(range(40)), "32 predictors"),
        (lambda: AtValues([0, 1], inflation="tau"), "one value alone"),
        (lambda: Heaping(5, up_to=3), "up_to"),
        (lambda: Heaping(5, up_to=10**12), "At most 1000"),
        (lambda: make_model("poisson", AtValues([0, "trials"])), "family with trials"),
        (lambda: make_model("gamma", AtValues([0, 1])), "family of one count"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(zj.InputError, match=message):
        build()
