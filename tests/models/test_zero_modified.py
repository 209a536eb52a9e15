"""A family and a type together: the identities that autodiff must satisfy, and the tails."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import zijax as zj
from tests import cases
from tests.numerics.checks import assert_follows, stepwise
from zijax.families.base import slopes
from zijax.models.resolve import make_model

COUNTS = np.arange(150.0)
# test_counts.py covers each family, and a type sees no more of one than its zero mass.
CASES = [c for c in cases.CASES if c.family in ("poisson", "negbin", "geometric", "binomial")]
EACH = pytest.mark.parametrize("case", CASES, ids=cases.ids)


@functools.cache
def described(case):
    model, parts = case.model, case.model.parts

    def describe(at):
        log_prob, score = slopes(lambda at: model.log_prob(COUNTS, at), at, parts)
        base_log_prob, base_score = slopes(lambda at: model.family.log_prob(COUNTS, at), at, parts)
        return {
            **model.quantities(at),
            "pmf": jnp.exp(log_prob),
            "score": score,
            "base_pmf": jnp.exp(base_log_prob),
            "base_score": base_score,
            "d_omega": slopes(lambda at: model.inflation.omega(*model._arguments(at)), at, parts)[
                1
            ],
            "information": model.expected_information(at),
        }

    return jax.tree.map(np.asarray, stepwise(describe)(case.at()))


@EACH
def test_the_probabilities_sum_to_one_and_give_every_quantity(case):
    found = described(case)
    pmf, base = found["pmf"], found["base_pmf"]
    odds_ratio = pmf[0] / (1 - pmf[0]) * (1 - base[0]) / base[0]
    expected = {
        "mean": COUNTS @ pmf,
        "variance": COUNTS**2 @ pmf - (COUNTS @ pmf) ** 2,
        "base_mean": COUNTS @ base,
        "prob_zero": pmf[0],
        "base_prob_zero": base[0],
        "kappa": odds_ratio - 1,
        "rho": pmf[3] / base[3],
    }
    assert pmf.sum() == pytest.approx(1, abs=1e-13)
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected, rel=1e-11)
    assert np.exp(found["omega"]) == pytest.approx(odds_ratio, rel=1e-11)


@EACH
def test_the_score_and_information_satisfy_their_identities(case):
    found = described(case)
    pmf, rho, zero, base = found["pmf"], found["rho"], found["prob_zero"], found["base_score"]
    # ∂ω/∂θ is u·S₀ and ∂ω/∂γ is v, so one line covers both scores.
    at_zero, d_omega, possible = base[:, :1], found["d_omega"][:, None], pmf > 0
    score = ((COUNTS == 0) - zero) * d_omega + (rho - 1) * at_zero + base
    np.testing.assert_allclose(found["score"][:, possible], score[:, possible], atol=1e-11)

    variance = (base * found["base_pmf"]) @ base.T
    corner = rho * variance + rho * (1 - rho) * at_zero @ at_zero.T
    side = rho * zero * at_zero
    h = np.block([[corner, side], [side.T, zero * (1 - zero)]])
    g = np.hstack([np.eye(len(base)), d_omega])
    np.testing.assert_allclose(found["information"], g @ h @ g.T, atol=1e-11)
    np.testing.assert_allclose(found["information"], (score * pmf) @ score.T, atol=1e-11)


@pytest.mark.parametrize("case", [cases.CORE[2], cases.case("poisson", "truncated")], ids=cases.ids)
def test_draws_and_the_cdf_follow_the_probabilities(case):
    given = {"parts": case.truth, "trials": case.trials, **case.options}
    expected = np.exp(zj.logpmf(COUNTS, None, **given)).cumsum()
    np.testing.assert_allclose(zj.cdf(COUNTS, None, **given), expected, rtol=1e-12)
    assert_follows(zj.sample(jax.random.key(0), None, shape=20_000, **given), COUNTS, expected)


def test_only_proven_models_are_concave():
    concave = {case.id for case in cases.ALL_PAIRS if case.model.concave}
    types = ("none", "truncated", "multiplicative", "hurdle")
    assert concave == {f"{family}-{each}" for family in ("poisson", "binomial") for each in types}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_tails_of_a_hurdle(dtype):
    eta, gamma = np.array([-35, 0, 7], dtype), np.array([-40, 0.5, -40], dtype)
    model, at = make_model("poisson", "hurdle"), {"base": eta, "zero": gamma}
    found, cdf = jax.jit(lambda at: (model.quantities(at), model.cdf(dtype([1, 1, 800]), at)))(at)
    close = functools.partial(pytest.approx, rel=2e4 * float(np.finfo(dtype).eps), abs=0)
    rare = np.exp(-40)
    assert found["variance"][0] == close(np.exp(-35) / 2 + rare)
    assert found["mean"][1] == close(1 / (1 + np.exp(0.5)) / (1 - np.exp(-1)))
    assert cdf[0] == close(1)
    assert cdf[2] == close(rare + stats.poisson.cdf(800, np.exp(7)))


def test_omega_keeps_gamma_at_a_huge_mean():
    assert zj.quantity("omega", np.float32(25), np.float32(0.5)) == 0.5


def test_hard_values():
    assert zj.logpmf(0, np.log(800), -np.inf, inflation="mixture") == pytest.approx(-800)
    found = zj.logpmf([-1, 0.5, np.inf, np.nan], 0.0, 0.0)
    np.testing.assert_array_equal(found, [-np.inf, -np.inf, -np.inf, np.nan])
    eta, log_theta = np.float32(1.5), np.float32(np.log(1e8))
    found = zj.logpmf(np.arange(9), eta, family="negbin", inflation="none", dispersion=log_theta)
    np.testing.assert_allclose(found, stats.poisson.logpmf(np.arange(9), np.exp(1.5)), atol=1e-5)


def test_a_row_with_no_trials_is_zero_for_certain():
    model = make_model("binomial", "hurdle")

    def describe(at):
        value, gradient = jax.value_and_grad(model.log_prob, 1)(np.zeros(()), at)
        moments = model.mean(at), model.variance(at), model.expected_information(at)
        return value, gradient["base"], gradient["zero"], *moments, model.cdf(np.zeros(()), at) - 1

    found = jax.jit(describe)({"base": 0.3, "zero": -1.0, "trials": 0.0})
    assert all((each == 0).all() for each in found)


def test_a_density_takes_a_hurdle_and_keeps_negative_values():
    y, zero = np.array([-1.5, 0, 2]), 1 / (1 + np.exp(1))
    given = {"family": "normal", "inflation": "hurdle", "dispersion": 0.0}
    expected = np.where(y == 0, zero, (1 - zero) * stats.norm.pdf(y, 0.5))
    np.testing.assert_allclose(np.exp(zj.logpmf(y, 0.5, -1.0, **given)), expected, rtol=1e-12)
    expected = zero * (y >= 0) + (1 - zero) * stats.norm.cdf(y, 0.5)
    np.testing.assert_allclose(zj.cdf(y, 0.5, -1.0, **given), expected, rtol=1e-12)
    variance = (1 - zero) * (1 + zero * 0.25)
    assert zj.quantity("variance", 0.5, -1.0, **given) == pytest.approx(variance)


def test_a_mixture_of_a_density_has_a_finite_gradient_at_zero():
    def log_prob(*predictors):
        eta, gamma, dispersion = predictors
        return zj.logpmf(
            0.0, eta, gamma, family="gamma", inflation="mixture", dispersion=dispersion
        )

    assert jax.grad(log_prob, (0, 1, 2))(0.5, 0.0, 1.0) == (0, 0.5, 0)


def test_a_density_refuses_what_needs_a_mass_at_zero():
    with pytest.raises(zj.InputError, match="gamma family has none"):
        make_model("gamma", "multiplicative")
    rules = make_model("gamma", "none").support_rules(np.zeros(1), None)
    assert any(rule.broken[0] and "hurdle" in rule.problem for rule in rules)
    assert make_model("tweedie", "multiplicative").parts[:2] == ("base", "zero")
