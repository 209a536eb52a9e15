"""Wide fits against the dense route, closed forms and statsmodels."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import zijax as zj
from tests.cases import CASES, ids
from tests.extension_cases import CASE_NAMED, simulate
from tests.wide.panels import (
    FORMULA,
    assert_close,
    assert_same_fit,
    dense_fit,
    panel,
    quietly,
    wide_fit,
)
from zijax import inference
from zijax.frames.wide import dense_dataset
from zijax.numerics.promotion import standard_promotion
from zijax.results.maximum import maximum_of
from zijax.running.specification import Specification

MIXTURE, HURDLE, PLAIN = ({"inflation": k} for k in ("mixture", "hurdle", "none"))


def draws_from(case, levels=205, size=30):
    rng = np.random.default_rng(0)
    firm, x = np.repeat(np.arange(levels), size), rng.normal(size=levels * size)
    at = case.at(len(x))
    at["base"] = at["base"] + rng.normal(0.3, 0.2, levels)[firm] + 0.4 * x
    with standard_promotion():
        y = jax.jit(case.model.sample)(jax.random.key(0), at)
    return pd.DataFrame({"y": np.asarray(y), "x": x, "firm": firm})


@pytest.mark.parametrize("case", CASES, ids=ids)
def test_each_model_matches_its_dense_fit(case):
    arguments = "y ~ x + C(firm)", draws_from(case)
    options = case.options | {"trials": case.trials, "starts": 1}
    assert_same_fit(wide_fit(*arguments, **options), dense_fit(*arguments, **options), 1e-4)


@pytest.mark.parametrize("name", ["gamma-hurdle", "tobit", "poisson-at-0-and-3", "margins"])
def test_each_extension_matches_its_dense_fit(name):
    case = CASE_NAMED[name]
    y, design, trials, _ = simulate(case, 205 * 30)
    X = sparse.hstack([design[:, 1:], sparse.kron(sparse.eye_array(205), np.ones((30, 1)))])
    options = case.options | {"function": zj.fit_arrays, "trials": trials, "starts": 1}
    assert_same_fit(wide_fit(y, X, **options), dense_fit(y, X, **options), 1e-4)


def with_more_columns(frame):
    other = np.random.default_rng(1).integers(205, size=len(frame))
    return frame.assign(other=other, listed=pd.Categorical(frame.firm, range(230)))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        pytest.param(FORMULA, MIXTURE | {"weights": "w", "exposure": "t"}, id="weights"),
        pytest.param("y ~ x + C(firm) + offset(np.log(t)) | z", MIXTURE, id="offset"),
        pytest.param("y ~ x + C(firm, contr.treatment(3)) | z", MIXTURE, id="empty-reference"),
        pytest.param("y ~ 0 + C(firm) | 1", MIXTURE, id="levels-alone"),
        pytest.param("y ~ x + listed | z", MIXTURE, id="unused-categories"),
        pytest.param("y ~ x + C(firm) + size | z", MIXTURE, id="aliased"),
        pytest.param("y ~ x + C(firm) + C(other) | z", MIXTURE, id="two-factors"),
        pytest.param(FORMULA, MIXTURE | {"penalty": 0.5}, id="penalty"),
        pytest.param("y ~ x | z + C(firm)", HURDLE, id="zero-part"),
        pytest.param("y ~ x + C(firm) | z + C(firm)", HURDLE, id="both-parts"),
        pytest.param("y ~ x * C(firm)", PLAIN, id="slopes"),
        pytest.param(
            "y ~ x + C(firm)",
            PLAIN | {"family": "negbin", "dispersion": "C(firm)"},
            id="dispersion",
        ),
    ],
)
def test_each_design_matches_its_dense_fit(formula, options):
    frame = with_more_columns(panel())
    wide, dense = (each(formula, frame, starts=1, **options) for each in (wide_fit, dense_fit))
    assert_same_fit(wide, dense)
    assert_close(wide.edf, dense.edf)
    new = frame[~frame.firm.isin([3, 77])].assign(size=lambda k: k["size"] + (k.year == 1))
    assert_close(*(quietly(each.predict, new) for each in (wide, dense)))


@pytest.mark.parametrize("penalty", [None, {"base": 1.0}])
def test_smooths_beside_a_wide_factor(penalty):
    frame = panel(empty=()).assign(x=lambda k: k.x + 0.4 * k.x**2)
    arguments, options = ("y ~ s(x) + C(firm)", frame), PLAIN | {"penalty": penalty}
    wide, dense = wide_fit(*arguments, **options), dense_fit(*arguments, **options)
    # The levels are profiled out of one criterion for the smoothness, and integrated in the other.
    assert_close(wide.edf, dense.edf, 1e-2)
    assert_close(wide.smooth_tests().iloc[:, :4], dense.smooth_tests().iloc[:, :4], 1e-2)
    assert_close(*(inference.smooth_curve(each) for each in (wide, dense)), 1e-2)
    assert_close(*(inference.with_covariance(each).bse for each in (wide, dense)), 1e-2)
    assert "s(x)" in str(wide.summary())


def test_a_learned_type_beside_a_wide_factor():
    """The two routes choose the smoothness by other criteria, so both take the wide fit's."""
    fit = wide_fit("y ~ x + C(firm)", panel(size=30, empty=()), inflation="learned", starts=1)
    wide = fit._fitted
    options = replace(wide.options, start=wide.by_part(0.9 * wide.coefficients))
    with maximum_of(Specification(wide.model, dense_dataset(wide.dataset), options)) as maximum:
        dense = maximum.fitted
    assert wide.status == dense.status == "converged"
    assert_close(wide.coefficients, dense.coefficients)
    as_if_known = replace(wide.covariance, factor=np.eye(len(wide.covariance.factor)))
    assert_close(as_if_known.errors, dense.covariance.errors, 1e-4)
    assert np.isfinite(inference.type_curve(fit)).all(axis=None)


def conditional_poisson(frame):
    """The slope that maximises the multinomial likelihood given each firm's total; its errors."""
    frame = frame[frame.groupby("firm").y.transform("sum") > 0]
    y, x, firm = frame.y, frame.x, frame.firm

    def centred(slope):
        share = np.exp(slope * x) / np.exp(slope * x).groupby(firm).transform("sum")
        mean = y.groupby(firm).transform("sum") * share
        return x - (share * x).groupby(firm).transform("sum"), mean

    slope = optimize.brentq(lambda b: y @ centred(b)[0], -2, 2, xtol=1e-13)
    within, mean = centred(slope)
    information, scores = mean @ within**2, (y * within).groupby(firm).sum()
    return slope, information**-0.5, np.sqrt(scores @ scores) / information


def test_poisson_fixed_effects_are_the_conditional_multinomial():
    frame = panel(5000, 4, level=0.0, empty=(0,))
    with pytest.warns(zj.FitWarning, match="run away") as caught:
        fit = zj.fit("y ~ x + C(firm)", frame, inflation="none")
    assert "short a panel" not in str(caught[0].message)
    with pytest.warns(zj.FitWarning, match="lie within clusters"):
        clustered = inference.with_covariance(fit, cluster="firm")
    slope, error, robust = conditional_poisson(frame)
    found = [each["base", "x"] for each in (fit.params, fit.bse, clustered.bse)]
    assert_close(found, [slope, error, robust * np.sqrt(5000 / 4999)], 1e-7)
    totals = frame.groupby("firm").y.sum()
    assert_close(fit.predict().groupby(frame.firm).sum(), totals, 1e-6)
    effect = inference.marginal_effects(fit, "x").estimate
    assert_close(effect, slope * frame.y.mean(), 1e-7)


def test_two_way_effects_match_statsmodels():
    formulas = pytest.importorskip("statsmodels.formula.api")
    from statsmodels.api import families

    frame, formula = panel(empty=()), "y ~ C(year) + C(firm) + x"
    theirs = formulas.glm(formula, frame, family=families.Poisson()).fit(cov_type="HC0", tol=1e-12)
    ours = inference.with_covariance(wide_fit(formula, frame, **PLAIN))
    assert_close(ours.params["base"][theirs.params.index], theirs.params)
    assert_close(ours.bse["base"][theirs.params.index], theirs.bse)


def test_a_reference_level_of_zeros_is_explained():
    notes = wide_fit(FORMULA, panel(empty=(0,)), **MIXTURE).notes
    assert any("choose another reference" in note for note in notes)
    assert wide_fit("y ~ 0 + x + C(firm) | z", panel(empty=(0,)), **MIXTURE).bse.isna().sum() == 1


def test_a_short_panel_warns_and_points_to_random_effects():
    frame = panel(empty=())
    with pytest.warns(zj.FitWarning, match=r"only 12 observations for each level.*\(1 \| g\)"):
        zj.fit(FORMULA, frame, **MIXTURE)
    with pytest.warns(zj.FitWarning, match="for each effective level"):
        zj.fit(FORMULA, frame, penalty={"base": 0.1}, **MIXTURE)
    zj.fit(FORMULA, frame, penalty={"base": 500.0}, **MIXTURE)
    zj.fit(FORMULA, frame, weights=np.full(len(frame), 10), **MIXTURE)


def test_levels_with_no_extra_zeros_are_said_to_narrow_the_errors():
    fit = wide_fit("y ~ x | z + C(firm)", panel(empty=(), size=6), starts=1, **MIXTURE)
    assert any("take that as known" in note for note in fit.notes)


def test_what_a_level_of_zeros_determines():
    frame, formula = panel(), "y ~ x + C(firm) | C(firm)"
    empty = frame.firm.isin([3, 77])
    for options in (MIXTURE, HURDLE):
        fit = wide_fit(formula, frame, **options)
        assert fit.status == "boundary"
        assert_close(fit.predict(frame[empty]), 0)
        assert_close(fit.predict(frame[empty], "prob_zero"), 1)
        with pytest.warns(zj.FitWarning, match="given as NaN"):
            assert fit.predict(frame[empty], "base_mean").isna().all()


def test_a_level_of_zeros_with_its_own_slope_says_nothing_beyond_its_rows():
    fit = wide_fit("y ~ x * C(firm)", panel(), **PLAIN)
    with pytest.warns(zj.FitWarning, match="given as NaN"):
        found = fit.predict({"firm": [3, 3, 3, 4], "x": [0, 6, -6, 6]})
    assert found.isna().tolist() == [False, True, True, False]


def test_a_covariate_that_is_constant_in_each_level_is_aliased():
    fit = wide_fit("y ~ size + x + C(firm)", panel(empty=()), **PLAIN)
    assert fit.params.isna().to_numpy().nonzero()[0].tolist() == [1]
    with pytest.warns(zj.FitWarning, match="aliased"):
        assert inference.marginal_effects(fit, "size").estimate.isna().all()


def test_a_small_model_keeps_the_aliasing_of_a_dense_fit():
    arguments = "y ~ size + x + C(firm)", panel(empty=())
    assert_same_fit(quietly(zj.fit, *arguments, **PLAIN), dense_fit(*arguments, **PLAIN))


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix])
def test_a_sparse_design_with_its_columns_in_any_order(kind):
    frame = panel()
    X = np.column_stack([frame.x, np.eye(210)[frame.firm]])
    X = X[:, np.random.default_rng(0).permutation(211)]
    X[5, 7], options = np.nan, MIXTURE | {"function": zj.fit_arrays, "starts": 1}
    wide, dense = wide_fit(frame.y, kind(X), **options), dense_fit(frame.y, X, **options)
    assert_same_fit(wide, dense)
    assert wide.n_dropped == 1
    for new in (X[:9], kind(X[:9])):
        assert_close(wide.predict({"base": new}), dense.predict({"base": X[:9]}))
    found = inference.average_prediction(wide, at={"base": kind(X[:1])})
    assert_close(found, inference.average_prediction(dense, at={"base": X[0]}))


def test_a_sparse_design_with_no_levels():
    rng = np.random.default_rng(0)
    X = rng.normal(0, 0.2, (3000, 220)) * (rng.random((3000, 220)) < 0.05)
    y, options = rng.poisson(np.exp(X.sum(axis=1))), PLAIN | {"function": zj.fit_arrays}
    assert_same_fit(wide_fit(y, sparse.csr_array(X), **options), dense_fit(y, X, **options))
