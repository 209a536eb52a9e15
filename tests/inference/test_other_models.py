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
from zijax.models import AtValues, Independent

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
