"""The standard errors of a mixture that has run out of extra zeros."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zijax as zj
from tests.batches import quietly
from zijax.inflation import Composed

COUNTS = np.repeat([0.0, 1, 2, 3], [30, 45, 20, 5])  # A Poisson of this mean has 37 zeros.
FRAME = pd.DataFrame({"y": COUNTS})


def error_with_a_free_rate(rate_of=lambda eta, t: t):
    """From the curvature in the log mean and the rate of extra zeros, which may be negative."""

    def llf(eta, t):
        rate = rate_of(eta, t)
        mean, kept = mpmath.exp(eta), mpmath.exp(-rate)
        zeros = 30 * mpmath.log(1 - kept + kept * mpmath.exp(-mean))
        return zeros + 100 * eta - 70 * (mean + rate)

    orders = [[(2, 0), (1, 1)], [(1, 1), (0, 2)]]
    hessian = [[float(mpmath.diff(llf, (0, 0), order)) for order in row] for row in orders]
    return np.sqrt(np.linalg.inv(-np.array(hessian))[0, 0])


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(zj.FitWarning, match="wider than its own"):
        return zj.fit("y ~ 1", FRAME, inflation="mixture")


def test_the_error_allows_for_the_extra_zeros(fit):
    assert fit.status == zj.Status.BOUNDARY
    assert fit.params["base", "Intercept"] == pytest.approx(0, abs=1e-6)
    assert fit.bse["base", "Intercept"] == pytest.approx(error_with_a_free_rate(), rel=1e-3)
    assert fit.bse["base", "Intercept"] > 1.3 * 0.1  # The Poisson's is 0.1.


def test_every_route_gives_that_error(fit):
    mixture, ones = {"inflation": "mixture"}, np.ones(len(COUNTS))
    many = quietly(zj.fit_many, COUNTS[None], ones, **mixture)
    errors = [
        many.bse.iloc[0, 0],
        many.iloc[0].bse.iloc[0],
        zj.solve(COUNTS, ones, **mixture).bse["base"][0],
        quietly(zj.fit_stream, "y ~ 1", [FRAME[:40], FRAME[40:]], **mixture).bse.iloc[0],
        quietly(zj.fit_sharded, "y ~ 1", FRAME, **mixture).bse.iloc[0],
        quietly(zj.classical.fit_em, "y ~ 1", FRAME).bse.iloc[0],
        zj.inference.predict_interval(fit, which="base_mean").std_error.iloc[0],
    ]
    np.testing.assert_allclose(errors, fit.bse.iloc[0], rtol=1e-4)


def test_other_covariances_are_widened_alike(fit):
    plain = zj.fit("y ~ 1", FRAME, inflation="none")
    for kind in ("sandwich", "expected"):
        ours, theirs = (zj.inference.with_covariance(each, kind) for each in (fit, plain))
        assert ours.bse.iloc[0] / theirs.bse.iloc[0] == pytest.approx(fit.bse.iloc[0] / 0.1, 1e-4)


def test_the_mean_of_the_response_is_no_less_certain(fit):
    assert zj.inference.predict_interval(fit).std_error.iloc[0] == pytest.approx(0.1, rel=1e-4)
    assert zj.inference.average_prediction(fit).std_error.iloc[0] == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize(
    ("inflation", "rate_of"),
    [
        ("salter_townshend", lambda eta, t: mpmath.expm1(t) * mpmath.log1p(mpmath.exp(-eta))),
        (Composed("none", "mixture"), lambda eta, t: t),
    ],
    ids=["salter_townshend", "composed"],
)
def test_other_mixtures_are_widened_too(inflation, rate_of):
    other = quietly(zj.fit, "y ~ 1", FRAME, inflation=inflation)
    assert other.bse.iloc[0] == pytest.approx(error_with_a_free_rate(rate_of), rel=1e-3)


def test_a_level_of_zeros_widens_nothing():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(["a", "b"], [300, 30]), "x": rng.normal(size=330)})
    frame["y"] = rng.poisson(3, 330) * (rng.random(330) < 0.95) * (frame.g == "a")
    whole = quietly(zj.fit, "y ~ x | g", frame, inflation="mixture")
    reduced = zj.fit("y ~ x", frame[:300], inflation="mixture")
    assert whole.status == zj.Status.BOUNDARY
    np.testing.assert_allclose(whole.bse.iloc[:3], reduced.bse, rtol=1e-5)


def test_tests_keep_their_size_and_intervals_agree():
    counts = np.random.default_rng(0).negative_binomial(0.2, 2 / 3, (1000, 500))
    frame = pd.DataFrame({"x": np.arange(500) % 2})
    model = {"family": "negbin", "inflation": "mixture", "progress": False}
    table = quietly(zj.fit_many, "~ x | x", frame, responses=counts, **model).tidy(terms="base:x")
    assert (table.status == "boundary").mean() > 0.5
    assert table.p_value.notna().mean() > 0.9
    assert 0.02 <= (table.p_value < 0.05).mean() <= 0.075
    assert (table.p_value < 0.01).mean() <= 0.02
    assert not (table.q_value < 0.05).any()
    np.testing.assert_array_equal(table.p_value < 0.05, (table.lower > 0) | (table.upper < 0))
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(table.z.abs()))
