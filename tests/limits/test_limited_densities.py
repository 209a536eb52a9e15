"""The chance of a window, and the limited model that is built on it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from tests.cases import CASES, case
from tests.extension_cases import EXTENSION_CASES
from zijax.models.limited import FLAGS, LEFT, MAX, MIN, RIGHT, TRACE, Limited
from zijax.models.resolve import make_model
from zijax.models.windows import log_window
from zijax.numerics.promotion import standard_promotion
from zijax.running.rowwise import cdf, derivatives, log_prob

INF = np.inf
COUNTS = [(-INF, 0), (-INF, 3), (1, 2), (2, 2), (4, INF), (0, INF), (1, INF), (9, INF), (3, 8)]
AMOUNTS = [(-INF, 0.7), (0, 1.1), (1e-300, 0.9), (0.6, 0.95), (0.8, INF), (0, INF), (6, INF)]
MAIN = ("poisson-mixture", "poisson-truncated", "negbin-hurdle", "binomial-additive")
MAIN += ("gamma-hurdle", "tobit", "tweedie", "poisson-at-0-and-3", "beta-ends")


def _table():
    models = {each.id: (each.model, each.at()) for each in (*CASES, case("negbin", "hurdle"))}
    models |= {each.name: (each.model, each.predictors()) for each in EXTENSION_CASES}
    return [
        pytest.param(*each, id=name, marks=[] if name in MAIN else [pytest.mark.exhaustive])
        for name, each in models.items()
        if not each[0].event_shape and "pseudo" not in name
    ]


@eqx.filter_jit
@standard_promotion()
def _window(model, ends, at):
    return log_window(model, ends[:, 0], ends[:, 1], at, jnp.ones(len(ends), bool))


def _spread(at, count):
    return {name: np.full(count, value) for name, value in at.items()}


@pytest.mark.parametrize(("model", "at"), _table())
def test_a_window_has_the_chance_of_the_responses_in_it(model, at):
    def density(y):
        return np.exp(log_prob(model, np.asarray(y, float), _spread(at, len(y))))

    if model.discrete:
        counts = np.arange(1000.0)
        chances = density(counts)
        ends, wanted = COUNTS, [chances[(counts >= a) & (counts <= b)].sum() for a, b in COUNTS]
    else:
        # The cdf is checked against the density's integral with the other laws.
        ends = AMOUNTS
        points = np.array([(np.nextafter(a, -INF) if a else -1e-300, b) for a, b in ends])
        wanted = np.diff(cdf(model, points.ravel(), _spread(at, points.size)).reshape(-1, 2))[:, 0]
    found = np.exp(_window(model, np.array(ends, float), at))
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-14)


def _poisson_tail(count, eta, _):
    return mpmath.gammainc(count, 0, mpmath.exp(eta), regularized=True)


def _negbin_tail(count, eta, log_theta):
    mean, theta = mpmath.exp(eta), mpmath.exp(log_theta)
    return mpmath.betainc(count, theta, 0, mean / (mean + theta), regularized=True)


def _gamma_tail(y, eta, log_shape):
    shape = mpmath.exp(log_shape)
    return mpmath.gammainc(shape, y * shape / mpmath.exp(eta), mpmath.inf, regularized=True)


@pytest.mark.parametrize(
    ("family", "tail", "points"),
    [
        ("poisson", _poisson_tail, [(5, 1, 0), (500, 3, 0), (2, -30, 0), (3000, 8, 0)]),
        ("negbin", _negbin_tail, [(5, 1, 0.5), (400, 0, 2), (3, -8, -9), (60, 6, -1)]),
        ("gamma", _gamma_tail, [(2.5, 0.3, 0.7), (900, 0, 1), (1e-4, 1, -1)]),
    ],
)
def test_far_tails_keep_their_digits_to_the_second_derivative(family, tail, points):
    model = Limited(make_model(family, "none"), (FLAGS,))
    y, *values = np.array(points, float).T
    at = dict(zip(model.parts, values, strict=False)) | {FLAGS: np.ones(len(y))}
    value, (_, first, second) = log_prob(model, y, at), derivatives(model, y, at)
    with mpmath.workdps(50):
        for row, (limit, *point) in enumerate(points):

            def exact(*parts, limit=limit, point=point):
                orders = [parts.count(part) for part in ("base", "dispersion")]
                return float(mpmath.diff(lambda *x: mpmath.log(tail(limit, *x)), point, orders))

            assert value[row] == pytest.approx(exact(), rel=1e-9, abs=1e-11)
            for part, slope in first.items():
                assert slope[row] == pytest.approx(exact(part), rel=1e-8, abs=1e-9)
            for pair, curvature in second.items():
                assert curvature[row] == pytest.approx(exact(*pair), rel=1e-6, abs=1e-7)


def test_a_long_tail_beyond_a_large_limit_has_its_chance():
    # Summed term by term, none of these would end within 100,000 terms.
    y, mean = np.array([(20_000, 1500), (90_000, 6000), (40_000, 1100), (30_000, 1100)], float).T
    at = {"base": np.log(mean), "dispersion": np.array(np.log(0.5))}
    found = _window(make_model("negbin", "none"), np.c_[y, np.full(4, INF)], at)
    np.testing.assert_allclose(found, stats.nbinom.logsf(y - 1, 0.5, 0.5 / (0.5 + mean)), rtol=1e-8)


def test_the_tweedies_far_tails_are_the_integrals_of_its_density():
    model = make_model("tweedie", "none")
    at = {"base": np.array(0.5), "dispersion": np.array(-0.2), "power": np.array(0.3)}
    ends = np.array([(1e-300, 1e-6), (80, INF), (300, INF), (40, 41)])

    def integral(low, high):
        x = np.linspace(np.log(max(low, 1e-30)), np.log(min(high, low + 60)), 1025)
        logs = log_prob(model, np.exp(x), _spread(at, len(x))) + x
        return logs.max() + np.log(integrate.romb(np.exp(logs - logs.max()), x[1] - x[0]))

    np.testing.assert_allclose(_window(model, ends, at), [integral(*k) for k in ends], rtol=1e-8)


@eqx.filter_jit
@standard_promotion()
def _draws(model, at):
    return model.sample(jax.random.key(0), at)


def test_limited_counts_have_the_law_that_the_limits_leave():
    limits = {TRACE: 2.0, RIGHT: 6.0, MIN: 0.0, MAX: 7.0}
    model, at = Limited(make_model("poisson", "mixture"), tuple(limits)), {"base": 1.4, "zero": -1}
    counts, extra = np.arange(8.0), 1 / (1 + np.e)
    chances = extra * (counts == 0) + (1 - extra) * stats.poisson.pmf(counts, np.exp(1.4))
    recorded = np.where(counts > 0, counts.clip(2, 6), 0).astype(int)
    wanted = np.bincount(recorded, chances / chances.sum(), 8)
    at = {name: float(value) for name, value in (at | limits).items()}
    np.testing.assert_allclose(np.exp(log_prob(model, counts, _spread(at, 8))), wanted[recorded])
    np.testing.assert_allclose(cdf(model, counts, _spread(at, 8)), wanted.cumsum())
    seen = np.bincount(np.asarray(_draws(model, _spread(at, 20_000)), int), minlength=8)
    assert not seen[wanted == 0].any()
    assert stats.chisquare(seen[wanted > 0], 20_000 * wanted[wanted > 0]).pvalue > 0.001


def test_truncated_amounts_are_drawn_from_far_in_a_tail_and_from_a_mass():
    model = Limited(make_model("normal", "hurdle"), (LEFT, MIN, MAX))
    at = _spread({"base": 0.0, "zero": 0.0, "dispersion": 0.0}, 4000)
    at |= {
        LEFT: np.repeat([-INF, -0.5], 2000),
        MIN: np.repeat([40.0, -1], 2000),
        MAX: np.repeat([INF, 1.0], 2000),
    }
    far, near = np.split(np.asarray(_draws(model, at)), 2)
    assert stats.kstest(far, stats.truncnorm(40, INF).cdf).pvalue > 0.001
    shares = np.array([stats.norm.cdf(-0.5) - stats.norm.cdf(-1), 1, 0])
    total = 1 + stats.norm.cdf(1) - stats.norm.cdf(-1)
    shares[2] = total - shares.sum()
    seen = [(near == -0.5).sum(), (near == 0).sum(), ((near > -0.5) & (near != 0)).sum()]
    assert near.max() <= 1
    assert stats.chisquare(seen, 2000 * shares / total).pvalue > 0.001
