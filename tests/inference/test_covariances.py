import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zijax as zj
from tests.inference.samples import chemists, chemists_fit, frame, quietly, separated, unfinished
from zijax import inference


def test_everything_uses_the_chosen_covariance():
    fit = chemists_fit()
    robust = inference.with_covariance(fit, cluster="lab")
    error = np.sqrt(robust.cov_params().loc[("base", "kid5"), ("base", "kid5")])
    assert error != pytest.approx(fit.bse["base", "kid5"], rel=0.05)
    assert robust.bse["base", "kid5"] == pytest.approx(error)
    assert np.ptp(robust.conf_int().loc["base", "kid5"]) == pytest.approx(2 * 1.959964 * error)
    z = fit.params["base", "kid5"] / error
    assert inference.wald_test(robust, "kid5").statistic == pytest.approx(z**2)
    ratio = inference.prediction_contrast(robust, {"kid5": 1}, {"kid5": 0}, ratio=True)
    assert ratio.z.iloc[0] == pytest.approx(z)
    assert f"{error:.4f}" in str(robust.summary())
    assert "cluster-robust sandwich (61 clusters)" in str(robust.summary())
    assert robust.cov_params("observed").equals(fit.cov_params())
    assert (robust.aic, robust.nobs) == (fit.aic, fit.nobs)
    assert inference.with_covariance(robust, "observed") is fit
    assert pickle.loads(pickle.dumps(robust)).bse.equals(robust.bse)


def test_expected_information_equals_observed_in_an_exponential_family():
    fit = chemists_fit("multiplicative")
    assert_allclose(inference.with_covariance(fit, "expected").bse, fit.bse, rtol=1e-5)
    expected = inference.with_covariance(chemists_fit(), "expected")
    assert_allclose(expected.cov_params(), chemists_fit().cov_params("expected"))


@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_sampling_weights_have_no_scale_and_no_likelihood():
    data = frame().assign(w=lambda d: d.w + 0.5)
    small, large = (
        inference.with_covariance(zj.fit("y ~ x + z", data, weights=w), sampling_weights=True)
        for w in (data.w, 1e4 * np.pi * data.w)
    )
    assert_allclose(small.bse, large.bse, rtol=1e-6)
    assert large.notes == ()
    assert "repeats" in inference.with_covariance(large, sampling_weights=False).notes[0]
    for test in (inference.score_test, lambda fit, _: inference.zero_test(fit)):
        assert test(small, "z").statistic == pytest.approx(test(large, "z").statistic, 1e-5)
    distances = (inference.influence(fit).cooks_distance for fit in (small, large))
    assert_allclose(*distances, rtol=1e-4)
    assert large.nobs == 400
    assert "AIC" not in str(large.summary())
    assert "sampling" in str(
        inference.with_covariance(large, cluster=np.arange(400) // 4).summary()
    )
    for refused in (
        lambda: inference.lr_test(small, "z"),
        lambda: inference.profile_interval(small),
        lambda: inference.compare([small]),
        lambda: small.aic,
    ):
        with pytest.raises(zj.InputError, match="not valid under sampling weights"):
            refused()


def test_a_likelihood_ratio_says_that_it_ignores_a_sandwich():
    with pytest.warns(zj.FitWarning, match="ignores the sandwich"):
        test = inference.lr_test(inference.with_covariance(chemists_fit()), "kid5")
    assert test.statistic == inference.lr_test(chemists_fit(), "kid5").statistic


def test_clusters_follow_the_rows_that_were_kept():
    data = frame().assign(site=np.arange(400) % 37).set_axis(np.arange(400)[::-1] // 2)
    data.iloc[5:20, 0] = np.nan
    fit = zj.fit("y ~ x", data)
    wanted = inference.with_covariance(zj.fit("y ~ x", data.dropna()), cluster="site").bse
    for given in ("site", data.site, list(data.site.astype(str)), data.dropna()[["site"]]):
        assert_allclose(inference.with_covariance(fit, cluster=given).bse, wanted)


def test_boundary_and_aliased_fits_keep_the_reduced_fits_sandwich():
    data, fit = separated()
    wanted = inference.with_covariance(zj.fit("y ~ x + g", data[data.g != "c"])).bse
    aliased = quietly(zj.fit, "y ~ x + I(2 * x) + g", data[data.g != "c"])
    for each in (fit, aliased):
        errors = inference.with_covariance(each).bse
        assert errors.isna().sum() == 1
        assert_allclose(errors.dropna(), wanted, rtol=1e-4)


def test_a_penalised_fit_keeps_its_effective_number_of_coefficients():
    fit = zj.fit("y ~ x + g", frame(), penalty=5)
    assert f"leaving {fit.n_params:.2f}" in str(inference.with_covariance(fit).summary())
    assert inference.influence(fit).leverage.sum() == pytest.approx(fit.n_params)


def test_influential_rows_are_listed_in_order_whatever_their_index():
    influence = inference.influence(
        zj.fit("y ~ x", frame().set_index("g", append=True).swaplevel())
    )
    labels = influence.cooks_distance.nlargest(10).index
    places = [str(influence).index(str(label)) for label in labels]
    assert places == sorted(places)


def test_few_clusters_warn_and_limit_the_tests():
    with pytest.warns(zj.FitWarning, match="only 2 clusters"):
        robust = inference.with_covariance(chemists_fit(), cluster="fem")
    assert "only 2 clusters" in str(robust.summary())
    with pytest.raises(zj.InputError, match="too few clusters"):
        inference.wald_test(robust, "kid5, ment")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "sandwhich"}, "Did you mean 'sandwich'"),
        ({"cluster": "labs"}, "Did you mean 'lab'"),
        ({"cluster": np.zeros(915)}, "one cluster"),
        ({"cluster": np.arange(10)}, "10"),
        ({"cluster": np.where(np.arange(915) == 7, np.nan, 1)}, "missing value.*row 7"),
        ({"cluster": pd.Series(np.arange(915), np.arange(915)[::-1])}, "index"),
        ({"kind": "expected", "cluster": "lab"}, "need kind"),
        ({"sampling_weights": True}, "given weights="),
        ({"sampling_weights": "w"}, "True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(zj.InputError, match=message):
        inference.with_covariance(chemists_fit(), **options)


@pytest.mark.parametrize(
    "function",
    [
        inference.average_prediction,
        inference.effective_sample_size,
        inference.influence,
        inference.marginal_effects,
        inference.mixture_test,
        inference.predict_interval,
        inference.profile_interval,
        inference.residuals,
        inference.tau_region,
        inference.type_tests,
        inference.with_covariance,
        inference.zero_test,
        inference.zero_weights,
    ],
)
def test_only_a_finished_fit_is_used(function):
    with pytest.raises(zj.InputError, match="did not reach a maximum"):
        function(unfinished())
    with pytest.raises(zj.InputError, match="not DataFrame"):
        function(chemists())
