"""The tidy table and likelihood-ratio tests of a batch."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import zijax as zj
from tests.batches import MIXTURE, X, Z, mixture_counts, quietly
from zijax.fitting.many.hypotheses import likelihood_ratios

Y = mixture_counts(8)
Y[6, X[:, 2] == 1] = np.nan
Y[7] = 0


@pytest.fixture(scope="module")
def many():
    return quietly(zj.fit_many, Y, X, Z, **MIXTURE)


def llf(y, X, Z):
    return quietly(zj.fit_arrays, y, X, Z, **MIXTURE).llf


def test_wald_columns_are_each_fits_own(many):
    alone, table = zj.fit_arrays(Y[2], X, Z, **MIXTURE).tidy(0.1), many.tidy(0.1)
    pd.testing.assert_frame_equal(
        table[table["fit"] == 2][alone.columns].reset_index(drop=True), alone
    )


@pytest.mark.parametrize("adjust", ["bh", "by"])
def test_ratios_and_false_discovery_for_one_term(many, adjust):
    with pytest.warns(zj.FitWarning, match=r"NaN in 1 of 8 fits \(6\): the tested terms are alias"):
        table = many.tidy(terms="x2", lr=True, adjust=adjust)
    statistic = [2 * (llf(y, X, Z) - llf(y, X[:, :2], Z)) for y in Y[:6]]
    np.testing.assert_allclose(table["lr_p_value"][:6], stats.chi2.sf(statistic, 1), rtol=1e-6)
    for prefix in ("", "lr_"):
        expected = multipletests(table[f"{prefix}p_value"][:6], method=f"fdr_{adjust}")[1]
        np.testing.assert_allclose(table[f"{prefix}q_value"], [*expected, np.nan, np.nan])


def test_a_joint_test_counts_only_terms_that_were_estimated(many):
    table = many.lr_test(["x2", ("zero", "z1")])
    statistic = [2 * (llf(y, X, Z) - llf(y, X[:, :2], Z[:, :1])) for y in Y[:7]]
    np.testing.assert_array_equal(table["df"], [2] * 6 + [1, np.nan])
    np.testing.assert_allclose(
        table["p_value"][:7], stats.chi2.sf(statistic, table["df"][:7]), rtol=1e-6
    )


def test_a_term_may_be_written_as_for_a_single_fit(many):
    pd.testing.assert_frame_equal(many.tidy(terms="zero:z1"), many.tidy(terms=("zero", "z1")))


def test_a_reduced_fit_that_wins_or_fails_gives_no_p_value(many):
    full = many._outcome
    reduced = full._replace(
        llf=full.llf + np.array([1, 1e-9, -1, -1, 0, 0, 0, 0]), n_params=full.n_params - 1
    )
    reduced = reduced._replace(
        status=np.where(np.arange(8) == 3, zj.Status.MAX_STEPS.code, full.status)
    )
    ratios = likelihood_ratios(full, reduced)
    np.testing.assert_allclose(ratios.statistic[:4], [np.nan, 0, 2, np.nan])
    assert np.flatnonzero(ratios.failed).tolist() == [0, 3]


def test_bad_requests(many):
    for terms, message in [
        ("x11", "Did you mean 'x1'"),
        ([("zer", "z1")], "no part"),
        ([], "empty"),
        (3, "takes a name"),
    ]:
        with pytest.raises(zj.InputError, match=message):
            many.tidy(terms=terms)
        with pytest.raises(zj.InputError) as alone:
            zj.inference.lr_test(many.iloc[0], terms)
        with pytest.raises(zj.InputError) as together:
            many.lr_test(terms)
        assert str(together.value) == str(alone.value)
    with pytest.raises(zj.InputError, match="adjust="):
        many.tidy(adjust="holm")
    with pytest.raises(zj.InputError, match="penalty"):
        zj.fit_many(Y[:2], X, Z, penalty=1, **MIXTURE).lr_test("x1")


def test_a_flat_term_in_both_fits_adds_no_degree_of_freedom(many):
    full = many._outcome
    same = np.ones_like(full.status)
    dropped = full.aliased | (np.arange(full.aliased.shape[1]) == 1)
    # The reduced fit loses one column, and as `unidentified` also stops counting its flat term.
    reduced = full._replace(
        status=same * zj.Status.UNIDENTIFIED.code, aliased=dropped, n_params=full.n_params - 2
    )
    ratios = likelihood_ratios(full._replace(status=same * zj.Status.BOUNDARY.code), reduced)
    np.testing.assert_array_equal(ratios.df, ~full.aliased[:, 1])


def test_an_aliased_copy_does_not_stand_in_for_the_tested_term():
    design = np.column_stack([X[:, :2], 2 * X[:, 1]])
    many = quietly(zj.fit_many, Y[:2], design, Z, **MIXTURE)
    alone = [quietly(zj.fit_arrays, y, design, Z, **MIXTURE) for y in Y[:2]]
    expected = [zj.inference.lr_test(fit, "base:x1").pvalue for fit in alone]
    np.testing.assert_allclose(many.lr_test("base: x1").p_value, expected, rtol=1e-5)
    for test in (many.lr_test, lambda term: zj.inference.lr_test(alone[0], term)):
        with pytest.raises(zj.InputError, match="base:x2 is aliased"):
            test("base:x2")
    with pytest.warns(zj.FitWarning, match="NaN in 2 of 2 fits .*aliased"):
        table = many.tidy(terms=["x1", "x2"], lr=True)
    np.testing.assert_allclose(table.lr_p_value, [expected[0], np.nan, expected[1], np.nan], 1e-5)


def test_a_copy_that_is_aliased_in_some_fits_only():
    design, y = X.copy(), Y[:2].copy()
    design[30:, 2] = design[30:, 1]
    y[0, :30] = y[1, 40] = np.nan
    many = quietly(zj.fit_many, y, design, Z, **MIXTURE)
    assert many.params["base", "x2"].isna().tolist() == [True, False]
    alone = [quietly(zj.fit_arrays, each, design, Z, **MIXTURE) for each in y]
    expected = [zj.inference.lr_test(fit, "base:x1").statistic for fit in alone]
    np.testing.assert_allclose(many.lr_test("x1").statistic, expected, rtol=1e-5)
