"""Ranking by cross-validation, against fits to each fold that are made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zijax as zj
from tests.inference.samples import frame, quietly
from tests.mixed.shared_fits import intercepts, plain, small_groups
from zijax.inference import compare, held_out, rank, with_covariance
from zijax.inference.lasso.folds import share_among_folds
from zijax.results.seeds import generator


def deviances(formula, data, folds, penalty=0, **options):
    """Of each row under the fit to the other folds."""
    values = pd.Series(np.nan, data.index)
    for fold in np.unique(folds):
        own = folds == fold
        fit = quietly(zj.fit, formula, data[~own], penalty=penalty * (~own).mean(), **options)
        values[own] = -2 * quietly(fit.predict, data[own], "log_likelihood", groups="average")
    return values


def test_the_scores_and_the_error_of_their_difference():
    data, types = frame().assign(fold=np.arange(400) % 4), ["multiplicative", "mixture"]
    options = {"exposure": "z", "penalty": 30}
    shared = {"families": "poisson", "inflations": types, "criterion": "cv", "folds": "fold"}
    table = rank("y ~ x + g", data, **shared, **options).table
    each = {
        f"poisson, {k}": deviances("y ~ x + g", data, data.fold, inflation=k, **options)
        for k in types
    }
    best, other = (each[name] for name in table.index)
    assert_allclose(table.cv, [best.sum(), other.sum()])
    assert_allclose(table.delta_cv, [0, (other - best).sum()], atol=1e-5)
    assert table.delta_cv.iloc[1] > 0
    assert_allclose(table.delta_cv_std_error, [0, (other - best).std() * 400**0.5], rtol=1e-5)


def test_weights_count_and_a_seed_fixes_folds_that_all_share():
    data = frame().query("w > 0")
    fit, folds = zj.fit("y ~ x", data, weights="w"), np.arange(len(data)) % 3
    table = compare([fit], criterion="cv", folds=folds).table
    assert_allclose(table.cv, data.w @ deviances("y ~ x", data, folds, weights="w"))
    first, again, other = (
        compare([fit, fit], criterion="cv", folds=3, seed=k).table.cv for k in (0, 0, 1)
    )
    assert first.iloc[0] == first.iloc[1] == again.iloc[0] != other.iloc[0]


def test_levels_are_held_out_whole_and_their_effects_averaged_over():
    data, fits = small_groups(), {"mixed": intercepts(), "plain": plain()}
    folds = data.site % 2
    table = compare(fits, criterion="cv", folds=folds).table
    mixed, fixed = (deviances(k.formula, data, folds, inflation="mixture") for k in fits.values())
    assert_allclose(table.cv, [mixed.sum(), fixed.sum()], rtol=1e-6)
    by_site = (fixed - mixed).groupby(data.site).sum()
    assert_allclose(table.delta_cv_std_error["plain"], by_site.std() * 300**0.5, rtol=1e-5)
    with pytest.raises(zj.InputError, match="splits a level of 'site'"):
        compare([plain(), intercepts()], criterion="cv", folds=np.arange(900) % 2)


def test_a_row_that_one_cannot_predict_is_left_out_for_all():
    data = frame()
    lone = data.y.idxmax()
    data.loc[lone, "g"] = "d"
    fits = {"narrow": zj.fit("y ~ x", data), "wide": zj.fit("y ~ x + g", data)}
    folds = np.arange(400) % 3
    with pytest.warns(zj.FitWarning, match="1 of the 400 rows.*predict them: wide"):
        table = compare(fits, criterion="cv", folds=folds).table
    assert_allclose(table.cv["narrow"], deviances("y ~ x", data, folds).drop(lone).sum())
    assert f"first row {lone}" in table.note["wide"]
    with pytest.raises(zj.InputError, match="Fewer than two folds"):
        compare(fits, criterion="cv", folds="g")


def test_a_candidate_that_fails_in_one_fold_is_not_ranked(monkeypatch):
    data, real = frame(), held_out.fit_in_memory
    fits = {"true": zj.fit("y ~ x + g", data), "poor": zj.fit("y ~ z", data)}

    def failing(specification):
        if specification.formula == "y ~ x + g" and 0 not in specification.dataset.index:
            raise zj.InputError("Too few rows.")
        return real(specification)

    monkeypatch.setattr(held_out, "fit_in_memory", failing)
    with pytest.warns(zj.FitWarning, match="not ranked.*true"):
        ranking = compare(fits, criterion="cv", folds=np.arange(400) % 3)
    assert ranking.best is fits["poor"]
    assert np.isnan(ranking.table.cv["true"])
    assert ranking.table.note["true"] == "Fold 1 of 3 failed. Too few rows."


def test_folds_need_the_criterion():
    with pytest.raises(zj.InputError, match='go with criterion="cv"'):
        compare([plain()], folds=5)


def test_a_frequency_table_is_ranked_as_its_repeated_rows_are():
    table = frame().assign(high=lambda d: d.x > 0).groupby(["y", "high"]).size()
    table = table.rename("n").reset_index()
    formulas = ("y ~ high", "y ~ 1")
    fits = {k: zj.fit(k, table, weights="n") for k in formulas}
    found = compare(fits, criterion="cv", folds=3, seed=0).table
    shares = share_among_folds(fits["y ~ 1"]._fitted.dataset, 3, 0)
    rows, folds = (np.repeat(k, shares.weights.astype(int)) for k in (shares.rows, shares.folds))
    assert_allclose(np.bincount(rows), table.n)
    assert len(set(folds[rows == table.n.argmax()])) == 3
    repeated = table.iloc[rows].reset_index(drop=True)
    best, other = (deviances(k, repeated, folds) for k in formulas)
    assert_allclose(found.cv, [best.sum(), other.sum()], rtol=1e-6)
    assert_allclose(found.delta_cv_std_error["y ~ 1"], (other - best).std() * 400**0.5, rtol=1e-5)


def test_the_clusters_of_a_covariance_are_held_out_whole():
    data = frame().assign(person=np.arange(400) // 20)
    formulas = ("y ~ x", "y ~ 1")
    fits = {k: zj.fit(k, data) for k in formulas}
    fits["y ~ 1"] = with_covariance(fits["y ~ 1"], cluster="person")
    folds = generator(0).permutation(20)[data.person] % 3
    found = compare(fits, criterion="cv", folds=3, seed=0).table
    best, other = (deviances(k, data, folds) for k in formulas)
    assert_allclose(found.cv, [best.sum(), other.sum()], rtol=1e-6)
    by_person = (other - best).groupby(data.person).sum()
    assert_allclose(found.delta_cv_std_error["y ~ 1"], by_person.std() * 20**0.5, rtol=1e-5)
    with pytest.raises(zj.InputError, match="splits a cluster"):
        compare(fits, criterion="cv", folds=np.arange(400) % 3)


def test_a_lasso_path_warns_that_it_holds_a_frequency_table_out_by_rows():
    table = frame().groupby(["y", "g"]).size().rename("n").reset_index()
    with pytest.warns(zj.FitWarning, match="frequency table"):
        zj.lasso_path("y ~ g", table, weights="n", criterion="cv", folds=3, seed=0, lambdas=3)
