from functools import partial

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zijax as zj
from tests.inference.samples import chemists_fit, frame, quietly, unfinished
from zijax import inference

rank = partial(inference.rank, families="poisson")


def test_the_true_type_comes_first_with_the_scores_of_separate_fits():
    data = frame(1500, gamma=-0.5, tau=(-1, 1))
    types = ["none", "multiplicative", "mixture", "hurdle"]
    ranking = rank("y ~ x + g | z", data, inflations=types, criterion="bic")
    table = ranking.table
    assert table.index[0] == "poisson, hurdle"
    assert table.bic.is_monotonic_increasing
    assert table.weight.sum() == pytest.approx(1)
    alone = zj.fit("y ~ x + g | z", data, inflation="hurdle")
    assert_allclose(
        table.iloc[0][["llf", "aic", "bic"]].astype(float), [alone.llf, alone.aic, alone.bic]
    )
    assert_allclose(ranking.best.predict(data.head()), alone.predict(data.head()))
    assert table.n_params["poisson, none"] == 4
    assert "poisson, hurdle" in str(ranking)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_gap_that_matters_to_one_candidate_is_dropped_from_all(weights):
    data = frame().assign(z=lambda d: d.z.where(d.index >= 30))

    def half(x):
        return x / 2

    ranking = rank(
        "y ~ scale(half(x)) | z", data, inflations=["none", "multiplicative"], weights=weights
    )
    plain = zj.fit("y ~ scale(x)", data.dropna(), inflation="none", weights=weights)
    assert_allclose(ranking.fits["poisson, none"].params, plain.params)
    assert len({(fit.nobs, fit.n_dropped) for fit in ranking.fits.values()}) == 1


def test_options_go_to_the_candidates_that_have_the_part():
    data = frame()
    ranking = rank("y ~ x", data, inflations=["none", "multiplicative"], offset={"zero": "x"})
    assert ranking.best.llf == pytest.approx(zj.fit("y ~ x", data, offset={"zero": "x"}).llf)
    with pytest.raises(zj.InputError, match="no dispersion part"):
        rank("y ~ x", data, inflations="none", dispersion="~ g")


def test_failed_and_doubtful_candidates_are_listed_with_their_status():
    data = frame(gamma=-1.5)
    with pytest.warns(zj.FitWarning, match="not ranked.*truncated") as caught:
        ranking = rank("y ~ x", data, inflations=["truncated", "mixture", "multiplicative"])
    assert len(caught) == 1
    assert list(ranking.table.status) == ["converged", "boundary", "failed"]
    assert "is zero" in ranking.table.note.iloc[-1]
    with pytest.warns(zj.FitWarning, match="best candidate.*boundary"):
        rank("y ~ x", data, inflations="mixture")
    with pytest.warns(zj.FitWarning, match="not ranked"):
        ranking = inference.compare([unfinished(), zj.fit("y ~ 1", frame())])
    assert list(ranking.table.status) == ["converged", "max_steps"]
    assert ranking.table.index[0] == "poisson, multiplicative (2)"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"inflations": ["hurdel"]}, "Did you mean 'hurdle'"),
        ("y ~ x", {"family": "negbin"}, "Did you mean 'families'"),
        ("y ~ x", {"criterion": "waic"}, "Did you mean 'aic'"),
        ("y ~ x", {"inflations": []}, "at least one"),
        ("y ~ xx", {}, "no column 'xx'"),
        ("y ~ x | zz", {}, "no column 'zz'"),
    ],
)
def test_bad_arguments(formula, options, message):
    with pytest.raises(zj.InputError, match=message):
        inference.rank(formula, frame(), **options)


def test_type_tests_compare_with_the_named_types_own_fits():
    data = frame(1500, gamma=-0.5, tau=(-1, 1))
    free = quietly(zj.fit, "y ~ x + g", data, inflation="tau")
    table = inference.type_tests(free)
    for name in ("multiplicative", "hurdle"):
        named = zj.fit("y ~ x + g", data, inflation=name)
        assert table.statistic[name] == pytest.approx(2 * (free.llf - named.llf), 1e-5)
        assert table.p_value[name] == pytest.approx(inference.lr_test(free, named).pvalue, 1e-4)
    assert list(table.p_value > 0.05) == [False, False, True]


def test_each_group_has_its_own_type():
    hurdle, multiplicative = frame(1500, 1, -0.5, (-1, 1)), frame(1500, 2, -0.5)
    data = pd.concat([hurdle.assign(site="h"), multiplicative.assign(site="m")])
    fit = quietly(zj.fit, "y ~ x * site | site", data, inflation="tau", tau="~ site")
    assert list(inference.type_tests(fit).df) == [4, 4, 4]
    alone = quietly(zj.fit, "y ~ x", multiplicative, inflation="tau")
    assert_allclose(inference.type_tests(fit, at={"site": "m"}), inference.type_tests(alone), 1e-4)
    region = inference.tau_region(fit, at={"site": "m"}, method="wald")
    assert_allclose(region.estimate, alone.params[["tau1", "tau2"]], atol=1e-6)
    with pytest.raises(zj.InputError, match="Fix 'site' with at="):
        inference.tau_region(fit)


def test_the_edge_of_a_region_is_where_its_test_rejects():
    fit = quietly(zj.fit, "y ~ x", frame(1000, gamma=-0.5, tau=(-0.5, 0.5)), inflation="tau")
    for method, test in (("profile", inference.lr_test), ("wald", inference.wald_test)):
        region = inference.tau_region(fit, alpha=0.1, method=method)
        assert (region.alpha, region.complete) == (0.1, True)
        for first, second in region.outline.to_numpy()[::17]:
            null = f"tau1:Intercept = {first}, tau2:Intercept = {second}"
            assert test(fit, null).statistic == pytest.approx(stats.chi2.ppf(0.9, 2), 1e-3)


def test_a_type_that_the_data_cannot_show_is_refused():
    fit = quietly(zj.fit, "y ~ 1", frame(), inflation="tau")
    with pytest.raises(zj.InputError, match="do not determine τ"):
        inference.tau_region(fit)
    with pytest.raises(zj.InputError, match="not identified"):
        inference.type_tests(fit)
    with pytest.raises(zj.InputError, match='inflation="tau"'):
        inference.type_tests(chemists_fit())
