"""Tests, intervals, effects and residuals after a mixed fit."""

import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zijax as zj
from tests.mixed.shared_fits import (
    correlated,
    delta_errors,
    glmmtmb,
    intercepts,
    plain,
    seizures,
    sloped_groups,
    small_groups,
    ticks,
)
from zijax import inference, plots

# A name belongs here only once its answer for a mixed fit has been checked.
ALLOW_FOR_GROUPS = {
    "inference": "average_prediction compare linear_contrast lr_test marginal_effects mixture_test "
    "pairwise_contrasts predict_interval prediction_contrast profile_interval rank refit_selected "
    "residuals smooth_curve tau_region type_curve type_tests wald_test zero_test",
    "plots": "group_effects lasso_path learned_type prediction qq rootogram smooth tau_region "
    "types",
    "FitResult": "conf_int group_effects predict save simulate smooth_tests summary tidy",
}
OTHER_ARGUMENTS = {
    "cov_params": lambda: ["expected"],
    "score_test": lambda: ["x"],
    "vuong_test": lambda: [plain()],
}
REFUSING = {
    name: function
    for owner in (inference, plots, zj.FitResult)
    for name, function in inspect.getmembers(owner, inspect.isfunction)
    if name[0] != "_" and name not in ALLOW_FOR_GROUPS[owner.__name__.split(".")[-1]].split()
}


@pytest.mark.parametrize("name", REFUSING)
def test_a_function_refuses_a_mixed_fit_unless_it_allows_for_groups(name):
    with pytest.raises(zj.InputError, match="takes the rows as independent"):
        REFUSING[name](intercepts(), *OTHER_ARGUMENTS.get(name, list)())


@pytest.mark.parametrize("test", [inference.vuong_test, inference.score_test])
def test_a_mixed_fit_is_refused_in_second_place_too(test):
    with pytest.raises(zj.InputError, match="takes the rows as independent"):
        test(plain(), intercepts())


@pytest.mark.parametrize("groups", ["fitted", "zero"])
@pytest.mark.parametrize("fit", [ticks, seizures])
def test_predictions_and_their_errors_match_glmmtmb(fit, groups):
    theirs = glmmtmb()[fit.__name__]
    ours = inference.predict_interval(fit(), groups=groups).iloc[theirs["rows"]]
    assert_allclose(ours.estimate, theirs[groups]["fit"], rtol=5e-4)
    assert_allclose(ours.std_error, theirs[groups]["se.fit"], rtol=1e-3)


@pytest.mark.parametrize("which", ["variance", "prob_zero"])
def test_the_error_of_an_average_over_groups_includes_the_variance_parameters(which):
    fit, rows = correlated(), sloped_groups()[:3].drop(columns="site")
    table = inference.predict_interval(fit, rows, which, groups="average")
    expected = delta_errors(fit, lambda fit: fit.predict(rows, which, groups="average"))
    assert_allclose(table.std_error, expected, rtol=1e-5)


def test_a_population_averaged_effect_goes_through_a_random_slope():
    fit = seizures()
    data = fit._fitted.dataset.frame

    def slope(fit):
        coefficient, (first, second, correlation) = fit.params["base", "period"], fit.params[-3:]
        rate = coefficient + correlation * first * second + second**2 * data.period
        return (fit.predict(groups="average") * rate).mean()

    row = inference.marginal_effects(fit, "period", groups="average").iloc[0]
    assert_allclose(row.estimate, slope(fit), rtol=1e-7)
    assert_allclose(row.std_error, delta_errors(fit, slope), rtol=1e-5)


@pytest.mark.parametrize("groups", ["fitted", "zero", "average"])
def test_a_slope_is_the_limit_of_a_contrast(groups):
    steps = [{"period": lambda period, h=h: period + h} for h in (5e-4, -5e-4)]
    options = {"by": "trt", "groups": groups}
    contrast = inference.prediction_contrast(seizures(), *steps, **options)
    effect = inference.marginal_effects(seizures(), "period", **options)
    columns = ["estimate", "std_error"]
    assert_allclose(effect[columns], contrast[columns] / 1e-3, rtol=1e-5)


@pytest.mark.parametrize("fit", [ticks, correlated])
def test_the_average_of_one_row_is_its_prediction(fit):
    each = inference.average_prediction(fit(), by=np.arange(fit().nobs))
    assert_allclose(each, inference.predict_interval(fit()), rtol=1e-9)


def test_a_scenario_can_move_the_rows_to_another_level():
    fit = intercepts()
    ratio = inference.prediction_contrast(fit, {"site": 1}, {"site": 2}, ratio=True).iloc[0]
    effects = fit.group_effects().loc["base", "site"].loc[[1, 2]]
    assert_allclose(np.log(ratio.estimate), effects.estimate[1] - effects.estimate[2])
    assert_allclose(ratio.std_error / ratio.estimate, np.hypot(*effects.std_error), rtol=0.02)
    with pytest.raises(zj.InputError, match="only groups the rows"):
        inference.average_prediction(fit, at={"site": 1}, groups="average")


def test_quantile_residuals_in_small_groups_are_independent_and_normal():
    def summarise(groups):
        found = [
            inference.residuals(intercepts(), "quantile", seed=k, groups=groups) for k in (0, 1, 2)
        ]
        by_site = np.concatenate(found).reshape(-1, 3)
        return by_site.std(), np.corrcoef(by_site.T)[np.triu_indices(3, 1)].mean()

    assert_allclose(summarise(None), [1, 0], atol=0.04)
    spread, within = summarise("average")
    assert abs(spread - 1) < 0.04
    assert within > 0.15
    assert summarise("fitted")[0] < 0.93


def test_marginal_residuals_follow_the_averaged_distribution():
    fit, y = intercepts(), small_groups().y.to_numpy()
    mean, variance = (fit.predict(which=which, groups="average") for which in ("mean", "variance"))
    assert_allclose(inference.residuals(fit, groups="average"), (y - mean) / np.sqrt(variance))
    assert_allclose(inference.residuals(fit, "response"), y - fit.predict())
    chances = fit.predict(which="prob", groups="average").to_numpy()
    own, up_to = (each[np.arange(len(y)), y] for each in (chances, chances.cumsum(axis=1)))
    u = stats.norm.cdf(inference.residuals(fit, "quantile", seed=0, groups="average"))
    assert ((up_to - own - 1e-9 < u) & (u < up_to + 1e-9)).all()


def test_wald_tests_take_coefficients_and_no_variances():
    fit = correlated()
    assert_allclose(inference.wald_test(fit, "x").statistic, fit.tvalues["base", "x"] ** 2)
    assert_allclose(inference.linear_contrast(fit, "zero:z").std_error, fit.bse["zero", "z"])
    for function in (inference.wald_test, inference.linear_contrast, inference.lr_test):
        with pytest.raises(zj.InputError, match="give lr_test a fit without it"):
            function(fit, "base:sd(x|site)")
    with pytest.raises(zj.InputError, match="differ in their group terms"):
        inference.wald_test(intercepts(), plain())
    with pytest.raises(zj.InputError, match="two parts tied"):
        inference.lr_test(fit, "base:x = zero:z")


def test_one_variance_is_tested_against_half_a_chi_squared():
    test = inference.lr_test(plain(), intercepts())
    assert_allclose(test.statistic, 2 * (intercepts().llf - plain().llf))
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    assert (test.df, test.notes) == (1, ())
    assert test.null.endswith("without base:sd(site)")


def test_a_correlated_slope_is_tested_against_one_and_two_degrees_of_freedom():
    test = inference.lr_test(seizures(), seizures("1"))
    assert_allclose(test.statistic, glmmtmb()["slope_deviance"], rtol=1e-4)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, [1, 2]).mean())
    assert test.reference == "equal mixture of χ² with 1 and 2 df"


def test_several_boundaries_give_a_bound_or_a_refusal():
    test = inference.lr_test(intercepts(), zj.fit("y ~ x", small_groups(), inflation="none"))
    assert test.reference == "equal mixture of χ² with 1 and 2 df, which is conservative"
    test = inference.lr_test(
        correlated(), zj.fit("y ~ x | z", sloped_groups(), inflation="mixture")
    )
    assert test.reference == "equal mixture of χ² with 5 and 6 df, which is conservative"
    with pytest.raises(zj.InputError, match="replicates="):
        inference.lr_test(correlated(), zj.fit("y ~ x", sloped_groups(), inflation="none"))


@pytest.mark.thorough
def test_tests_of_zeros_keep_the_group_terms():
    alone = zj.fit("y ~ x + (1 | site)", small_groups(), inflation="none")
    moved = zj.fit("y ~ x + (1 | site)", small_groups(), inflation="multiplicative")
    mixture, zeros = inference.mixture_test(intercepts()), inference.zero_test(intercepts())
    assert_allclose(mixture.statistic, 2 * (intercepts().llf - alone.llf))
    # The two routes may settle on different numbers of nodes.
    assert_allclose(zeros.statistic, np.sqrt(2 * (moved.llf - alone.llf)), rtol=1e-3)
    assert f"{alone.predict(which='prob_zero', groups='average').sum():.0f}" in zeros.notes[0]


def test_other_groups_are_not_nested():
    data = small_groups().assign(site=lambda d: np.roll(d.site, 1))
    other = zj.fit("y ~ x + (1 | site)", data, inflation="mixture")
    with pytest.raises(zj.InputError, match=r"not nested: the larger one lacks base:sd\(site\)"):
        inference.lr_test(intercepts(), other)
    test = inference.lr_test(intercepts(), other, replicates=19, seed=0)
    assert (test.pvalue, test.notes) == (0.05, ())


def test_a_coefficient_is_tested_and_profiled_as_by_glmmtmb():
    fit = seizures("1")
    deviance = inference.lr_test(fit, "trt").statistic
    assert_allclose(deviance, glmmtmb()["treatment_deviance"], rtol=1e-4)
    ends = inference.profile_interval(fit, "trt").iloc[0]
    assert_allclose(ends, glmmtmb()["treatment_profile"], atol=1e-3)


def test_laplace_is_not_compared_with_quadrature():
    fitted = intercepts()._fitted
    accuracy = fitted.groups.accuracy._replace(nodes=1, value=3.0)
    laplace = zj.FitResult(replace(fitted, groups=replace(fitted.groups, accuracy=accuracy)), ())
    with pytest.raises(zj.InputError, match=r"not comparable.*about 3"):
        inference.lr_test(intercepts(), laplace)
    with pytest.warns(zj.FitWarning, match="not comparable"):
        inference.compare([intercepts(), laplace])


def test_rankings_count_the_variance_parameters():
    table = inference.compare({"plain": plain(), "mixed": intercepts()}).table
    assert table.n_params.to_dict() == {"mixed": 4, "plain": 3}
    data, models = seizures()._fitted.dataset.frame, {"families": "poisson", "inflations": "none"}
    ranking = inference.rank(seizures().formula, data, quadrature=1, **models)
    pd.testing.assert_series_equal(ranking.best.params, seizures().params)
