import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import zijax as zj
from tests.inference.samples import chemists, chemists_fit, frame, repeated
from zijax import inference


def test_quantile_residuals_lie_within_each_counts_own_probability_even_far_out():
    data = frame(gamma=0)
    data.loc[0, "y"] = 60
    fit = zj.fit("y ~ x + g", data, inflation="none")
    found, mean = inference.residuals(fit, "quantile", seed=0), fit.predict()
    lower, upper = (-special.ndtri(stats.poisson.sf(data.y - k, mean)) for k in (1, 0))
    assert np.all((lower <= found) & (found <= upper))
    assert found[0] > 10
    assert found.equals(inference.residuals(fit, "quantile", seed=0))


def test_quantile_residuals_are_normal_under_the_true_type_alone():
    data = frame(3000, gamma=0.5, tau=(-1, 1))
    fits = (zj.fit("y ~ x + g", data, inflation=name) for name in ("hurdle", "none"))
    right, wrong = (stats.kstest(inference.residuals(f, "quantile", seed=1), "norm") for f in fits)
    assert right.pvalue > 0.05
    assert wrong.pvalue < 1e-6


def test_dfbeta_is_near_the_change_from_deleting_the_row():
    data = frame()
    fit = zj.fit("y ~ x + g | x", data, inflation="mixture")
    influence = inference.influence(fit)
    assert influence.leverage.sum() == pytest.approx(6)
    for row in influence.cooks_distance.nlargest(3).index:
        change = fit.params - zj.fit("y ~ x + g | x", data.drop(row), inflation="mixture").params
        assert_allclose(influence.dfbeta.loc[row] / fit.bse, change / fit.bse, atol=0.1)


def test_a_row_that_alone_determines_a_term_has_infinite_influence():
    data = frame().assign(own=lambda d: d.index == d.y.idxmax())
    influence = inference.influence(zj.fit("y ~ x + own", data, inflation="none"))
    assert np.isinf(influence.cooks_distance).equals(data.own)


def test_zero_weights_are_the_mixtures_posterior_probabilities():
    fit, zero = chemists_fit(), chemists().art == 0
    linear = fit.predict(which="linear")
    from_base = np.exp(-np.exp(linear.base))
    wanted = np.where(zero, from_base / (from_base + np.exp(linear.zero)), 1)
    assert_allclose(inference.zero_weights(fit), wanted)
    assert inference.effective_sample_size(fit) == pytest.approx(wanted.sum())


def test_the_effective_sample_size_of_iid_data_is_the_total_over_the_base_mean():
    for name in ("multiplicative", "mixture", "hurdle"):
        fit = zj.fit("art ~ 1", chemists(), inflation=name)
        wanted = chemists().art.sum() / np.exp(fit.params["base", "Intercept"])
        assert inference.effective_sample_size(fit) == pytest.approx(wanted)
        assert inference.effective_sample_size(fit, expected=True) == pytest.approx(wanted)


def test_frequency_weights_equal_repeated_rows():
    data = frame().assign(site=np.arange(400) % 40)

    def numbers(data, **weights):
        fit = zj.fit("y ~ x + g", data, inflation="mixture", **weights)
        robust = inference.with_covariance(fit)
        tests = [
            inference.score_test(fit, "g"),
            inference.score_test(robust, "g"),
            inference.lr_test(fit, "base:x = -zero:Intercept"),
            inference.zero_test(fit),
            inference.mixture_test(fit),
            inference.vuong_test(fit, zj.fit("y ~ x", data, **weights), correction="bic"),
        ]
        influence, first = inference.influence(fit), ~data.loc[fit.predict().index].x.duplicated()
        return [
            [test.statistic for test in tests],
            robust.bse,
            inference.with_covariance(fit, cluster="site").bse,
            inference.profile_interval(fit, "x"),
            inference.marginal_effects(robust, by="g"),
            inference.effective_sample_size(fit),
            inference.residuals(fit)[first],
            influence.cooks_distance[first],
            influence.leverage[first],
        ]

    for weighted, plain in zip(numbers(data, weights="w"), numbers(repeated(data)), strict=True):
        assert_allclose(weighted, plain, rtol=1e-4)
