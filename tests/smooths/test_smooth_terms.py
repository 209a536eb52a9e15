"""What `s()` and `te()` accept, and what does not change their fit."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import zijax as zj
from tests.smooths.curved_data import BOTH_PARTS, curved, mixture
from zijax.frames.smooth_bases import margin_through


@pytest.mark.parametrize(("period", "thin_plate"), [(None, False), (None, True), (1.0, False)])
def test_a_margins_roughness_is_the_integral_of_its_squared_curvature(period, thin_plate):
    rng = np.random.default_rng(0)
    values = np.sort(np.r_[0, rng.beta(2, 4, 60), [1] * (period is None)])
    margin = margin_through(values, 7, period, thin_plate=thin_plate)
    beta, x = rng.normal(size=7), np.linspace(0, 1, 20_001)
    curvature = np.diff(margin.at(x) @ beta, 2) / x[1] ** 2
    assert_allclose(integrate.trapezoid(curvature**2, x[1:-1]), margin.roughness @ beta**2, 1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, z)", r"A surface is te\(x, z\)"),
        ("s(x, bs='cc')", "basis='thin_plate', 'cubic' and 'cyclic'"),
        ("s(x, df=4)", "k= sets the size"),
        ("s(x, k=2)", "at least 3"),
        ("s(x, k=4.5)", "whole number"),
        ("s(x, basis='cyclical')", "Did you mean 'cyclic'"),
        ("s(x, period=12)", "goes with basis='cyclic'"),
        ("s(x, basis='cyclic', period=0)", "length of a cycle"),
        ("s(month, k=13)", "12 distinct values"),
        ("s(I(1.0 * (x > 0)))", "2 distinct values"),
        ("s(np.where(x > 0.99, 99999999, x))", "codes of missing values"),
        ("s(g)", "number"),
        ("te(x, z, k=[3, 4, 5])", "one for each of the 2"),
        ("s(x):g", "cannot be in an interaction"),
        ("(s(x) | site)", "random slope"),
        ("te(x, z, k=200)", "smaller k="),
    ],
)
def test_a_bad_smooth_is_refused_by_its_cause(term, message):
    with pytest.raises(zj.InputError, match=message):
        zj.fit(f"y ~ {term}", curved())


def test_a_function_of_the_users_own_keeps_its_name():
    def s(values):
        return values**2

    own = zj.fit("y ~ s(x)", curved(), inflation="none")
    assert_allclose(own.params, zj.fit("y ~ I(x**2)", curved(), inflation="none").params)
    with pytest.raises(zj.InputError, match="your own function"):
        zj.fit("y ~ s(x, k=5)", curved())


def test_units_and_the_order_of_rows_do_not_matter():
    data = curved().sample(frac=1, random_state=0)
    other = data.assign(x=1.7e9 + 1e5 * data.x, z=1e-9 * data.z)
    fit = zj.fit(BOTH_PARTS, other, inflation="mixture")
    assert_allclose(fit.edf, mixture().edf, atol=1e-3)
    assert_allclose(fit.predict(other), mixture().predict(data), rtol=1e-4)


def test_weights_count_as_repeated_rows():
    data = curved().assign(w=np.arange(900) % 2 + 1)[:600]
    weighted = zj.fit("y ~ s(x, k=8)", data, inflation="mixture", weights="w")
    repeated = zj.fit("y ~ s(x, k=8)", data.loc[data.index.repeat(data.w)], inflation="mixture")
    pd.testing.assert_frame_equal(weighted.smooth_tests(), repeated.smooth_tests(), rtol=1e-5)
    assert_allclose(weighted.params, repeated.params, atol=1e-6)


def test_a_missing_covariate_drops_its_row_before_the_knots_are_placed():
    lost = pd.DataFrame({"y": [1, np.nan], "x": [np.nan, 50], "z": [0, 0]})
    fit = zj.fit(BOTH_PARTS, pd.concat([curved(), lost]), inflation="mixture")
    assert fit.n_dropped == 2
    assert_allclose(fit.params, mixture().params, atol=1e-8)


def test_a_curve_goes_straight_on_beyond_the_data():
    new = pd.DataFrame({"x": [2.0, 3.0, 4.0], "z": 0.0})
    assert abs(np.diff(mixture().predict(new, "linear")["base"], 2)[0]) < 1e-9


@pytest.mark.parametrize(("options", "period"), [("", 12), (", period=15", 15)])
def test_a_cyclic_curve_repeats(options, period):
    rng = np.random.default_rng(0)
    month = np.arange(900) % 12 + 1
    data = {"month": month, "y": rng.poisson(np.exp(1 + np.cos(2 * np.pi * month / period)))}
    fit = zj.fit(f"y ~ s(month, basis='cyclic', k=8{options})", data, inflation="none")
    assert re.search(rf"Period of s.* {period}\n", str(fit.summary()))
    days = np.linspace(0, 15, 31)
    assert_allclose(fit.predict({"month": days}), fit.predict({"month": days + period}))
    assert_allclose(np.log(fit.predict()), 1 + np.cos(2 * np.pi * month / period), atol=0.2)


def test_a_factor_in_by_gives_each_level_its_own_curve():
    rng = np.random.default_rng(1)
    data = curved()
    data["y"] = rng.poisson(np.exp(1 + np.where(data.g == "a", np.sin(3 * data.x), data.x)))
    fit = zj.fit("y ~ g + s(x, by=g)", data, inflation="none")
    wavy, straight = fit.smooth_tests().edf
    assert wavy > 4
    assert straight < 2.5
    assert list(zj.inference.smooth_curve(fit).index.unique("level")) == ["a", "b"]
    with pytest.raises(zj.InputError, match="'c'"):
        fit.predict(data.assign(g="c"))
    with pytest.warns(zj.DataWarning, match="its factor has no term"):
        zj.fit("y ~ s(x, by=g)", data, inflation="none")


def panel(people):
    """Age is a person's first age plus the year, so its straight part is aliased."""
    rng = np.random.default_rng(0)
    person, year = np.divmod(np.arange(4 * people), 4)
    first = rng.uniform(20, 40, people)[person]
    mean = np.exp(3 + 0.5 * np.sin((first + 3 * year) / 4))
    columns = {"person": person, "year": year, "first": first, "age": first + 3 * year}
    return pd.DataFrame(columns).assign(y=rng.poisson(mean))


@pytest.mark.parametrize("people", [25, 250])
def test_which_column_is_aliased_does_not_change_a_curve_or_its_test(people):
    found = []
    for formula in ("y ~ s(age) + C(person) + C(year)", "y ~ C(3 - year) + C(person) + s(age)"):
        with pytest.warns(zj.FitWarning, match=r"straight part of base: s\(age\)"):
            fit = zj.fit(formula, panel(people), inflation="none")
        found.append((zj.inference.smooth_curve(fit).estimate, fit.smooth_tests().iloc[0, 2:]))
    assert_allclose(found[0][0], found[1][0], atol=1e-3)
    assert_allclose(found[0][1], found[1][1], rtol=0.01, atol=1e-12)
    age = panel(people).age
    line = np.polyfit(age, 0.5 * np.sin(age / 4), 1)
    grid = found[0][0].index.to_numpy()
    assert np.median(np.abs(found[0][0] - 0.5 * np.sin(grid / 4) + np.polyval(line, grid))) < 0.05


@pytest.mark.parametrize("people", [25, 250])
@pytest.mark.parametrize("term", ["s(first)", "s(first, basis='cyclic')"])
def test_a_curve_that_a_factor_absorbs_is_not_reported_as_flat(people, term):
    with pytest.warns(zj.FitWarning, match=r"say nothing about base: s\(first"):
        fit = zj.fit(f"y ~ C(person) + s(age) + {term}", panel(people), inflation="none")
    assert fit.smooth_tests().p_value.isna().tolist() == [False, True]
    assert zj.inference.smooth_curve(fit, term).isna().all(axis=None)


def test_a_curve_keeps_the_trend_that_a_surface_repeats():
    data = curved().assign(y=np.random.default_rng(0).poisson(np.exp(1 + curved().x)))
    with pytest.warns(zj.FitWarning, match=r"straight part of base: te\(x, z, k=3\)\. "):
        fit = zj.fit("y ~ s(x, k=4) + te(x, z, k=3)", data, inflation="none")
    assert_allclose(np.ptp(zj.inference.smooth_curve(fit).estimate), 2, atol=0.3)
