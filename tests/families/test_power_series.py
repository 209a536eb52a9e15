"""Families that a user defines, and the range of the summed ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import zijax as zj
from tests.numerics.checks import assert_follows
from zijax.families import COMPoisson, Family, PowerSeries
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion

Y = np.arange(40.0)[:, None]


@standard_promotion()
def test_a_weight_function_gives_the_negative_binomial_in_many_rows_of_unlike_means():
    family = PowerSeries(lambda y: gammaln(y + 2.5) - gammaln(y + 1))
    eta = np.random.default_rng(0).uniform(-8, 5, (3, 100))
    found = jax.jit(family.log_prob)(Y[..., None], {"base": eta})
    expected = stats.nbinom.logpmf(Y[..., None], 2.5, 2.5 / (2.5 + np.exp(eta)))
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


@standard_promotion()
def test_natural_parameters_give_cumulants_as_derivatives_of_any_order():
    # θy + ζ(−log y!) at ζ = 1 is the Poisson, whose cumulants all equal its mean.
    family = PowerSeries(jnp.zeros_like, statistic=lambda y: -gammaln(y + 1), natural=True)
    assert make_model(family, "multiplicative").concave

    def derivative(function):
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    def l0(theta):
        return family.zero_mass({"base": theta, "dispersion": np.ones(())}).l0

    theta = np.array([-1.0, 2.0])
    fourth = jax.jit(derivative(derivative(derivative(derivative(l0)))))(theta)
    np.testing.assert_allclose(fourth, -np.exp(theta), rtol=1e-8)


@standard_promotion()
def test_weights_may_end_skip_counts_or_leave_out_zero():
    def log_weight(y):
        return jnp.where((y % 3 == 1) & (y < 20), 0.0, -jnp.inf)

    pmf = np.exp(jax.jit(PowerSeries(log_weight).log_prob)(Y, {"base": np.log([1.5, 10, 18])}))
    np.testing.assert_allclose(pmf.sum(axis=0), 1, rtol=1e-12)
    np.testing.assert_allclose(Y[:, 0] @ pmf, [1.5, 10, 18], rtol=1e-12)
    assert np.flatnonzero(pmf[:, 1]).tolist() == [1, 4, 7, 10, 13, 16, 19]


@standard_promotion()
def test_beyond_its_range_a_series_is_nan_and_says_why():
    family = COMPoisson(max_count=400)
    at = {"base": np.log([200, 200, 390, 1e9]), "dispersion": np.array([0.0, 4, 0, 0])}
    found = jax.jit(family.log_prob)(np.array(190.0), at)
    np.testing.assert_allclose(found, [stats.poisson.logpmf(190, 200), *[np.nan] * 3], rtol=1e-11)
    assert "up to 400" in make_model(family, "hurdle").range_note


def test_the_generalised_poisson_is_nan_below_a_quarter_of_the_poisson_variance():
    dispersion = np.log([0.26, 0.24])
    found = zj.logpmf(
        [[3], [30]], 1.0, family="genpoisson", inflation="none", dispersion=dispersion
    )
    assert np.isfinite(found[0, 0])
    assert found[1, 0] == -np.inf
    assert np.isnan(found[:, 1]).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PowerSeries(3), "functions of the count"),
        (lambda: COMPoisson(max_count=2.5), "max_count"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(zj.InputError, match=message):
        build()


class Minimal(Family):
    """The Poisson, from the three methods that a count family must have."""

    def log_kernel(self, y, at):
        return y * at["base"] - jnp.exp(at["base"]) - gammaln(y + 1)

    def mean(self, at):
        return jnp.exp(at["base"])

    def variance(self, at):
        return self.mean(at)


@standard_promotion()
def test_three_methods_are_enough_for_a_family():
    at = {"base": np.array([-35, -1, 3.0]), "zero": np.array(0.3)}

    @jax.jit
    def describe(model):
        slope = jax.grad(lambda at: model.cdf(np.array(2.0), at).sum())(at)
        return model.quantities(at), model.cdf(Y, at), slope, model.expected_information(at)

    model = make_model(Minimal(), "hurdle")
    found, expected = describe(model), describe(make_model("poisson", "hurdle"))
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-13)
    draws = zj.sample(jax.random.key(0), 3.0, 0.3, shape=5000, family=Minimal(), inflation="hurdle")
    assert_follows(draws, Y[:, 0], np.asarray(expected[1])[:, 2])


def test_a_sum_that_is_out_of_reach_is_nan():
    def describe(at):
        return Minimal().information(at), Minimal().cdf(np.array(1e6), at)

    assert all(np.isnan(each).all() for each in jax.jit(describe)({"base": np.array(14.0)}))
