"""What follows a lasso: no naive errors anywhere, saving, and the refit."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import zijax as zj
from tests.lasso.conditions import WIDE, designs_of, lasso, sample
from zijax import inference, plots, studies

SELECTED = "y ~ a + b + I(1.0 * (g == 'v')) | a"


@cache
def plain():
    return zj.fit(SELECTED, sample())


@cache
def refit():
    return inference.refit_selected(lasso())


def axes():
    return Figure().subplots()


REFUSED = {
    "wald_test": lambda fit: inference.wald_test(fit, ("base", "a")),
    "score_test": lambda fit: inference.score_test(fit, ("base", "a")),
    "lr_test": lambda fit: inference.lr_test(zj.fit(WIDE, sample()), fit),
    "vuong_test": lambda fit: inference.vuong_test(plain(), fit),
    "linear_contrast": lambda fit: inference.linear_contrast(fit, "base:a"),
    "profile_interval": lambda fit: inference.profile_interval(fit, ("base", "a")),
    "with_covariance": inference.with_covariance,
    "influence": inference.influence,
    "zero_test": inference.zero_test,
    "mixture_test": inference.mixture_test,
    "tau_region": inference.tau_region,
    "type_tests": inference.type_tests,
    "smooth_curve": inference.smooth_curve,
    "type_curve": inference.type_curve,
    "bootstrap": studies.bootstrap,
    "correct_bias": studies.correct_bias,
}
WITHOUT_ERRORS = {
    "predict_interval": inference.predict_interval,
    "average_prediction": inference.average_prediction,
    "marginal_effects": inference.marginal_effects,
    "prediction_contrast": lambda fit: inference.prediction_contrast(fit, {"a": 1}),
    "pairwise_contrasts": lambda fit: inference.pairwise_contrasts(fit, {"a": [0, 1, 2]}),
}
UNCHANGED = {
    "residuals": lambda fit: inference.residuals(fit, "pearson"),
    "zero_weights": inference.zero_weights,
    "effective_sample_size": inference.effective_sample_size,
    "compare": lambda fit: inference.compare([fit, plain()]).table.bic,
    "rank": lambda _: (
        inference.rank(
            WIDE, sample(), families="poisson", inflations="multiplicative", l1=9
        ).best.llf
    ),
    "refit_selected": lambda fit: inference.refit_selected(fit).bse,
}


def test_every_function_of_inference_is_accounted_for():
    names = {name for name in inference.__all__ if name.islower()}
    assert names <= {*REFUSED, *WITHOUT_ERRORS, *UNCHANGED}


@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_errors_refuses(name):
    with pytest.raises(zj.InputError, match="fit with l1="):
        REFUSED[name](lasso())


@pytest.mark.parametrize("name", WITHOUT_ERRORS)
def test_effects_and_predictions_keep_their_values_and_lose_their_errors(name):
    with pytest.warns(zj.FitWarning, match="lasso has selected"):
        table = WITHOUT_ERRORS[name](lasso())
    assert table.estimate.notna().all()
    assert table.drop(columns="estimate").isna().all(axis=None)


@pytest.mark.parametrize("name", UNCHANGED)
def test_what_needs_no_errors_works(name):
    assert np.isfinite(UNCHANGED[name](lasso())).all()


def test_plots():
    assert plots.rootogram(lasso(), ax=axes()).has_data()
    assert plots.qq(lasso(), seed=0, ax=axes()).has_data()
    with pytest.warns(zj.FitWarning, match="lasso has selected"):
        assert plots.zero_probability(lasso(), ax=axes()).has_data()


def test_rank_applies_the_lasso():
    ranking = inference.rank(WIDE, sample(), families="poisson", inflations="multiplicative", l1=32)
    pd.testing.assert_series_equal(ranking.best.params, lasso().params)


@pytest.mark.parametrize("name", ["fit_many", "fit_bayes", "fit_stream", "fit_sharded"])
def test_the_other_ways_of_fitting_refuse_a_lasso(name):
    with pytest.raises(zj.InputError, match=f"{name} takes no l1="):
        getattr(zj, name)(WIDE, sample(), l1=1)


def test_a_study_refuses_a_lasso():
    with pytest.raises(zj.InputError, match="In the model 'a': A study takes no l1="):
        studies.study(
            "~ 1", params={"base": [0]}, inflation="none", sizes=30, models={"a": {"l1": 1}}
        )


def assert_no_errors(fit):
    tables = [fit.bse, fit.pvalues, fit.conf_int(), fit.cov_params(), fit.cov_params("expected")]
    assert all(np.isnan(each.to_numpy()).all() for each in tables)
    assert fit.tidy().drop(columns=["part", "term", "estimate"]).isna().all(axis=None)
    assert "lasso, setting 4 of 10 coefficients to 0" in str(fit.summary())
    assert "none has a standard error" in fit.notes[-1]


def test_the_tables_have_no_errors_and_count_what_is_selected():
    fit = lasso()
    assert_no_errors(fit)
    assert fit.n_params == fit.edf.sum() == 6
    assert fit.bic == pytest.approx(6 * np.log(400) - 2 * fit.llf)
    assert not np.signbit(fit.params[fit.params == 0]).any()


def test_a_lasso_is_saved_and_pickled(tmp_path):
    lasso().save(tmp_path / "fit")
    for fit in (zj.load(tmp_path / "fit", sample()), pickle.loads(pickle.dumps(lasso()))):
        assert_no_errors(fit)
        assert str(fit.summary()) == str(lasso().summary())
        pd.testing.assert_series_equal(fit.predict(sample()), lasso().predict())
        pd.testing.assert_series_equal(inference.refit_selected(fit).params, refit().params)
    assert_no_errors(zj.load(tmp_path / "fit"))


def test_the_refit_is_the_ordinary_fit_of_the_selected_columns():
    fit, wanted, new = refit(), plain(), sample(20, seed=5)
    assert fit.params.index.equals(lasso().params.index[lasso().params != 0])
    np.testing.assert_allclose(fit.tidy().iloc[:, 2:], wanted.tidy().iloc[:, 2:], 1e-8)
    np.testing.assert_allclose(*(inference.predict_interval(k, new) for k in (fit, wanted)), 1e-8)
    np.testing.assert_allclose(*(inference.marginal_effects(k, "a") for k in (fit, wanted)), 1e-8)
    assert inference.lr_test(zj.fit(WIDE, sample()), fit).df == 4
    assert inference.wald_test(fit, ("base", "g")).df == 1
    assert "take no account of that choice" in fit.notes[-1]
    with pytest.raises(zj.InputError, match="needs a fit with l1="):
        inference.refit_selected(fit)


@pytest.mark.parametrize("rows", [False, True])
def test_the_refit_of_a_formula_is_saved(rows, tmp_path):
    refit().save(tmp_path / "fit", rows=rows)
    fit = zj.load(tmp_path / "fit", None if rows else sample())
    assert str(fit.summary()) == str(refit().summary())
    np.testing.assert_allclose(fit.predict(sample()), refit().predict())
    np.testing.assert_allclose(fit.predict(), refit().predict())


@pytest.mark.parametrize("zero", [32, [1e4] * 3], ids=["some", "none"])
def test_the_refit_of_arrays_takes_the_whole_designs(zero, tmp_path):
    y, (x, z) = sample().y, designs_of(lasso()).values()
    fit = inference.refit_selected(zj.fit_arrays(y, x, z, l1={"base": 32, "zero": zero}))
    assert fit.n_params < 10
    fit.save(tmp_path / "fit")
    for each in (fit, zj.load(tmp_path / "fit", (y, x, z))):
        np.testing.assert_allclose(each.predict({"base": x, "zero": z}), fit.predict())
        average = inference.average_prediction(each, at={"base": x}).estimate.item()
        assert average == pytest.approx(fit.predict().mean())
    with pytest.raises(zj.InputError, match="Expected 7 columns"):
        fit.predict({"base": x[:, :4], "zero": z})
