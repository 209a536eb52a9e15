import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import zijax as zj
from tests.inference.samples import chemists, chemists_fit, frame, quietly, separated
from zijax import inference

TESTS = [inference.wald_test, inference.score_test, inference.lr_test]


@pytest.mark.parametrize("test", TESTS)
def test_every_way_to_write_a_hypothesis_agrees(test):
    data = frame()
    fit, smaller = zj.fit("y ~ x + g", data), zj.fit("y ~ x", data)
    wanted = test(fit, smaller)
    assert wanted.df == 2
    assert wanted.pvalue == pytest.approx(stats.chi2.sf(wanted.statistic, 2))
    rows = np.eye(5)[2:4]
    for null in (
        "g",
        "base: g = 0",
        "g[T.b] = base:g[T.c] = 0",
        "g[T.b] + g[T.c], 2 * g[T.b] / 3, g[T.c]",
        ["g[T.b]", ("base", "g[T.c]")],
        fit.params.index[2:4],
        rows,
        (rows, [0, 0]),
    ):
        found = test(fit, null)
        assert (found.statistic, found.df) == (pytest.approx(wanted.statistic, 1e-6), 2)
    assert test(smaller, fit).statistic == wanted.statistic


@pytest.mark.parametrize("test", TESTS)
def test_nesting_is_seen_through_offsets_units_and_aliases(test):
    data = frame()
    wanted = test(zj.fit("y ~ x + z", data), "x = 1.2").statistic
    wide = quietly(zj.fit, "y ~ I(5e4 + 1e4 * x) + I(z / 1e6) + z", data)
    found = test(wide, zj.fit("y ~ z + offset(1.2 * x)", data))
    assert (found.statistic, found.df) == (pytest.approx(wanted, 1e-5), 1)


@pytest.mark.parametrize("shift", [1e5, 1e7, 1e8])
def test_a_profile_does_not_depend_on_the_origin_of_its_covariate(shift):
    centred, shifted = (
        inference.profile_interval(zj.fit("y ~ t + z", frame().assign(t=frame().x + each)), "t")
        for each in (0, shift)
    )
    assert_allclose(shifted, centred, rtol=1e-5)


def test_wald_and_contrasts_match_the_textbook_formula():
    fit = chemists_fit()
    row = np.array([0, 1, -1, 0, 0, 0, 0])
    estimate, error = row @ fit.params - 0.01, np.sqrt(row @ fit.cov_params() @ row)
    assert inference.wald_test(fit, "fem - mar = 1e-2").statistic == pytest.approx(
        (estimate / error) ** 2
    )
    table = inference.linear_contrast(fit, "fem - mar = 1e-2")
    assert_allclose(table[["estimate", "std_error"]], [[estimate, error]])
    assert list(table.index) == ["base:fem[T.Women] - base:mar[T.Single] - 0.01"]


def test_a_restriction_across_parts_matches_direct_maximisation():
    data = frame()
    fit = zj.fit("y ~ x | x", data, inflation="mixture")

    def loss(theta):
        base, extra = np.exp(theta[0] + theta[1] * data.x), theta[2] - theta[1] / 2 * data.x
        chance = stats.poisson.pmf(data.y, base) + (data.y == 0) * np.exp(extra)
        return -np.log(chance / (1 + np.exp(extra))).sum()

    wanted = 2 * (fit.llf + optimize.minimize(loss, [0, 1, -1]).fun)
    assert inference.lr_test(fit, "base:x = -2 * zero:x").statistic == pytest.approx(wanted, 1e-5)


def test_zero_test_matches_closed_forms():
    fit, y = chemists_fit("none"), chemists().art
    wider = zj.fit("art ~ fem + mar + kid5 + ment", chemists())
    test = inference.zero_test(chemists_fit())
    assert test.statistic == pytest.approx(np.sqrt(2 * (wider.llf - fit.llf)))
    assert test.statistic**2 == pytest.approx(inference.lr_test(wider, fit).statistic)
    assert "275 zeros" in str(test)
    assert inference.zero_test(fit, method="wald").statistic == pytest.approx(
        wider.tvalues["zero", "Intercept"]
    )
    # With no covariates the score test is van den Broek's.
    zero = np.exp(-y.mean())
    z = ((y == 0).mean() - zero) / np.sqrt(zero * (1 - zero - y.mean() * zero) / len(y))
    constant = zj.fit("art ~ 1", chemists(), inflation="none")
    assert inference.zero_test(constant, method="score").statistic == pytest.approx(z)


def test_too_few_zeros():
    data = frame(gamma=-1.5)
    mixture = quietly(zj.fit, "y ~ x + g", data, inflation="mixture")
    assert inference.zero_test(mixture, alternative="fewer").pvalue < 1e-3
    assert inference.zero_test(mixture, alternative="more").pvalue > 0.999
    test = inference.mixture_test(mixture)
    assert (test.statistic, test.pvalue) == (0, 1)


def test_the_mixture_test_halves_the_p_value_as_simulation_does():
    data = frame(200, seed=3, gamma=0.9)
    mixture = zj.fit("y ~ x + g", data, inflation="mixture", starts=1)
    plain = zj.fit("y ~ x + g", data, inflation="none")
    test = inference.mixture_test(mixture)
    assert test.statistic == pytest.approx(2 * (mixture.llf - plain.llf))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    simulated = inference.mixture_test(mixture, replicates=199, seed=0).pvalue
    assert 0.01 < test.pvalue < 0.4
    assert simulated == pytest.approx(test.pvalue, abs=3 * np.sqrt(test.pvalue / 199))


def test_an_offset_does_not_keep_a_part_from_its_limit():
    data = frame(200, seed=3, gamma=0.9)
    mixture = zj.fit("y ~ x + g | offset(log(z))", data, inflation="mixture")
    plain = zj.fit("y ~ x + g", data, inflation="none")
    wanted = stats.chi2.sf(2 * (mixture.llf - plain.llf), 1) / 2
    assert inference.mixture_test(mixture).pvalue == pytest.approx(wanted)
    assert inference.lr_test(mixture, plain).pvalue == pytest.approx(wanted)
    assert inference.zero_test(mixture) == inference.zero_test(plain)
    with pytest.raises(zj.InputError, match="not normal"):
        inference.vuong_test(mixture, plain)
    # The multiplicative type has no inflation at γ = 0, which the offset does rule out.
    with pytest.raises(zj.InputError, match="terms and offset for 'zero'"):
        inference.lr_test(zj.fit("y ~ x + g | offset(log(z))", data), plain)


def test_a_limit_of_the_family_is_a_boundary_too():
    data = frame(seed=1, gamma=-0.8, tau=(-1, 1))
    poisson = zj.fit("y ~ x", data, inflation="hurdle")
    negbin = quietly(zj.fit, "y ~ x + z", data, inflation="hurdle", family="negbin")
    test = inference.lr_test(negbin, poisson)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    with pytest.raises(zj.InputError, match="Use lr_test"):
        inference.wald_test(negbin, poisson)


def test_a_term_that_runs_away_has_tests_and_a_one_sided_interval():
    data, fit = separated()
    with pytest.raises(zj.InputError, match="no standard error"):
        inference.wald_test(fit, "g")
    assert inference.wald_test(fit, "x").statistic == pytest.approx(fit.tvalues["base", "x"] ** 2)
    assert inference.score_test(fit, "g").pvalue < 1e-10
    assert "boundary" in inference.lr_test(fit, "g").notes[0]
    lower, upper = inference.profile_interval(fit, "g[T.c]").iloc[0]
    assert lower == -np.inf
    pinned = zj.fit("y ~ x + I(g == 'b')", data, offset=upper * (data.g == "c"))
    assert 2 * (fit.llf - pinned.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-4)


def test_profile_ends_are_where_a_refit_loses_the_critical_deviance():
    fit = chemists_fit()
    for end in inference.profile_interval(fit, "zero:ment", alpha=0.1).iloc[0]:
        offset = {"zero": end * chemists().ment}
        formula = "art ~ fem + mar + kid5 + ment"
        pinned = zj.fit(formula, chemists(), inflation="mixture", offset=offset)
        assert 2 * (fit.llf - pinned.llf) == pytest.approx(stats.chi2.ppf(0.9, 1), 1e-4)


@pytest.mark.parametrize(
    ("null", "message"),
    [
        ("kids5", "Did you mean 'base:kid5'"),
        ("zero:kid5", "no term 'zero:kid5'"),
        ("kid5 * fem", "not linear"),
        ("kid5 > 0", "not linear"),
        ("kid5 =", "Cannot use"),
        ("ment - kid5", "give its part"),
        ("kid5 = 0, kid5 = 1", "contradicts"),
        ("1 = 0", "hold a coefficient"),
        ([1, 0], "for 7 coefficients"),
        (None, "for 7 coefficients"),
    ],
)
def test_bad_hypotheses(null, message):
    with pytest.raises(zj.InputError, match=message):
        inference.wald_test(chemists_fit(), null)


def test_comparisons_that_would_mislead_are_refused():
    data = frame()
    fit = zj.fit("y ~ x + g", data)
    aliased = quietly(zj.fit, "y ~ x + I(2 * x)", data)
    for call, message in (
        (lambda: inference.lr_test(fit, zj.fit("y ~ z", data)), "not nested.*'base'"),
        (lambda: inference.lr_test(fit, zj.fit("y ~ x", data, inflation="hurdle")), "not nested"),
        (lambda: inference.lr_test(fit, fit), "same model"),
        (lambda: inference.lr_test(zj.fit("y ~ x", data, penalty=1), "x"), "no penalty"),
        (lambda: inference.wald_test(aliased, "I(2 * x)"), "aliased"),
        (lambda: inference.vuong_test(chemists_fit(), chemists_fit("none")), "not normal"),
        (lambda: inference.mixture_test(chemists_fit()), "replicates=999"),
        (lambda: inference.mixture_test(fit), "zero_test serves"),
    ):
        with pytest.raises(zj.InputError, match=message):
            call()


@pytest.mark.parametrize(
    "compare", [*TESTS, inference.vuong_test, lambda *fits: inference.compare(fits)]
)
def test_fits_to_different_rows_are_refused(compare):
    data = frame().assign(y=lambda d: d.y.where(d.index > 1, 0))
    fit = zj.fit("y ~ x + z", data.assign(z=data.z.where(data.index != 0)))
    for other, message in (
        (zj.fit("y ~ x", data), "399 and 400"),
        (zj.fit("y ~ x", data.assign(x=data.x.where(data.index != 1))), "different rows"),
        (zj.fit("y ~ x", data.drop(1)), "different rows"),
        (zj.fit("w ~ x", data.drop(0)), "different responses"),
        (zj.fit("y ~ x", data.drop(0), weights=2), "different weights"),
    ):
        with pytest.raises(zj.InputError, match=message):
            compare(fit, other)
    same = zj.fit("y ~ x", data.drop(0).reset_index(drop=True))
    assert inference.lr_test(fit, same).df == 1
