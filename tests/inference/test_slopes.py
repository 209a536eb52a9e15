"""Marginal effects against the closed forms of a log-linear mean, in awkward units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zijax as zj
from tests.inference.samples import frame
from zijax import inference

DATA = frame()
HALF = np.arange(len(DATA)) % 2
INCOME = np.exp(4 * DATA.z + 4) * HALF


def plain_fit(terms, **columns):
    return zj.fit(f"y ~ {terms}", DATA.assign(**columns), inflation="none")


@pytest.mark.parametrize(
    ("term", "v", "derivative"),
    [
        ("v", DATA.z * HALF + 1e-15, np.ones_like),
        ("scale(v)", DATA.z * HALF + 1e-15, lambda v: 1 / v.std()),
        ("log(v)", DATA.z * HALF + 1e-15, np.reciprocal),
        ("log(1 + v)", DATA.z * HALF + 1e-15, lambda v: 1 / (1 + v)),
        ("log1p(v)", INCOME, lambda v: 1 / (1 + v)),
        ("log1p(v)", INCOME.round().astype(int), lambda v: 1 / (1 + v)),
        ("log(v + 1e-6)", INCOME, lambda v: 1 / (v + 1e-6)),
        ("log(1 - v)", -INCOME, lambda v: -1 / (1 - v)),
        ("np.arcsinh(v)", INCOME * np.sign(DATA.x), lambda v: (1 + v**2) ** -0.5),
        ("sqrt(v)", INCOME + 1e-3, lambda v: 0.5 / v**0.5),
        ("I(1 / v)", np.exp(-3 * DATA.z), lambda v: -1 / v**2),
        ("log(v)", 1e-30 * DATA.z, np.reciprocal),
        ("sqrt(v)", 1e30 * DATA.z, lambda v: 0.5 / v**0.5),
        ("center(v)", 1e13 + DATA.z, np.ones_like),
        ("np.sin(v)", 1.7e9 + 1e4 * DATA.z, np.cos),
        ("np.maximum(v, 1)", DATA.z, lambda v: 1.0 * (v > 1)),
        ("log(v - x)", DATA.x + np.exp(-6 * DATA.z), lambda v: 1 / (v - DATA.x)),
    ],
)
def test_a_slope_matches_the_chain_rule(term, v, derivative):
    fit = plain_fit(term, v=v)
    wanted = fit.params.iloc[1] * (fit.predict() * derivative(v)).groupby(HALF).mean()
    found = inference.marginal_effects(fit, "v", by=HALF).estimate
    assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("spline", ["bs(v, df=5)", "bs(v, df=3, degree=2)"])
def test_a_spline_with_many_rows_on_a_boundary_knot_has_the_same_effect_in_any_unit(spline):
    v = DATA.z * (np.arange(len(DATA)) % 5 > 0)
    fit = plain_fit(spline, v=v)
    moved = v + np.where(v == v.max(), -1e-7, 1e-7)
    wanted = ((fit.predict({"v": moved}) - fit.predict()) / (moved - v)).mean()
    for shift, unit in ((0, 1), (0, 1e-12), (1e12, 1e6)):
        found = inference.marginal_effects(plain_fit(spline, v=shift + unit * v)).estimate.item()
        assert found * unit == pytest.approx(wanted, 1e-5)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("C(date.dt.day_of_week)", "date"),
        ("I(date.dt.day)", "date"),
        ("I((date - date.min()).dt.days)", "date"),
        ("I(z > z.median())", "z"),
        ("C(w % 2)", "w"),
        ("sqrt(w)", "w"),
        ("I((z > 1) & (z < 2))", "z"),
        ("C(np.floor(z))", "z"),
    ],
)
def test_a_covariate_with_no_slope_leaves_the_other_effects(term, name):
    fit = plain_fit(f"x + g + {term}", date=pd.date_range("2020-01-01", periods=len(DATA)))
    with pytest.warns(zj.FitWarning, match=f"left out.*'{name}'"):
        table = inference.marginal_effects(fit).estimate
    assert list(table.index.unique("variable")) == ["x", "g"]
    assert table["x", "slope"] == pytest.approx(fit.params["base", "x"] * fit.predict().mean())
    with pytest.raises(zj.InputError, match=f"'{name}'"):
        inference.marginal_effects(fit, ["x", name])
