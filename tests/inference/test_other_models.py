"""Continuous, binomial, several-valued and multivariate models work, or are refused clearly."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import zijax as zj
from tests.inference.samples import draw
from zijax import inference
from zijax.inference.delta import link_for
from zijax.inference.nesting import _shared_parts
from zijax.models import AtValues, Heaping, Independent
from zijax.models.resolve import make_model

ROWS = 1000
MODELS = {
    "gamma": ("amount ~ x", {"family": "gamma", "inflation": "hurdle"}),
    "values": ("heaped ~ x", {"inflation": AtValues([0, 3])}),
    "pair": ("a + b ~ x", {"family": Independent(["poisson", "poisson"])}),
}


@cache
def data():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, ROWS)
    counts = np.arange(40)
    chances = stats.poisson.pmf(counts, np.exp(1 + x[:, None]))
    chances *= 1 + 3 * (counts == 0) + (counts == 3)
    columns = {
        "amount": rng.gamma(2, np.exp(x) / 2) * (rng.random(ROWS) < 0.7),
        "heaped": rng.multinomial(1, chances / chances.sum(axis=1, keepdims=True)).argmax(axis=1),
        "a": draw(rng, 0.5 + x, 1.0),
        "b": draw(rng, 0.5 - x, 0.5),
    }
    return pd.DataFrame({"x": x, **columns})


@cache
def fit_of(name):
    formula, options = MODELS[name]
    return zj.fit(formula, data(), **options)


@pytest.mark.parametrize("name", MODELS)
def test_a_true_model_passes_its_own_checks(name):
    fit = fit_of(name)
    assert_allclose(inference.with_covariance(fit).bse, fit.bse, rtol=0.15)
    assert inference.influence(fit).leverage.sum() == pytest.approx(fit.n_params)
    for _, column in pd.DataFrame(inference.residuals(fit, "quantile", seed=0)).items():
        assert stats.kstest(column, "norm").pvalue > 0.01
    null = f"{':'.join(fit.params.index[1])} = {fit.params.iloc[1] - fit.bse.iloc[1]}"
    assert inference.lr_test(fit, null).statistic == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", MODELS)
def test_effects_and_intervals_follow_the_predictions(name):
    fit = fit_of(name)
    above, below = (fit.predict(data().assign(x=data().x + h)).mean() for h in (1e-4, -1e-4))
    assert_allclose(inference.marginal_effects(fit).estimate, (above - below) / 2e-4, rtol=1e-5)
    one_row = inference.predict_interval(fit, {"x": [0.3]}).to_numpy().reshape(4, -1)
    assert_allclose(inference.average_prediction(fit, at={"x": 0.3}).T, one_row)


@pytest.mark.parametrize("name", MODELS)
def test_what_needs_one_inflated_zero_is_refused(name):
    with pytest.raises(zj.InputError, match="moves zero alone"):
        inference.zero_test(fit_of(name))
    if name != "gamma":
        with pytest.raises(zj.InputError, match="moves zero alone"):
            inference.zero_weights(fit_of(name))


def test_one_inflated_value_is_nested_in_two():
    smaller = zj.fit("heaped ~ x", data())
    test = inference.lr_test(fit_of("values"), smaller)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (fit_of("values").llf - smaller.llf)))


def test_a_density_is_not_compared_with_a_probability():
    fits = [
        zj.fit("a ~ x", data(), family=each, inflation="hurdle") for each in ("gamma", "poisson")
    ]
    with pytest.raises(zj.InputError, match="not comparable"):
        inference.compare(fits)


def test_intervals_stay_within_the_number_of_trials():
    rows = {"y": [3, 3, 2, 3, 3, 3], "n": [3] * 6}
    fit = zj.fit("y ~ 1", rows, family="binomial", inflation="none", trials="n")
    wanted = 3 * special.expit(fit.conf_int().to_numpy())
    assert_allclose(inference.predict_interval(fit)[["lower", "upper"]][:1], wanted)
    doubled = inference.average_prediction(fit, at={"n": 6})
    assert_allclose(doubled[["lower", "upper"]], 2 * wanted)


def test_values_that_share_a_predictor_are_one_restriction():
    apart, tied = fit_of("values"), zj.fit("heaped ~ x", data(), inflation=AtValues({"k": [0, 3]}))
    for test in (inference.wald_test, inference.score_test, inference.lr_test):
        found, wanted = test(apart, tied), test(apart, "zero:0:Intercept = zero:3:Intercept")
        assert (found.df, found.statistic) == (1, pytest.approx(wanted.statistic, 1e-6))
    wider = zj.fit("heaped ~ x + I(x**2) | x", data(), inflation=AtValues([0, 3]))
    test = inference.lr_test(wider, tied)
    assert (test.df, test.statistic) == (4, pytest.approx(2 * (wider.llf - tied.llf)))


def test_parts_are_matched_by_the_values_that_they_inflate():
    fives = range(5, 31, 5)
    large = make_model("poisson", AtValues([0, *fives]))
    wanted = {f"zero:{k}": "zero:5n" if k % 10 else "zero:10n" for k in fives}
    found = _shared_parts(large, make_model("poisson", Heaping([5, 10], up_to=30, zero=False)))
    assert found == {"base": "base", **wanted}
    assert _shared_parts(large, make_model("poisson", "hurdle"))["zero:0"] == "zero"


def test_each_response_has_its_own_scale_for_an_interval():
    rng, x = np.random.default_rng(1), data().x
    rows = data().assign(b=rng.normal(x) * (rng.random(ROWS) < 0.7))
    fit = zj.fit("a + b ~ x", rows, family=Independent(["poisson", "normal"]))
    table = inference.predict_interval(fit, {"x": [-1.0]})
    estimate, error, lower, upper = table.to_numpy().reshape(4, 2)
    half = stats.norm.ppf(0.975) * error
    assert estimate[1] < 0 < half[1]
    assert_allclose(lower, [estimate[0] / np.exp(half[0] / estimate[0]), estimate[1] - half[1]])
    averages = inference.average_prediction(fit, at={"x": -1.0}, by=x > 0)
    assert_allclose(averages.upper, np.tile(upper, 2))


def test_only_a_response_with_trials_is_bounded_by_them():
    model = make_model(Independent(["binomial", "poisson", "normal"]), "hurdle")
    link = link_for(model, "mean", np.array([[4.0]]))
    assert_allclose(link.inverse(np.full((1, 3), 3.0)), [[4 * special.expit(3), np.exp(3), 3]])
