from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import zijax as zj
from tests.inference.samples import chemists, chemists_fit, frame, quietly, separated
from zijax import inference


def numerical_errors(fit, function):
    """The delta method with central differences in the coefficients."""

    def moved(step):
        fitted = replace(fit._fitted, coefficients=fit._fitted.coefficients + step)
        return np.asarray(function(zj.FitResult(fitted, ())))

    steps = 1e-3 * np.linalg.cholesky(fit.cov_params()).T
    return np.sqrt(sum(((moved(step) - moved(-step)) / 2e-3) ** 2 for step in steps))


@pytest.mark.parametrize("which", ["mean", "prob_zero"])
def test_effects_through_interactions_transforms_and_offsets(which):
    data = frame()
    formula = "y ~ poly(x, 2) + g + g:z + offset(log(z)) | scale(x) + I(x * z)"
    fit = zj.fit(formula, data, inflation="mixture")

    def effects(fit):
        def average(**changes):
            return fit.predict(data.assign(**changes), which).mean()

        slopes = {
            k: (average(**{k: data[k] + 1e-4}) - average(**{k: data[k] - 1e-4})) for k in "xz"
        }
        reference = average(g="a")
        return [slopes["x"] / 2e-4, *(average(g=k) - reference for k in "bc"), slopes["z"] / 2e-4]

    table = inference.marginal_effects(fit, which=which)
    assert list(table.index) == [("x", "slope"), ("g", "b - a"), ("g", "c - a"), ("z", "slope")]
    assert_allclose(table.estimate, effects(fit), rtol=1e-6)
    assert_allclose(table.std_error, numerical_errors(fit, effects), rtol=1e-4)


def test_a_log_linear_mean_has_effects_in_closed_form():
    data = frame().assign(big=lambda d: 5e4 + 1e4 * d.x, tiny=lambda d: np.exp(-6 * d.z))
    fit = zj.fit("y ~ big + log(tiny)", data, inflation="none", exposure=data.z.to_numpy())
    mean, beta = fit.predict(), fit.params["base"]
    table = inference.marginal_effects(fit, by="g").estimate
    assert_allclose(table["big"], beta["big"] * mean.groupby(data.g).mean(), rtol=1e-7)
    wanted = beta["log(tiny)"] * (mean / data.tiny).groupby(data.g).mean()
    assert_allclose(table["tiny"], wanted, rtol=1e-7)
    ratio = inference.prediction_contrast(fit, {"big": lambda x: x + 1e3}, ratio=True)
    assert_allclose(
        ratio[["lower", "upper"]].iloc[0], np.exp(1e3 * fit.conf_int().loc["base", "big"])
    )


def test_a_spline_is_differentiated_up_to_the_ends_of_its_range():
    spline, cubic = (
        inference.marginal_effects(zj.fit(f"y ~ {terms}", frame(), inflation="none"))
        for terms in ("bs(x, df=3)", "x + I(x**2) + I(x**3)")
    )
    assert_allclose(spline, cubic, rtol=1e-6, atol=1e-12)


def test_indicators_and_numeric_factors_change_by_whole_levels():
    data = frame().assign(
        flag=lambda d: d.x > 0, one=lambda d: 1 * (d.z > 2), n=lambda d: d.w % 2 + 3
    )
    fit = zj.fit("y ~ flag + one + C(n)", data, inflation="mixture")
    table = inference.marginal_effects(fit)
    assert list(table.index.get_level_values(1)) == ["True - False", "1 - 0", "4 - 3"]
    assert_allclose(table.iloc[[1]], inference.prediction_contrast(fit, {"one": 1}, {"one": 0}))
    average = inference.average_prediction(fit, at={"n": 4}).estimate["mean"]
    assert average == pytest.approx(fit.predict(data.assign(n=4)).mean())


@pytest.mark.parametrize("term", ["I(x > 0)", "I(w > 1)", "sqrt(w)"])
def test_a_term_with_no_derivative_is_refused(term):
    with pytest.raises(zj.InputError, match="prediction_contrast"):
        inference.marginal_effects(zj.fit(f"y ~ {term}", frame(), inflation="none"))


def test_effects_on_boundary_and_aliased_fits():
    data, fit = separated()
    assert inference.marginal_effects(fit).notna().all(axis=None)
    with pytest.warns(zj.FitWarning, match="1 of the 3 estimates depend"):
        table = inference.average_prediction(fit, by="g")
    assert list(table.std_error.isna()) == [False, False, True]
    aliased = quietly(zj.fit, "y ~ x + z + twin", frame().assign(twin=lambda d: 2 * d.z))
    with pytest.warns(zj.FitWarning, match="aliased"):
        table = inference.marginal_effects(aliased)
    assert list(table.estimate.isna()) == [False, True, True]
    reduced = inference.marginal_effects(zj.fit("y ~ x + z", frame()), "x")
    assert_allclose(table.iloc[:1], reduced, rtol=1e-6)
    with pytest.warns(zj.FitWarning, match=f"{(data.g == 'c').sum()} of the 400"):
        errors = inference.predict_interval(fit).std_error
    assert errors.isna().equals(data.g == "c")


def test_a_fit_to_arrays_has_contrasts_of_designs():
    data = frame()
    fit = zj.fit_arrays(data.y, np.column_stack([np.ones(400), data.x]))
    wanted = inference.prediction_contrast(zj.fit("y ~ x", data), {"x": 1}, {"x": 0})
    assert_allclose(inference.prediction_contrast(fit, {"base": [1, 1]}, {"base": [1, 0]}), wanted)
    with pytest.raises(zj.InputError, match="need a formula"):
        inference.marginal_effects(fit)


def test_a_design_given_by_role_reaches_the_parts_that_it_does_in_predict():
    data, twice = frame(), zj.inflation.Composed("multiplicative", "mixture")
    X = np.column_stack([np.ones(400), data.x])
    fit = zj.fit_arrays(data.y, X, X, inflation=twice, penalty={"zero": [1, 1], "zero:2": [1, 1]})
    found = inference.average_prediction(fit, at={"zero": [1, 2]}).estimate.item()
    assert found == pytest.approx(fit.predict({"base": X, "zero": 0 * X + [1, 2]}).mean())


@pytest.mark.parametrize("which", ["mean", "prob_zero", "kappa", "linear", "prob"])
def test_intervals_for_predictions(which):
    fit, new = chemists_fit(), chemists().iloc[[3, 500, 900, 7]].assign(ment=[0, 9, 40, np.nan])
    options = {"counts": [0, 2]} if which == "prob" else {}
    table = inference.predict_interval(fit, new, which, **options)
    assert table.index.equals(new.index)
    assert table.iloc[-1].isna().all()
    assert_allclose(table["estimate"], fit.predict(new, which, **options))
    errors = numerical_errors(fit, lambda fit: fit.predict(new, which, **options))
    assert_allclose(table["std_error"], errors, rtol=1e-4)
    table = table.iloc[:3]
    assert np.all((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"]))


def test_an_interval_for_a_probability_is_that_of_its_logit():
    fit = chemists_fit("hurdle", "negbin")
    linear = inference.predict_interval(fit, which="linear").xs("zero", axis=1, level=1)
    ends = ["lower", "upper"]
    found = inference.predict_interval(fit, which="prob_zero")
    assert_allclose(found[ends], special.expit(linear[ends]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "kid"}, "Did you mean 'kid5'"),
        ({"which": "means"}, "Did you mean 'mean'"),
        ({"at": {"phd": 1}}, "does not use a column 'phd'"),
        ({"at": {"fem": "Other"}}, "Other"),
        ({"at": {"kid5": [1, 2]}}, "one for each of the 915"),
        ({"at": {"kid5": np.nan}}, "gaps"),
        ({"alpha": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(zj.InputError, match=message):
        inference.marginal_effects(chemists_fit(), **options)


def test_values_for_each_row_are_matched_to_the_fitted_rows():
    data = frame().sample(frac=1, random_state=0)
    data.loc[data.index[3], "z"] = np.nan
    fit = zj.fit("y ~ x * z", data)
    wanted = fit.predict(data.assign(x=data.x + 1)).mean()
    for values in (data.x + 1, data.dropna().x + 1, data.x.to_numpy() + 1):
        assert_allclose(inference.average_prediction(fit, at={"x": values}).estimate, wanted)
    with pytest.raises(zj.InputError, match="index of the values for 'x' differs"):
        inference.average_prediction(fit, at={"x": data.x.sort_index()})

    X = frame()[["x", "z"]].assign(one=1)
    fit = zj.fit_arrays(frame().y, X)
    reordered = inference.average_prediction(fit, at={"base": X[["z", "one", "x"]]})
    assert_allclose(reordered.estimate, fit.predict().mean())
