"""The learned type: its density, what it recovers, and when it says that it cannot."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, special, stats

import zijax as zj
from tests.saving.round_trips import reloaded
from tests.smooths.test_smooth_models import assert_best_smoothness
from zijax.inference import type_curve

# A hurdle is on the edge of the monotone types, so its estimate is as often outside them.
pytestmark = pytest.mark.filterwarnings("ignore:The fitted type is not monotone:zijax.FitWarning")

ROWS = 8000
LEARNED = zj.inflation.Learned(knots=3, span=(-5, 3))  # Fewer knots compile sooner.
SHAPES = {
    "hurdle": lambda t: -0.5 - t,
    "mixture": lambda t: special.logit(0.25 + 0.75 * special.expit(t)) - t,
    "wave": lambda t: 0.5 + np.sin(0.8 * (t + 1)),
}


def base_odds(eta):
    return -np.log(np.expm1(np.exp(eta)))


def sample(shape, slope=1.0):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 1.6, ROWS)
    mean, t = np.exp(slope * x), base_odds(slope * x)
    positive = stats.poisson.ppf(rng.uniform(np.exp(-mean), 1), mean)
    return pd.DataFrame({"x": x, "y": positive * (rng.logistic(size=ROWS) > t + SHAPES[shape](t))})


@functools.cache
def learned(shape):
    return zj.fit("y ~ x", sample(shape), inflation=LEARNED)


def spline(t, curvatures):
    """By integrating the second derivative twice."""
    grid = np.linspace(-12, 12, 24_001)
    second = np.interp(grid, [-5, -3, -1, 1, 3], [0, *curvatures, 0])
    first = integrate.cumulative_trapezoid(second, grid, initial=0)
    values = integrate.cumulative_trapezoid(first, grid, initial=0)
    return interpolate.CubicSpline(grid[::100], values[::100])(t)


def test_the_fit_maximises_the_restricted_likelihood_of_its_definition():
    data = sample("wave")
    x, y = data.x.to_numpy(), data.y.to_numpy()

    def llf(parameters):
        intercept, slope, gamma, tau1, tau2, *curvatures = parameters
        eta = intercept + slope * x
        t, log_zero = base_odds(eta), -np.exp(eta)
        odds = t + gamma + tau1 * log_zero + tau2 * (log_zero - t) + spline(t, curvatures)
        positive = y * eta - special.gammaln(y + 1) + t + special.log_expit(-odds)
        return np.where(y == 0, special.log_expit(odds), positive).sum()

    fit = learned("wave")
    assert_allclose(fit.llf, llf(fit.params.to_numpy()), atol=1e-3)
    assert_best_smoothness(fit, llf, [LEARNED.parts[3:]])


@pytest.mark.parametrize("shape", SHAPES)
def test_it_recovers_a_shape_and_the_base(shape):
    fit = learned(shape)
    band = type_curve(fit)
    gaps = (band.estimate - SHAPES[shape](band.index.to_numpy())) / band.std_error
    assert np.sqrt(np.mean(gaps**2)) < 2
    assert band.std_error.median() < 0.15
    assert np.abs((fit.params["base"] - [0, 1]) / fit.bse["base"]).max() < 3


def test_it_leaves_the_plane_only_on_evidence():
    gains = {k: zj.fit("y ~ x", sample(k), inflation="tau").aic - learned(k).aic for k in SHAPES}
    assert abs(gains["hurdle"]) < 2
    assert gains["wave"] > 10


@pytest.mark.parametrize(
    ("formula", "slope", "cause"),
    [("y ~ I(x > 0)", 1.0, "π₀ takes only 2 values"), ("y ~ x", 0.03, "standard error|equally")],
)
def test_it_says_when_the_data_cannot_identify_it(formula, slope, cause):
    with pytest.warns(zj.FitWarning) as caught:
        zj.fit(formula, sample("mixture", slope), inflation=LEARNED)
    assert re.search(f"cannot identify the learned type: .*({cause})", str([*map(str, caught)]))


def test_its_plot_has_the_curve_the_named_types_and_the_observed_zeros():
    fit = learned("mixture")
    ax, band = zj.plots.learned_type(fit, ax=Figure().subplots()), type_curve(fit)
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert_allclose(lines["learned, 95% band"], band[["base_prob_zero", "prob_zero"]])
    for name, is_inside in {"mixture": True, "hurdle": False}.items():
        omega = special.logit(lines[name][:, 1]) - band.index
        assert (np.mean((band.lower < omega) & (omega < band.upper)) > 0.8) == is_inside
    assert "observed" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_it_is_the_same_from_a_file_and_in_a_batch():
    fit = learned("wave")
    pd.testing.assert_frame_equal(type_curve(reloaded(fit, rows=True)), type_curve(fit))
    data = sample("wave").assign(other=sample("hurdle").y)
    many = zj.fit_many("y + other ~ x", data, inflation=LEARNED, progress=False)
    assert_allclose(many.params, [fit.params, learned("hurdle").params], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zj.inflation.Learned(knots=0), "from 1 to 12"),
        (lambda: zj.inflation.Learned(span=(2, -2)), "range of logit"),
        (lambda: type_curve(zj.fit("y ~ x", sample("wave"), inflation="tau")), "learned"),
        (lambda: zj.inference.type_tests(learned("wave"), method="wald"), "learned|spline"),
        (lambda: zj.inference.tau_region(learned("wave"), method="wald"), "learned|spline"),
        (lambda: zj.fit_sharded("y ~ x", sample("wave"), inflation="learned"), "smoothness"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(zj.InputError, match=message):
        call()
