"""A lasso's estimates meet its optimality conditions, for every model and kind of design."""

import jax
import numpy as np
import pytest
from scipy import optimize

import zijax as zj
from tests import extension_cases
from tests.cases import CASES, ids
from tests.inference.samples import chemists, repeated
from tests.lasso.conditions import (
    WIDE,
    assert_optimal,
    designs_of,
    lasso,
    sample,
    scores,
    sparing_intercepts,
)
from zijax.engine.lasso_step import quadratic_maximum
from zijax.families.base import role_of
from zijax.numerics.promotion import standard_promotion


def check_model(case, y, x, trials, l1):
    """x has an effect, and two faint columns of noise beside it have none."""
    rows, has_zero = len(y), any(role_of(part) == "zero" for part in case.model.parts)
    noise = np.random.default_rng(1).normal(size=(rows, 2)) * [1, 0.02]
    design = np.column_stack([np.ones(rows), x, noise])
    fit = zj.fit_arrays(
        y, design, design if has_zero else None, trials=trials, l1=l1, **case.options
    )
    assert fit.converged
    designs = {
        part: design if role_of(part) in ("base", "zero") else np.ones((rows, 1))
        for part in case.model.parts
    }
    weights = sparing_intercepts(fit, l1)
    assert_optimal(fit.params, scores(fit, y, designs, trials=trials), weights)
    penalised = fit.params[weights > 0]
    assert (penalised == 0).any()
    assert (penalised != 0).any()
    assert fit.n_params == np.count_nonzero(fit.params)


@pytest.mark.parametrize("case", CASES, ids=ids)
def test_every_model(case):
    rows = 4000
    x = np.random.default_rng(3).uniform(-1, 1, rows)
    at = case.at((rows,))
    at["base"] = at["base"] + 0.7 * x
    with standard_promotion():
        y = np.asarray(jax.jit(lambda at: case.model.sample(jax.random.key(3), at))(at))
    check_model(case, y, x, case.trials, 10.0)


@pytest.mark.parametrize("name", extension_cases.CASE_NAMED)
def test_every_extension(name):
    case = extension_cases.CASE_NAMED[name]
    y, design, trials, _ = extension_cases.simulate(case, 4000)
    check_model(case, y, design[:, 1], trials, 10.0)


def test_the_elastic_net_with_weights_and_exposure():
    data = sample()
    fit = zj.fit(WIDE, data, l1=25, penalty=40, weights="w", exposure="t")
    given = {"weights": data.w.to_numpy(float), "offset": np.log(data.t.to_numpy())}
    score = scores(fit, data.y.to_numpy(), designs_of(fit), **given)
    assert_optimal(fit.params, score, sparing_intercepts(fit, 25), sparing_intercepts(fit, 40))
    copies = zj.fit(WIDE, repeated(data), l1=25, penalty=40, exposure="t")
    np.testing.assert_allclose(fit.params, copies.params, atol=1e-9)
    assert fit.bic == pytest.approx(copies.bic)


def test_the_elastic_net_counts_as_the_ridge_on_what_it_selects():
    data = sample()
    fit = zj.fit("y ~ a + b + c + d", data, inflation="none", l1=60, penalty=300)
    x = designs_of(fit)["base"][:, fit.params != 0]
    information = x.T @ (x * fit.predict().to_numpy()[:, None])
    ridge = np.diag(sparing_intercepts(fit, 300.0)[fit.params != 0])
    assert 1 < x.shape[1] < 5
    assert fit.n_params == pytest.approx(
        np.trace(np.linalg.solve(information + ridge, information))
    )
    assert fit.edf.sum() == pytest.approx(fit.n_params)


def test_weights_by_part_and_by_term():
    data = sample()
    l1 = {"base": {"Intercept": 5, "a": 1e4, "c": 50}, "zero": [0, 0, 30]}
    fit = zj.fit(WIDE, data, l1=l1)
    weights = np.array([5, 1e4, 0, 50, 0, 0, 0, 0, 0, 30])
    assert_optimal(fit.params, scores(fit, data.y.to_numpy(), designs_of(fit)), weights)
    assert fit.params["base", "a"] == 0 != fit.params["base", "d"]


@pytest.mark.parametrize("inflation", ["multiplicative", "mixture"])
def test_more_columns_than_rows(inflation):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(80), rng.normal(size=(80, 300))])
    y = rng.poisson(np.exp(1.2 + 0.6 * x[:, 1] - 0.5 * x[:, 2])) * (rng.random(80) < 0.75)
    fit = zj.fit_arrays(y, x, inflation=inflation, l1=8)
    assert fit.converged
    assert_optimal(fit.params, scores(fit, y, designs_of(fit)), sparing_intercepts(fit, 8))
    assert fit.params["base", "x1"] > 0 > fit.params["base", "x2"]
    assert fit.n_params < 80


@pytest.mark.parametrize("start", [None, {"base": [0, 0.2, 0.2, 0]}])
def test_a_repeated_column_changes_no_prediction_and_is_named(start):
    data = sample().assign(twin=lambda d: d.a)
    single = zj.fit("y ~ a + b", data, l1=10)
    with pytest.warns(zj.FitWarning, match="arbitrary.*base: a; base: twin"):
        fit = zj.fit("y ~ a + twin + b", data, l1=10, start=start)
    np.testing.assert_allclose(fit.predict(), single.predict(), rtol=1e-8)
    assert fit.n_params == single.n_params
    assert start or fit.params["base", "twin"] == 0


def test_a_ridge_shares_an_effect_and_a_cheaper_copy_takes_it_all():
    data = sample().assign(twin=lambda d: d.a, double=lambda d: 2 * d.a, one=1.0, none=0.0)
    shared = zj.fit("y ~ a + twin", data, l1=10, penalty=1).params["base"]
    assert shared["a"] == pytest.approx(shared["twin"])
    cheaper = zj.fit("y ~ a + double + none", data, l1=10).params["base"]
    assert cheaper["a"] == cheaper["none"] == 0 < cheaper["double"]
    with pytest.warns(zj.FitWarning, match="aliased.*twin"):
        spared = zj.fit("y ~ a + twin + double + one", data, l1={"base": {"double": 1, "one": 1}})
    np.testing.assert_array_equal(spared.params["base"].iloc[2:], [np.nan, 0, 0])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_shifts_change_nothing(unit):
    data = sample().assign(a=lambda d: unit * (d.a + 1e4))
    base, zero = [0, 32 * unit, *[32] * 5], [0, 32 * unit, 32]
    fit = zj.fit(WIDE, data, l1={"base": base, "zero": zero})
    np.testing.assert_allclose(fit.predict(), lasso().predict(), rtol=1e-7)
    np.testing.assert_array_equal(fit.params == 0, lasso().params == 0)


def test_the_ends_of_the_range_are_the_plain_fits():
    data = sample()
    np.testing.assert_allclose(zj.fit(WIDE, data, l1=1e-9).params, zj.fit(WIDE, data).params, 1e-7)
    empty = zj.fit(WIDE, data, l1=1e300)
    assert (empty.n_params, empty.llf) == (2, pytest.approx(zj.fit("y ~ 1", data).llf))
    for plain in (zj.fit(WIDE, data, l1=0), zj.fit("y ~ 1", data, l1=5)):
        assert plain.bse.notna().all()


def test_every_coefficient_can_be_zero():
    fit = zj.fit("y ~ 0 + c + d", sample(), inflation="none", l1=1e4)
    assert (fit.converged, fit.n_params, fit.params.tolist()) == (True, 0, [0, 0])
    assert fit.bse.isna().all()
    np.testing.assert_array_equal(fit.predict(), 1)


def test_separation_is_a_boundary_only_where_there_is_no_penalty():
    data = sample().assign(y=lambda d: d.y * (d.g != "w"))
    assert zj.fit("y ~ a + g", data, l1=2).converged
    with pytest.warns(zj.FitWarning, match=r"run away.*g\[T.w\]"):
        fit = zj.fit("y ~ a + c + g", data, l1={"base": {"a": 2, "c": 100}})
    assert (fit.status, fit.params["base", "c"]) == ("boundary", 0)
    assert_optimal(
        fit.params, scores(fit, data.y.to_numpy(), designs_of(fit)), [0, 2, 100, 0, 0, 0]
    )


def test_a_mixture_leaves_the_boundary_of_its_empty_fit():
    """Without covariates, the negative binomial needs no extra zeros."""
    model = {"family": "negbin", "inflation": "mixture"}
    formula = "art ~ fem + kid5 + ment | kid5 + ment"
    with pytest.warns(zj.FitWarning, match="boundary"):
        assert zj.fit(formula, chemists(), l1=1e4, **model).status == "boundary"
    fit = zj.fit(formula, chemists(), l1=3, **model)
    assert fit.converged
    assert fit.params["zero", "ment"] < 0
    score = scores(fit, chemists().art.to_numpy(), designs_of(fit))
    assert_optimal(fit.params, score, sparing_intercepts(fit, 3))


def test_a_fit_that_is_cut_short_or_impossible_says_so():
    with pytest.warns(zj.FitWarning, match="max_steps"):
        assert zj.fit(WIDE, sample(), l1=1, max_steps=2, starts=1).status == "max_steps"
    with pytest.warns(zj.FitWarning, match="invalid"):
        assert zj.fit(WIDE, sample(), l1=1, offset=1e308 * np.sign(sample().c)).status == "invalid"
    with pytest.raises(zj.InputError, match="zero in every row"):
        zj.fit(WIDE, sample().assign(y=0), l1=1)


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_step_against_a_bounded_optimiser(seed):
    rng = np.random.default_rng(seed)
    root, start = rng.normal(size=(14, 12)), rng.normal(size=12) * (rng.random(12) < 0.5)
    information, score = root.T @ root, 5 * rng.normal(size=12)
    weights = rng.uniform(0, 6, 12) * (np.arange(12) > 1)
    found = quadratic_maximum(start, score, information, weights)
    assert_optimal(found, score - information @ (found - start), weights, tolerance=1e-10)

    def loss(halves):
        step = halves[:12] - halves[12:] - start
        return step @ information @ step / 2 - score @ step + np.tile(weights, 2) @ halves

    other = optimize.minimize(loss, np.zeros(24), bounds=[(0, None)] * 24).fun
    assert loss(np.maximum(np.concatenate([found, -found]), 0)) <= other + 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": -1}, "l1= for 'base' must be finite"),
        ({"l1": np.nan}, "l1= for 'base' must be finite"),
        ({"l1": [1, 2]}, "l1= takes a number"),
        ({"l1": {"base": [1, 2]}}, "l1= for 'base' has shape"),
        ({"l1": {"base": {"e": 1}}}, "l1= names 'e'"),
        ({"l1": {"dispersion": 1}}, "l1= names 'dispersion'"),
        ({"l1": 1, "parts": {"zero": "~ s(a)"}}, "cannot go with a smooth"),
        ({"l1": {"base": 1}, "parts": {"zero": "~ te(a, b)"}}, "cannot go with a smooth"),
        ({"l1": 1, "inflation": "learned"}, "cannot go with a smooth or a learned type"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.fit("y ~ a + b", sample(), **options)
