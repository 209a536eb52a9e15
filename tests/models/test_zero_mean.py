"""A base mean of 0 gives the limit, and an exposure of 0 a certain zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import zijax as zj
from tests import cases
from tests.extension_cases import CASE_NAMED
from zijax.inflation import Composed, Custom, Tau
from zijax.models import AtValues, Threshold

KEY, COUNTS = jax.random.key(0), np.arange(4)


def at_zero_mean(function, first, case, **options):
    parts = {**case.truth, "base": -np.inf}
    return function(first, None, parts=parts, trials=case.trials, **case.options, **options)


def assert_law(log_prob, expected):
    """Impossible counts must be so exactly."""
    np.testing.assert_allclose(np.exp(log_prob), expected, rtol=1e-10)


@pytest.mark.parametrize("inflation", cases.TYPES)
def test_only_a_hurdle_or_truncation_keeps_a_count(inflation):
    zero = {"hurdle": special.expit(-0.4), "truncated": 0}.get(inflation, 1)
    log_prob = at_zero_mean(zj.logpmf, COUNTS, cases.case("poisson", inflation))
    assert_law(log_prob, [zero, 1 - zero, 0, 0])


@pytest.mark.parametrize(
    ("inflation", "gamma", "zero"),
    [
        (Tau(0, 0.999), 0.3, 1),
        (Tau(0, 1), 0.3, special.expit(0.3)),
        (Tau(0, 1.001), 0.3, 0),
        (Composed("hurdle", "multiplicative"), (0.3, 0.5), special.expit(0.8)),
        (Custom(lambda gamma, base: gamma + base.eta), 0.3, special.expit(0.3)),
    ],
)
def test_however_slowly_a_type_reaches_its_limit(inflation, gamma, zero):
    assert_law(zj.logpmf(COUNTS, -np.inf, gamma, inflation=inflation), [zero, 1 - zero, 0, 0])


def positive_limit(family):
    """At the counts 1, 2 and 3, for the dispersions in the table of cases."""
    k = COUNTS[1:]
    if family == "negbin1":
        return stats.logser.pmf(k, special.expit(0.1))
    if family == "genpoisson":  # Borel's.
        rate = -np.expm1(-0.3) * k
        return stats.poisson.pmf(k - 1, rate) / k
    if family == "betabinomial":
        law = stats.betabinom(12, 1e-13, np.exp(1.8)).pmf(np.arange(1, 13))
        return law[:3] / law.sum()
    return np.array([1, 0, 0])


@pytest.mark.parametrize("family", list(cases.FAMILIES)[1:])
def test_each_family_under_a_hurdle(family):
    zero = special.expit(-0.4)
    log_prob = at_zero_mean(zj.logpmf, COUNTS, cases.case(family, "hurdle"))
    assert_law(log_prob, [zero, *(1 - zero) * positive_limit(family)])


def test_a_certain_zero_with_finite_gradients_in_float32():
    @jax.jit
    def results(eta, gamma):
        names = ("mean", "variance", "rho")
        values = [zj.quantity(name, eta, gamma) for name in names]
        slopes = jax.grad(lambda *at: zj.logpmf(0, *at) + zj.quantity("mean", *at), (0, 1))
        return values, slopes(eta, gamma), zj.cdf(0, eta, gamma)

    values, slopes, cdf = jax.device_get(results(np.float32(-np.inf), np.float32(0.5)))
    np.testing.assert_allclose(values, [0, 0, np.exp(-0.5)], rtol=1e-5)
    assert (slopes, cdf) == ((0, 0), 1)
    assert zj.sample(KEY, np.full(3, -np.inf), np.full(3, -50.0)).tolist() == [0] * 3


def test_amounts_pile_up_at_their_least_value():
    zero, gamma = special.expit(-0.4), CASE_NAMED["gamma-hurdle"]
    assert_law(at_zero_mean(zj.logpmf, COUNTS, gamma), [zero, 0, 0, 0])
    assert_law(at_zero_mean(zj.logpmf, COUNTS, CASE_NAMED["tweedie"]), [1, 0, 0, 0])
    np.testing.assert_allclose(at_zero_mean(zj.cdf, COUNTS - 1, gamma), [0, zero, 1, 1])
    cragg = {"family": "lognormal", "inflation": Threshold(2, inflation="hurdle"), "dispersion": 0}
    assert zj.quantity("mean", -np.inf, -0.4, **cragg) == pytest.approx(2 * (1 - zero))


def test_a_mixture_keeps_its_extra_values():
    log_prob = zj.logpmf(COUNTS, -np.inf, 0.0, inflation=AtValues([0, 3], inflation="mixture"))
    assert_law(log_prob, [2 / 3, 0, 0, 1 / 3])


def test_a_head_gives_a_certain_zero_where_there_is_no_exposure():
    head = zj.nn.Head(2, key=KEY, family="geometric", inflation="hurdle")
    x, y, exposure = (
        np.array([[1, 2.0], [3, -1], [0, 1]]),
        np.array([0, 0, 2]),
        np.array([0, 2, 1.0]),
    )

    def loss(head, exposure, rows):
        return -head(x[rows], exposure=exposure[rows]).log_prob(y[rows]).sum()

    @jax.jit
    def results(head, exposure):
        slopes = [jax.grad(loss, (0, 1))(head, exposure, slice(first, 3)) for first in (0, 1)]
        out = head(x, exposure=exposure)
        values = [out.log_prob(y + 1), out.log_prob(y), out.cdf(y), out.quantity("mean")]
        return slopes, jnp.stack(values)[:, 0], out.sample(KEY, shape=(20, 3))

    (every, exposed), values, draws = jax.device_get(results(head, exposure))
    for ours, theirs in zip(jax.tree.leaves(every), jax.tree.leaves(exposed), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs)
    assert values.tolist() == [-np.inf, 0, 1, 0]
    assert draws.any(axis=0).tolist() == [False, True, True]
