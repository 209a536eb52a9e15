"""Thresholds, intervals and smooth inflation: closed forms, reductions and hard densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import zijax as zj
from zijax.models import Interval, Smooth, Threshold
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion

Y = np.array([0.05, 0.7, 1.0, 1.6, 4.0])


def test_a_threshold_puts_the_base_cdf_at_zero_and_the_type_moves_it():
    peer, y = stats.gamma(0.6, scale=2 / 0.6), np.array([0, 0.2, 0.5, 3])
    total = np.e * peer.cdf(0.5) + peer.sf(0.5)
    wanted = np.array([np.e * peer.cdf(0.5), 0, *peer.pdf(y[2:])]) / total
    options = {"family": "gamma", "inflation": Threshold(0.5), "dispersion": np.log(0.6)}
    np.testing.assert_allclose(np.exp(zj.logpmf(y, np.log(2), 1.0, **options)), wanted, rtol=1e-12)


def test_a_threshold_of_zero_is_the_hurdle():
    assert make_model("gamma", Threshold(0)) == make_model("gamma", "hurdle")


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 1), (0.5, np.inf), (30, 31)])
def test_an_interval_multiplies_the_density(low, high):
    # The last holds e⁻⁴⁵⁰ of the base, and about half of the result.
    omega, y = 454.0 if low == 30 else 1.3, np.append(Y, 30.01)
    inside = np.exp(omega) * (stats.norm.sf(low) - stats.norm.sf(high))
    total = inside + stats.norm.cdf(low) + stats.norm.sf(high)
    wanted = stats.norm.logpdf(y) + omega * ((y >= low) & (y <= high)) - np.log(total)
    options = {"family": "normal", "inflation": Interval(low, high), "dispersion": 0.0}
    np.testing.assert_allclose(zj.logpmf(y, 0.0, omega, **options), wanted, rtol=1e-11)
    mean = np.expm1(omega) * (stats.norm.pdf(low) - stats.norm.pdf(high)) / total
    assert zj.quantity("mean", 0.0, omega, **options) == pytest.approx(mean, rel=1e-10)


def test_a_constant_shape_is_an_interval():
    options = {"family": "lognormal", "dispersion": -0.2}
    smooth = zj.logpmf(Y, 0.4, 1.1, inflation=Smooth(0.5, 2, basis=jnp.ones_like), **options)
    step = zj.logpmf(Y, 0.4, 1.1, inflation=Interval(0.5, 2), **options)
    np.testing.assert_allclose(smooth, step, rtol=1e-12)


def test_smooth_quadrature_for_poles_narrow_peaks_and_far_tails():
    shape = np.array([0.02, 0.5, 3.0, 1e6, 60.0, 2.0, 2.0])
    mean = np.array([1.0, 3.0, 0.01, 0.7, 6.0, 1.0, 1.0])
    gamma = np.array([2.0, -4.0, 3.0, 5.0, 150.0, 10.0, 0.0])
    options = {"family": "gamma", "inflation": Smooth(0, 2), "dispersion": np.log(shape)}
    found = zj.logpmf(2.5, np.log(mean), gamma, **options)
    for row, (a, mu, omega) in enumerate(zip(shape, mean, gamma, strict=True)):
        peer = stats.gamma(a, scale=mu / a)
        u = np.linspace(-20, np.log(2), 400_001)
        y = np.exp(u)
        excess = (np.exp(omega * np.cos(np.pi * y / 4) ** 2) - np.exp(omega * (a < 5))) * y
        total = integrate.simpson(excess * peer.pdf(y), x=u) + np.exp(omega * (a < 5)) * peer.cdf(2)
        wanted = peer.logpdf(2.5) - np.log(total + peer.sf(2))
        assert found[row] == pytest.approx(wanted, rel=1e-13, abs=1e-8)


@standard_promotion()
def test_several_shapes_each_have_a_predictor():
    model = make_model("normal", Smooth(-1, 1, basis={"tilt": lambda y: y, "bend": jnp.square}))
    assert model.parts == ("base", "zero:tilt", "zero:bend", "dispersion")
    at = {"base": 0.0, "zero:tilt": 0.8, "zero:bend": 0.5, "dispersion": 0.0}
    # The bend cancels the normal's own, which leaves an exponential.
    total = 2 * stats.norm.sf(1) + stats.norm.pdf(0) * 2 * np.sinh(0.8) / 0.8
    found = jax.jit(model.log_prob)(np.array(0.0), jax.tree.map(np.array, at))
    assert found == pytest.approx(np.log(stats.norm.pdf(0) / total), rel=1e-12)


@pytest.mark.parametrize(
    ("family", "build", "message"),
    [
        ("gamma", lambda: Threshold(-1), "not negative"),
        ("gamma", lambda: Threshold("0.1"), "must be a number"),
        ("tweedie", lambda: Threshold(0.1), "own mass at zero"),
        ("gamma", lambda: Interval(2, 1), "start before it ends"),
        ("gamma", lambda: Interval(0, np.inf), "every value"),
        ("gamma", lambda: Interval(-2, -1), "no values"),
        ("gamma", lambda: Interval(1, 2, inflation="truncated"), "no ω"),
        ("normal", lambda: Smooth(0, np.inf), "finite interval"),
        ("normal", lambda: Smooth(0, 1, basis=3), "function of y"),
        ("normal", lambda: Smooth(0, 1, basis=lambda y: y > 0.3), "too rough"),
        ("normal", lambda: Smooth(-1, 1, basis=jnp.log), "not finite"),
    ],
)
def test_refusals(family, build, message):
    with pytest.raises(zj.InputError, match=message):
        make_model(family, build())


def test_a_response_under_the_threshold_is_refused():
    with pytest.raises(zj.InputError, match=r"'y'.*under the threshold of 0\.1"):
        zj.fit("y ~ 1", {"y": [0, 0.05, 2]}, family="gamma", inflation=Threshold(0.1))
