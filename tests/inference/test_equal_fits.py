"""Two fits with the same likelihood must give the same answers, or none."""

import warnings
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import zijax as zj
from tests.fitting.samples import frame
from zijax import inference, plots, studies
from zijax.models import Independent

DATA = frame().assign(y=lambda d: d.y * (d.g != "c"))
ZEROS = DATA.g == "c"


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=zj.FitWarning):
        return zj.fit(*arguments, **options)


def once(function, *arguments, match="status: .*NaN", **options):
    with pytest.warns(zj.FitWarning, match=match) as caught:
        result = function(*arguments, **options)
    assert [each.filename for each in caught] == [__file__]
    return result


def axes():
    return Figure().subplots()


def equal_fits(formula, inflation, starts):
    fits = [quiet_fit(formula, DATA, inflation=inflation, start=s, starts=1) for s in starts]
    assert_allclose([fit.llf for fit in fits], fits[0].llf, rtol=0, atol=1e-6)
    return fits


@cache
def hurdles():
    return equal_fits("y ~ g + x", "hurdle", [{"base": [1, 0, s, 0.4]} for s in (0, 2, -30)])


@cache
def mixtures():
    ends = [(0, 30), (2, 30), (-30, 0), (-30, -3), (-30, 30)]
    starts = [{"base": [1, 0, base, 0.4], "zero": [-0.5, 0, zero]} for base, zero in ends]
    return equal_fits("y ~ g + x | g", "mixture", [None, *starts])


def test_it_does_not_matter_which_part_of_a_mixture_ran_away():
    for fit in mixtures():
        for which in ("rho", "base_mean"):
            assert once(fit.predict, which=which).isna().equals(ZEROS)
            assert once(fit.predict, DATA, which).isna().equals(ZEROS)
        assert once(inference.zero_weights, fit).isna().equals(ZEROS)
        for expected in (False, True):
            assert np.isnan(once(inference.effective_sample_size, fit, expected=expected))
        assert_allclose(fit.predict(DATA)[ZEROS], 0, atol=1e-6)


def test_a_part_cannot_take_over_a_level_that_it_has_no_term_for():
    data = DATA.assign(y=np.random.default_rng(0).binomial(4, 0.6, len(DATA)) * ~ZEROS)
    fit = quiet_fit("y ~ g | 1", data, inflation="mixture")
    assert_allclose(fit.predict(which="base_mean"), data.groupby("g").y.transform("mean"), 0, 1e-5)


def test_an_average_over_undetermined_rows_is_nan():
    positive = zj.fit("y ~ g + x", DATA[DATA.y > 0], inflation="truncated")
    share = np.mean(DATA.y > 0)
    means = share * positive.predict(DATA[~ZEROS]).groupby(DATA.g).mean()
    a, b = (share * positive.predict(DATA.assign(g=g)).mean() for g in "ab")
    for fit in hurdles():
        assert once(inference.average_prediction, fit).isna().all(axis=None)
        by_level = once(inference.average_prediction, fit, by="g")
        assert_allclose(by_level.estimate, [*means, np.nan], rtol=1e-5)
        assert_allclose(
            once(inference.marginal_effects, fit).estimate, [b - a, np.nan, np.nan], 1e-4
        )
        for ratio, wanted in ((False, b - a), (True, b / a)):
            known = inference.prediction_contrast(fit, {"g": "b"}, {"g": "a"}, ratio=ratio)
            assert_allclose(known.estimate, wanted, rtol=1e-4)
            unknown = once(inference.prediction_contrast, fit, {"g": "b"}, ratio=ratio)
            assert unknown.isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:.*standard errors and intervals are NaN")
def test_an_average_over_rows_at_a_limit_keeps_its_estimate():
    rest = zj.fit("y ~ g + x | g", DATA[~ZEROS], inflation="mixture")
    slope = inference.marginal_effects(rest, "x").estimate * np.mean(~ZEROS)
    for fit in mixtures():
        mean = inference.average_prediction(fit).estimate
        assert_allclose(mean, rest.predict().sum() / len(DATA), rtol=1e-5)
        assert_allclose(inference.marginal_effects(fit, "x").estimate, slope, rtol=1e-5)


def test_a_rootogram_leaves_out_undetermined_rows():
    for fit in hurdles():
        ax = once(plots.rootogram, fit, max_count=5, ax=axes(), match="rows are left out")
        wanted = fit.predict(DATA[~ZEROS], "prob", counts=range(6)).sum()
        assert_allclose(np.square(ax.lines[0].get_ydata()), wanted, rtol=1e-6)
        assert_allclose(sum(bar.get_height() ** 2 for bar in ax.patches), np.sum(~ZEROS))


@pytest.mark.parametrize("by", [None, "g"])
def test_undetermined_rows_take_no_place_in_the_bins_of_zeros(by):
    rest = zj.fit("y ~ g + x | g", DATA[~ZEROS], inflation="mixture")
    wanted = plots.zero_probability(rest, by=by, ax=axes())
    for fit in mixtures():
        ax = once(plots.zero_probability, fit, by=by, ax=axes(), match="rows are left out")
        for ours, theirs in zip(ax.lines, wanted.lines, strict=True):
            assert_allclose(ours.get_xydata(), theirs.get_xydata(), rtol=1e-4)


def test_nothing_is_drawn_from_an_undetermined_distribution():
    fit, larger = hurdles()[0], quiet_fit("y ~ g + x + z", DATA, inflation="hurdle")
    for use in (
        lambda: studies.bootstrap(fit),
        lambda: inference.lr_test(larger, fit, replicates=19),
        lambda: inference.with_covariance(fit, "expected"),
    ):
        with pytest.raises(zj.InputError, match=f"In {ZEROS.sum()} of .*arbitrary.*drop or merge"):
            use()
    with pytest.raises(zj.InputError, match="Only a converged fit"):
        studies.correct_bias(fit, method="bootstrap")


def test_a_limit_can_be_drawn_from():
    small, large = (quiet_fit(f"y ~ {x} | g", DATA, inflation="hurdle") for x in ("1", "x"))
    assert inference.lr_test(large, small, replicates=19, seed=0).pvalue == 1 / 20
    plots.rootogram(large, ax=axes())
    errors = studies.bootstrap(large, replicates=64, seed=0, progress=False).bse
    assert_allclose(errors["base"], large.bse["base"], rtol=0.3)


@pytest.mark.parametrize("fits", [hurdles, mixtures])
def test_what_rests_on_the_likelihood_alone_is_the_same_in_equal_fits(fits):
    other = quiet_fit("y ~ z", DATA, inflation="hurdle")

    def answers(fit):
        influence = inference.influence(fit)
        return np.hstack(
            [
                inference.residuals(fit, "quantile", seed=0),
                influence.leverage,
                influence.cooks_distance,
                inference.with_covariance(fit).bse,
                inference.vuong_test(fit, other).statistic,
                inference.zero_test(fit).statistic,
            ]
        )

    first, *others = map(answers, fits())
    for each in others:
        assert_allclose(each, first, rtol=1e-4, atol=1e-5)


def test_a_slope_can_be_undetermined_where_every_value_is_known():
    fit = quiet_fit("y ~ x", frame().assign(x=lambda d: 1.0 + (d.x > 0)), inflation="tau")
    assert_allclose(inference.average_prediction(fit).estimate, frame().y.mean(), rtol=1e-5)
    assert once(inference.marginal_effects, fit).estimate.isna().all()


def test_a_score_test_takes_no_information_from_undetermined_rows():
    # A level of ones makes the status a boundary, which a score test accepts.
    data = DATA.assign(y=np.where(DATA.g == "b", DATA.y > 0, DATA.y))
    starts = [{"base": [1, 0, s, 0.4]} for s in (0, 2)]
    fits = [quiet_fit("y ~ g + x", data, inflation="hurdle", start=s, starts=1) for s in starts]
    assert_allclose(*(inference.score_test(fit, "base:x").statistic for fit in fits), rtol=1e-6)


def test_the_margins_of_a_row_of_zeros_can_be_undetermined():
    data = DATA.assign(v=np.random.default_rng(0).poisson(1, len(DATA)) * (DATA.y > 0))
    family = Independent(["poisson", "poisson"])
    fit = quiet_fit("y + v ~ g", data, family=family, inflation="hurdle")
    assert once(inference.residuals, fit, "quantile").y.isna().equals(ZEROS)
    ax = once(plots.qq, fit, response="y", ax=axes(), match="left out")
    assert len(ax.lines[0].get_ydata()) == np.sum(~ZEROS)
