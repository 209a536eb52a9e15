"""The path, its cross-validation and its plot, and their agreement with glmnet."""

import json
import pickle
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import zijax as zj
from tests.inference.samples import chemists
from tests.lasso.conditions import WIDE, designs_of, lasso, sample

GLMNET = json.loads((Path(__file__).parents[1] / "data" / "lasso.json").read_text())
FORMULA = "art ~ fem + mar + kid5 + phd + ment + kid5:ment + phd:ment"
POSITION = np.arange(915)
SETTINGS = {
    "lasso": {},
    "elastic_net": {"l1_ratio": 0.3},
    "unscaled": {"l1_ratio": 0.5, "standardise": False},
    "weighted": {"weights": 1 + POSITION % 4 / 2, "exposure": 1 + POSITION % 3},
    "factors": {"l1": {"base": [0, 0, 2, 1, 1, 0.5, 1.5, 1]}},
}


@cache
def validated():
    return zj.lasso_path(WIDE, sample(), lambdas=8, folds=3, seed=0)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_poisson_path_and_its_cross_validation_are_glmnets(name):
    wanted, options = GLMNET[name], SETTINGS[name] | {"inflation": "none"}
    weights, y = options.get("weights", np.ones(915)), chemists().art.to_numpy()
    total, lambdas = weights.sum(), np.array(GLMNET["lambda"])
    given = {"lambdas": total * lambdas, "folds": POSITION % 3, "criterion": "cv_1se"}
    path = zj.lasso_path(FORMULA, chemists(), **given, **options)
    np.testing.assert_allclose(path.params, wanted["coefficients"], atol=1e-7)
    np.testing.assert_array_equal(path.params == 0, np.equal(wanted["coefficients"], 0))
    saturated = weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)) / total
    np.testing.assert_allclose(2 * (saturated - path.table.held_out), wanted["deviance"], 1e-7)
    assert path.table.held_out.idxmax() == pytest.approx(total * wanted["best"])
    first = zj.lasso_path(FORMULA, chemists(), lambdas=2, criterion="bic", **options).table.index[0]
    assert first == pytest.approx(total * wanted["first"], rel=1e-5)


def test_one_elastic_net_is_glmnets():
    strength = 915 * GLMNET["lambda"][4] / 2
    fit = zj.fit(FORMULA, chemists(), inflation="none", l1=strength, penalty=strength)
    np.testing.assert_allclose(fit.params, GLMNET["unscaled"]["coefficients"][4], atol=1e-7)


@pytest.mark.parametrize("argument", ["l1", "penalty"])
def test_a_terms_name_stands_for_its_columns_that_are_not_named(argument):
    def params(weights):
        return zj.fit(WIDE, sample(), **{argument: {"base": weights}}).params

    np.testing.assert_array_equal(params({"g": 9}), params({"g[T.v]": 9, "g[T.w]": 9}))
    np.testing.assert_array_equal(params({"g[T.v]": 0, "g": 9}), params({"g[T.w]": 9}))
    with pytest.raises(zj.InputError, match="names 'h' in 'base'"):
        params({"g": 9, "h": 9})


def test_the_path_starts_where_the_first_term_is_about_to_enter():
    path = validated()
    assert path.table.n_params.iloc[0] == 2
    assert path.fit_at(0.999 * path.table.index[0]).n_params == 3
    assert path.table.index[-1] == pytest.approx(path.table.index[0] / 1000)


def test_each_row_is_the_fit_under_standardised_weights():
    path, designs = validated(), designs_of(lasso())
    for strength in path.table.index[[2, 5]]:
        fit = zj.fit(WIDE, sample(), l1={k: strength * x.std(axis=0) for k, x in designs.items()})
        np.testing.assert_allclose(path.params.loc[strength], fit.params, atol=1e-9)
        for name in ("n_params", "llf", "aic", "bic"):
            assert path.table.loc[strength, name] == pytest.approx(getattr(fit, name))
    np.testing.assert_allclose(path.best.params, path.params.loc[path.chosen], atol=1e-9)


def test_held_out_values_and_the_one_standard_error_rule_by_hand():
    data, lambdas = sample().assign(fold=list("pqrs") * 100), [60, 30, 15, 4, 1]
    options = {"lambdas": lambdas, "folds": "fold", "standardise": False}
    path, by_fold = zj.lasso_path(WIDE, data, criterion="cv_1se", **options), []
    for fold in "pqrs":
        held = data[data.fold == fold]
        fits = (zj.fit(WIDE, data[data.fold != fold], l1=0.75 * each) for each in lambdas)
        chances = (k.predict(held, "prob", counts=range(60)).to_numpy() for k in fits)
        by_fold.append([np.log(each[np.arange(100), held.y]).mean() for each in chances])
    mean, error = np.mean(by_fold, axis=0), np.std(by_fold, axis=0, ddof=1) / 2
    np.testing.assert_allclose(path.table[["held_out", "held_out_se"]].T, [mean, error], 1e-8)
    assert path.chosen == max(np.array(lambdas)[mean >= mean.max() - error[mean.argmax()]])
    assert path.chosen > lambdas[mean.argmax()]


def with_rare_levels():
    """Level `rare` of `g` has one row. Level `nil` has four, one in each fold, and one count."""
    data = sample().assign(fold=np.arange(400) % 4)
    data.loc[0, ["g", "y"]] = "rare", 3
    data.loc[4:7, "g"], data.loc[4:7, "y"] = "nil", [0, 2, 0, 0]
    return data


@pytest.mark.parametrize("lone_count", [0, 3])
def test_rows_that_the_other_folds_cannot_predict_are_not_scored(lone_count):
    data, lambdas, total = with_rare_levels(), [1e3, 10, 1e-7], 0
    data.loc[0, "y"] = lone_count
    options = {"inflation": "none", "l1": {"base": {"a": 1, "b": 1}}, "folds": "fold"}
    with pytest.warns(zj.FitWarning, match="leaves out 2 of the 400 rows"):
        path = zj.lasso_path("y ~ a + b + g", data, lambdas=lambdas, **options)
    # The three zeros of `nil` are scored, and its count is all that their folds know of it.
    x = pd.get_dummies(data[["a", "b", "g"]], dtype=float).drop(columns="g_rare").drop(0)
    y, folds = data.y.drop(0), data.fold.drop(0)
    for fold in range(4):
        own = (folds != fold) & ((fold != 1) | (x.g_nil == 0))
        held, columns = (folds == fold) & (x.index != 5), x.columns[x[own].any()]
        fit = zj.fit_arrays(y[own], x.loc[own, columns], inflation="none")
        total += stats.poisson.logpmf(
            y[held], np.exp(x.loc[held, columns] @ fit.params["base"])
        ).sum()
    assert path.table.held_out.iloc[-1] == pytest.approx(total / 398, rel=1e-7)
    assert path.chosen < lambdas[0]


def test_a_level_of_zeros_with_no_penalty_is_a_boundary_and_counts_all_along_the_path():
    data = with_rare_levels()
    data.loc[0, "y"] = 0
    options = {"inflation": "none", "l1": {"base": {"a": 1, "b": 1}}}
    with pytest.warns(zj.FitWarning, match=r"run away.*g\[T.rare\]"):
        path = zj.lasso_path("y ~ a + b + g", data, criterion="bic", lambdas=12, **options)
    with pytest.warns(zj.FitWarning, match="status: boundary"):
        fit = zj.fit("y ~ a + b + g", data, **options)
    assert {*path.table.status, path.best.status, fit.status} == {"boundary"}
    np.testing.assert_array_equal(path.table.n_params, (path.params != 0).sum(axis=1))
    assert path.best.n_params == path.table.n_params[path.chosen] == fit.n_params == 7


def test_folds_that_can_predict_nothing_are_refused():
    with pytest.raises(zj.InputError, match="Fewer than two folds"):
        zj.lasso_path("y ~ a + g", sample(), inflation="none", l1={"base": {"a": 1}}, folds="g")


def test_arrays_give_what_a_formula_does_and_a_seed_fixes_the_folds():
    x, z = designs_of(lasso()).values()
    same, other = (zj.lasso_path(sample().y, x, z, lambdas=8, folds=3, seed=k) for k in (0, 1))
    np.testing.assert_allclose(same.table.held_out, validated().table.held_out, 1e-10)
    assert not np.allclose(other.table.held_out, same.table.held_out)
    np.testing.assert_allclose(
        same.best.predict({"base": x, "zero": z}), validated().best.predict()
    )


def test_bic_finds_the_true_terms_among_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(150), rng.normal(size=(150, 400)) * rng.uniform(0.1, 10, 400)])
    eta = 1 + (x[:, 1:3] / x[:, 1:3].std(axis=0)) @ [0.6, -0.5]
    path = zj.lasso_path(rng.poisson(np.exp(eta)), x, inflation="none", criterion="bic", lambdas=15)
    assert (path.table.status == "converged").all()
    assert path.chosen == path.table.bic.idxmin()
    assert (path.best.params.iloc[:3] != 0).all()
    assert path.best.n_params < 10


def test_a_mixture_path_comes_back_from_its_boundary():
    formula, model = "art ~ fem + kid5 + ment | kid5 + ment", {"family": "negbin"}
    path = zj.lasso_path(
        formula, chemists(), inflation="mixture", criterion="aic", lambdas=12, **model
    )
    assert path.table.status.iloc[[0, -1]].tolist() == ["boundary", "converged"]
    first = path.table.index[path.table.status == "converged"][0]
    np.testing.assert_allclose(path.fit_at(first).params, path.params.loc[first], atol=1e-7)


def test_a_better_maximum_that_a_warm_start_falls_into_is_followed_back():
    data, rng = chemists(), np.random.default_rng(3)
    mean = np.exp(1 + (data.ment - 9) / 60 - 0.2 * data.kid5) * rng.gamma(1.5, 1 / 1.5, 915)
    counts = rng.poisson(mean)
    kept = rng.logistic(size=915) > 0.7 * data.kid5 - 0.25 * data.ment - 1.5
    formula, data = "art ~ fem + kid5 + ment | kid5 + ment", data.assign(art=counts * kept)
    options = {"family": "negbin", "inflation": "mixture", "criterion": "bic", "lambdas": 12}
    path = zj.lasso_path(formula, data, **options)
    # The maximum with no zero terms lasts until the tenth λ, though it is beaten from the seventh.
    assert path.table.n_params.tolist()[5:] == [6, 8, 8, 8, 8, 8, 8]
    deviations = np.concatenate([x.std(axis=0) for x in designs_of(path.best).values()])
    costs = path.params.abs() @ deviations
    values = path.table.llf.to_numpy() - np.outer(path.table.index, costs)
    np.testing.assert_array_equal(values.argmax(axis=1), range(12))


def test_no_lambda_selection_or_fold_compiles_anything():
    events = []
    validated()

    def listen(name, *_, **__):
        events.extend([name] if "compile" in name else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        path = zj.lasso_path(WIDE, sample(seed=1), lambdas=11, folds=4, seed=2, l1_ratio=0.5)
        path.fit_at(path.table.index[1])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert events == []


def test_a_path_that_is_cut_short_warns_and_chooses_among_the_rest():
    with pytest.warns(zj.FitWarning, match="2 of the 3 values"):
        path = zj.lasso_path(
            WIDE, sample(), lambdas=[1e4, 1e-2, 1e-3], criterion="bic", max_steps=5
        )
    assert path.table.status.tolist() == ["converged", "max_steps", "max_steps"]
    assert path.params.iloc[1:].isna().all(axis=None)
    assert path.chosen == 1e4


def test_a_path_prints_and_pickles():
    path = pickle.loads(pickle.dumps(validated()))
    pd.testing.assert_frame_equal(path.table, validated().table)
    assert "by cross-validation" in str(path)
    assert str(path).count(" *") == 1
    np.testing.assert_allclose(path.fit_at(path.chosen).params, path.best.params)


def test_the_plots_draw_the_table():
    path, deviation = validated(), sample().a.std(ddof=0)
    ax = zj.plots.lasso_path(path, ax=Figure().subplots())
    line = next(each for each in ax.lines if each.get_label() == "base: a")
    np.testing.assert_allclose(line.get_ydata(), path.params["base", "a"] * deviation)
    assert not any("Intercept" in each.get_text() for each in ax.get_legend().get_texts())
    ax = zj.plots.lasso_path(path, "criterion", ax=Figure().subplots())
    np.testing.assert_allclose(np.array(ax.lines[0].get_ydata(), float), path.table.held_out)
    assert ax.lines[-1].get_xdata()[0] == path.chosen
    with pytest.raises(zj.InputError, match="result of lasso_path"):
        zj.plots.lasso_path(path.best)


def test_the_legend_is_beside_the_curves_and_within_the_figure():
    figure = Figure(layout="constrained")
    ax = zj.plots.lasso_path(validated(), ax=figure.subplots())
    figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= legend.x0 < legend.x1 <= figure.bbox.x1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "gcv"}, "criterion"),
        ({"folds": 1}, "folds="),
        ({"folds": 401}, "401 folds need as many rows"),
        ({"folds": np.zeros(400)}, "at least two"),
        ({"folds": "nowhere"}, "nowhere"),
        ({"folds": [0, 1]}, "one label for each row"),
        ({"lambdas": 1}, "lambdas="),
        ({"lambdas": 10**9}, "over the limit"),
        ({"lambdas": [1, 0]}, "positive values"),
        ({"lambdas": []}, "positive values"),
        ({"lambdas": "auto"}, "lambdas="),
        ({"l1_ratio": 0}, "l1_ratio="),
        ({"l1": 0}, "nothing to select"),
        ({"standardise": "no"}, "True or False"),
        ({"data": {}}, "one frame"),
        ({"parts": {"zero": "~ s(a)"}}, "smooth"),
        ({"inflation": "learned"}, "learned type"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.lasso_path("y ~ a + b", sample(), **options)
