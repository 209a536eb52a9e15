"""Averages over new rows and grids, contrasts among levels, and the same for posteriors."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import zijax as zj
from tests.bayes import samples as bayes
from tests.inference.samples import chemists, frame, quietly
from tests.mixed.shared_fits import intercepts, small_groups
from zijax.inference import (
    average_prediction,
    marginal_effects,
    pairwise_contrasts,
    predict_interval,
    prediction_contrast,
    residuals,
)

EMMEANS = json.loads((Path(__file__).parents[1] / "data" / "emmeans.json").read_text())
TERMS = "art ~ fem * kids + mar + ment"


@cache
def families():
    return chemists().assign(kids=lambda d: pd.Categorical(d.kid5.clip(0, 2)))


@cache
def mixture():
    return zj.fit(f"{TERMS} | fem + ment", families(), inflation="mixture")


@cache
def exposed():
    return zj.fit("y ~ x + g", frame(), inflation="mixture", exposure="z", weights="w")


def assert_emmeans(table, name, estimate="emmean", **others):
    for ours, theirs in ({"estimate": estimate, "std_error": "SE"} | others).items():
        assert_allclose(table[ours], EMMEANS[name][theirs], rtol=1e-4, atol=1e-5)


def test_grids_match_emmeans():
    cells = average_prediction(mixture(), by=["fem", "kids"], grid="equal")
    assert cells.index.names == ["fem", "kids"]
    assert list(cells.index[2:4]) == [("Men", 2), ("Women", 0)]
    assert_emmeans(cells, "equal")
    assert_emmeans(average_prediction(mixture(), by="fem", grid="proportional"), "proportional")
    options = {"at": {"ment": [0, 10, 30]}, "by": "ment", "grid": "equal"}
    assert_emmeans(
        average_prediction(mixture(), "prob_zero", **options), "zeros", std_error="delta_SE"
    )
    trends = marginal_effects(mixture(), "ment", by="fem", grid="equal")
    assert_emmeans(trends, "trends", "ment.trend")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tukey", {"adjust": "tukey"}),
        ("holm", {}),
        ("control", {"reference": 1, "adjust": "bonferroni"}),
        ("ratios", {"ratio": True, "adjust": "tukey"}),
    ],
)
def test_contrasts_match_emmeans(name, options):
    table = pairwise_contrasts(mixture(), "kids", by="fem", grid="equal", **options)
    theirs = zip(EMMEANS[name]["contrast"], EMMEANS[name]["fem"], strict=True)
    table = table.loc[[(contrast.replace("kids", ""), fem) for contrast, fem in theirs]]
    limits = {"p_value": "p.value", "lower": "asymp.LCL", "upper": "asymp.UCL"}
    assert_emmeans(table, name, "ratio" if name == "ratios" else "estimate", **limits)


def test_a_grid_is_averaged_on_the_scale_of_the_response():
    fit = zj.fit(TERMS, families(), family="negbin", inflation="none")
    assert_emmeans(average_prediction(fit, by="fem", grid="equal"), "response_scale", "response")
    # By default emmeans averages a glmmTMB fit's log means.
    cells = average_prediction(fit, by=["fem", "kids", "mar"], grid="equal").estimate
    geometric = np.exp(np.log(cells).groupby("fem").mean())
    assert_allclose(geometric, EMMEANS["link_scale"]["response"], rtol=1e-4)


def test_the_fitted_rows_as_new_ones_change_nothing():
    fit, data = exposed(), pl.DataFrame(frame().to_dict("list"))
    for effect in (
        lambda **rows: average_prediction(fit, "positive_mean", by="g", at={"z": 1}, **rows),
        lambda **rows: prediction_contrast(fit, {"x": 1}, ratio=True, **rows),
        lambda **rows: marginal_effects(fit, **rows),
        lambda **rows: pairwise_contrasts(fit, {"g": ["a", "c"], "x": [0, 1]}, **rows),
    ):
        pd.testing.assert_frame_equal(effect(data=data), effect())


def test_new_rows_take_their_own_weights_and_exposure():
    fit = exposed()
    new = pd.DataFrame({"x": [0, 1, np.nan, 3, -1], "g": list("abcab"), "n": [1, 3, 1, 0, 2]})
    exposure, used = np.array([1, 2, 3, 4, 5.0]), [0, 1, 4]
    rows = {"data": new, "weights": "n", "exposure": exposure}
    with pytest.warns(zj.DataWarning, match="1 of the new rows, first row 2"):
        mean, slope = average_prediction(fit, **rows), marginal_effects(fit, "x", **rows)
    expected = np.average(fit.predict(new, exposure=exposure)[used], weights=new.n[used])
    assert_allclose(mean.estimate, expected)
    assert_allclose(slope.estimate, expected * fit.params["base", "x"])
    one = new.iloc[:1].assign(z=2)
    assert_allclose(average_prediction(fit, data=one), predict_interval(fit, one))


def test_several_columns_group_the_rows_by_the_cells_that_occur():
    data = families()
    table = average_prediction(mixture(), "positive_mean", by=["mar", "kids"])
    each = mixture().predict(which="positive_mean").groupby([data.mar, data.kids], observed=True)
    assert list(table.index) == list(each.mean().index)
    assert len(table) == 4
    assert_allclose(table.estimate, each.mean())


def test_a_grid_of_a_mixed_fit_needs_a_choice_of_effects():
    fit, x = intercepts(), small_groups().x.mean()
    with pytest.raises(zj.InputError, match="needs a level of 'site'"):
        average_prediction(fit, grid="equal")
    sites = average_prediction(fit, at={"site": [3, 5]}, by="site", grid="equal")
    assert_allclose(sites, predict_interval(fit, {"x": [x, x], "site": [3, 5]}))
    for groups in ("zero", "average"):
        ends = predict_interval(fit, {"x": [x, 1]}, groups=groups)
        assert_allclose(average_prediction(fit, grid="equal", groups=groups), ends[:1])
        ratio = pairwise_contrasts(fit, {"x": [x, 1]}, ratio=True, data={"x": [9]}, groups=groups)
        assert_allclose(ratio.estimate, ends.estimate[1] / ends.estimate[0])


def test_an_empty_cell_spoils_only_the_averages_that_hold_it():
    fit = quietly(zj.fit, "art ~ mar * kids", families(), inflation="mixture")
    with pytest.warns(zj.FitWarning, match="aliased"):
        table = average_prediction(fit, by="mar", grid="equal")
    assert table.estimate.isna().to_dict() == {"Married": False, "Single": True}
    found = average_prediction(fit, grid="proportional")
    assert_allclose(found, average_prediction(fit))


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        (lambda fit: average_prediction(fit, grid="cells"), "Unknown grid"),
        (lambda fit: average_prediction(fit, grid="equal", data=frame()), "its own rows"),
        (lambda fit: average_prediction(fit, grid="equal", by="y"), "does not use"),
        (lambda fit: average_prediction(fit, grid="equal", at={"x": []}), "one value or a list"),
        (lambda fit: average_prediction(fit, weights="w"), "pass those rows"),
        (lambda fit: average_prediction(fit, data=frame(), weights=-1), "is negative"),
        (lambda fit: average_prediction(fit, data=frame().iloc[:0]), "No new rows"),
        (lambda fit: average_prediction(fit, "quantile"), "has no average"),
        (lambda fit: prediction_contrast(fit, {"x": [0, 1, 2]}, grid="equal"), "one value"),
        (lambda fit: pairwise_contrasts(fit, "x"), "List the values"),
        (lambda fit: pairwise_contrasts(fit, "g", reference="d"), "not among the levels"),
        (lambda fit: pairwise_contrasts(fit, "g", reference="a", adjust="tukey"), "all pairs"),
        (lambda fit: pairwise_contrasts(fit, "g", at={"g": "a"}), "is compared"),
        (lambda fit: pairwise_contrasts(fit, {"x": range(200)}), "19,900 contrasts"),
    ],
)
def test_bad_requests_are_refused(call, problem):
    with pytest.raises(zj.InputError, match=problem):
        call(exposed())


def summarised(draws, alpha=0.05):
    limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), *limits])


def test_a_posterior_summarises_each_draws_average():
    post, x = bayes.mixture(), bayes.catches().x.to_numpy()

    def means(x):
        mean, extra = bayes.mixture_terms(post, x)
        return mean * (1 - extra)

    halves = np.column_stack([means(x[own]).mean(axis=1) for own in (x <= 0, x > 0)])
    assert_allclose(average_prediction(post, by=x > 0), summarised(halves))
    slope = means(x).mean(axis=1) * bayes.flat(post, "base")[:, 1]
    assert_allclose(marginal_effects(post), summarised(slope))
    ratio = means([1])[:, 0] / means([x.mean()])[:, 0]
    assert_allclose(
        prediction_contrast(post, {"x": 1}, ratio=True, grid="equal"), summarised(ratio)
    )
    pairs = pairwise_contrasts(post, {"x": [0, 1, 2]}, reference=0, data={"x": [5]})
    assert_allclose(pairs, summarised(means([1, 2]) - means([0]), 0.025))


def test_a_posteriors_residuals_are_those_of_its_predictive_distribution():
    post, data = bayes.mixture(), bayes.catches()
    (mean, extra), y = bayes.mixture_terms(post, data.x), data.y.to_numpy()
    first, second = (((1 - extra) * each).mean(axis=0) for each in (mean, mean + mean**2))
    assert residuals(post).index.equals(data.index)
    assert_allclose(residuals(post, "response"), y - first)
    assert_allclose(residuals(post), (y - first) / np.sqrt(second - first**2))
    below, up_to = (
        ((k >= 0) * extra + (1 - extra) * stats.poisson.cdf(k, mean)).mean(axis=0)
        for k in (y - 1, y)
    )
    shares = (special.ndtr(residuals(post, "quantile", seed=0)) - below) / (up_to - below)
    assert shares.between(0, 1).all()
    assert stats.kstest(shares, "uniform").pvalue > 0.01


@pytest.mark.exhaustive
def test_a_mixed_posterior_takes_each_choice_of_effects():
    data = small_groups(levels=40, size=10)
    post = quietly(bayes.fit, data, "y ~ x + (1 + x | site)", chains=2, draws=200, warmup=300)
    sd, slope_sd, cor = (
        bayes.flat(post, k)[:, None]
        for k in ("sd(base|site)", "sd(base|x|site)", "cor(base|Intercept,x|site)")
    )
    x = np.array([-1, 0.5])
    mean, extra = bayes.mixture_terms(post, x)
    zero = mean * (1 - extra)
    average = zero * np.exp((sd**2 + 2 * cor * sd * slope_sd * x + (slope_sd * x) ** 2) / 2)
    rate = bayes.flat(post, "base")[:, 1:] + cor * sd * slope_sd + slope_sd**2 * x
    rows = {"data": {"x": x}, "by": "x"}
    assert_allclose(average_prediction(post, groups="zero", **rows), summarised(zero))
    assert_allclose(average_prediction(post, groups="average", **rows), summarised(average), 1e-6)
    found = marginal_effects(post, groups="average", **rows)
    assert_allclose(found, summarised(average * rate), 1e-6)
    own = post.predict(by_draw=True)
    assert_allclose(average_prediction(post), summarised(own.mean(axis=1)))
    step = (post.predict(data.assign(x=data.x + 1e-7), by_draw=True) - own).mean(axis=1) / 1e-7
    assert_allclose(marginal_effects(post), summarised(step), 1e-5)
    assert stats.kstest(residuals(post, "quantile", seed=0), "norm").pvalue > 0.01
    assert_allclose(residuals(post, "response"), data.y - own.mean(axis=0), atol=1e-10)


@pytest.mark.exhaustive
def test_a_censored_fit_describes_the_response_before_censoring():
    data = frame().assign(flag=lambda d: np.where(d.y >= 4, "right", "none"))
    fit = zj.fit("np.minimum(y, 4) ~ x", data, inflation="none", censored="flag")
    mean = fit.predict()
    assert_allclose(fit.predict(which="quantile", q=0.99), stats.poisson.ppf(0.99, mean))
    slope = fit.params["base", "x"]
    assert_allclose(marginal_effects(fit).estimate, mean.mean() * slope)
    middle = fit.predict({"x": [data.x.mean()]})
    assert_allclose(marginal_effects(fit, grid="equal").estimate, middle * slope)


def test_a_grid_refuses_values_that_it_would_lose():
    fit = zj.fit("y ~ x + g", frame(), exposure="z")
    with pytest.raises(zj.InputError, match="'z' must be positive"):
        average_prediction(fit, grid="equal", at={"z": [0, 1]})
    with pytest.raises(zj.InputError, match="does not use a column 'z'"):
        average_prediction(fit, grid="equal", at={"z": 2}, exposure=1)
    with pytest.raises(zj.InputError, match="by= cannot name it"):
        pairwise_contrasts(fit, "g", grid="equal", by=["g"])
    rate = average_prediction(fit, grid="equal", exposure=1).estimate
    assert_allclose(rate, fit.predict({"x": frame().x.mean(), "g": list("abc"), "z": 1}).mean())
