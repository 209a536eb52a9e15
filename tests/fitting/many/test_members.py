"""One fit of a batch, and the values for every fit and row, against each fit alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse

import zijax as zj
from tests.batches import MIXTURE, ROWS, X, Z, mixture_counts, quietly
from zijax import inference
from zijax.models import Independent

LEVEL = X[:, 2] == 1
NAMES = ["plain", "level", "gaps", "aliased", "empty", "few_zeros"]
Y = mixture_counts(6)
Y[1, LEVEL], Y[2, ::7], Y[3, LEVEL], Y[4] = 0, np.nan, np.nan, 0
Y[5] = np.random.default_rng(0).binomial(4, 0.5, ROWS)
DATA = pd.DataFrame(
    {
        "x": X[:, 1],
        "g": X[:, 2],
        "z": Z[:, 1],
        **dict(zip(NAMES, Y, strict=True)),
    },
    index=[f"r{row}" for row in range(ROWS)],
)
SIDES = "~ x + g | g"

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


@pytest.fixture(scope="module")
def many():
    return quietly(zj.fit_many, SIDES, DATA, responses=NAMES, **MIXTURE)


@pytest.fixture(scope="module")
def alone():
    names = [name for name in NAMES if name != "empty"]
    return {name: quietly(zj.fit, f"{name} {SIDES}", DATA, **MIXTURE) for name in names}


def assert_row(table, label, expected):
    """One fit's values, with NaN in the rows that it lacks."""
    assert_allclose(table.loc[label], expected.reindex(table.columns), rtol=1e-5, atol=1e-6)


def assert_same_rows(member, fit):
    assert (member.nobs, member.n_dropped) == (fit.nobs, fit.n_dropped)
    assert member.llf == pytest.approx(fit.llf)
    assert_series_equal(member.predict(), fit.predict(), atol=1e-6)


def test_a_member_holds_the_batchs_numbers_and_acts_as_the_single_fit(many, alone):
    assert set(many.status) == {"converged", "boundary", "invalid"}
    for name, fit in alone.items():
        member = many[name]
        assert_series_equal(
            member.params, many.params.loc[name], check_names=False, check_exact=True
        )
        assert (member.llf, member.status) == (many.llf[name], many.status[name])
        assert_series_equal(member.bse, fit.bse, rtol=1e-5)
        assert (member.notes, member.n_params) == (fit.notes, fit.n_params)
        assert f"{name} {SIDES}" in str(member.summary())
        assert_same_rows(member, fit)
    member, fit = pickle.loads(pickle.dumps(many["gaps"])), alone["gaps"]
    assert_frame_equal(inference.marginal_effects(member), inference.marginal_effects(fit))
    assert_frame_equal(*(inference.predict_interval(each, DATA[:5]) for each in (member, fit)))
    assert_allclose(*(inference.lr_test(each, "base:x").pvalue for each in (member, fit)), 1e-5)


def test_looking_up_a_fit(many):
    assert list(many) == NAMES == list(reversed(many))[::-1]
    assert "gaps" in many and 0 not in many
    assert many.iloc[-1].llf == many.llf["few_zeros"]
    with pytest.raises(KeyError, match="Did you mean 'plain'"):
        many["plane"]
    for label, message in [(0, "iloc"), (["plain"], "one fit"), ("empty", "zero in every row")]:
        with pytest.raises(zj.InputError, match=message):
            many[label]
    with pytest.raises(IndexError):
        many.iloc[6]
    with pytest.raises(zj.InputError, match=r"2 fits have the label 'a'.*iloc\[0\]"):
        zj.fit_many(SIDES, DATA, responses=Y[:3], names=["a", "b", "a"], **MIXTURE)["a"]


def test_fitted_rows(many, alone):
    for which in ("mean", "base_mean", "prob_zero"):
        table = many.predict(which=which)
        assert table.columns.equals(DATA.index) and table.loc["empty"].isna().all()
        for name, fit in alone.items():
            assert_row(table, name, fit.predict(which=which))
    for function in (inference.residuals, inference.zero_weights):
        table = function(many)
        for name, fit in alone.items():
            assert_row(table, name, function(fit))
    table = many.residuals("quantile", seed=3)
    for name, fit in alone.items():
        assert_row(table, name, inference.residuals(fit, "quantile", seed=3 + NAMES.index(name)))


def test_new_rows_and_one_warning(many, alone):
    new = DATA[:6].assign(x=[0, 1, np.nan, 2, 3, 4])
    with pytest.warns(zj.FitWarning) as caught:
        table = many.predict(new, "base_mean")
    assert len(caught) == 1
    assert "('level'), some rows depend on terms that run away" in str(caught[0].message)
    assert "('aliased'), some new rows depend on aliased terms" in str(caught[0].message)
    assert table.loc["level"].isna().tolist() == [True, False, True, True, False, False]
    for name, fit in alone.items():
        assert_row(table, name, fit.predict(new, "base_mean"))


def test_bad_requests(many, monkeypatch):
    for call, message in [
        (lambda: many.predict(which="maen"), "Did you mean 'mean'"),
        (lambda: many.predict(which="prob"), r"many\[label\]"),
        (lambda: many.predict(exposure=2), "describes new rows"),
        (lambda: many.residuals("deviance"), "kind="),
    ]:
        with pytest.raises(zj.InputError, match=message):
            call()
    monkeypatch.setattr("zijax.frames.limits.MAX_NUMBERS", 500)
    with pytest.raises(zj.InputError, match="6 fits by 90 rows is over the limit"):
        many.zero_weights()


def test_fits_that_stopped_short():
    options = {"max_steps": 2, "starts": 1, **MIXTURE}
    many = zj.fit_many(Y[:1], X, Z, **options)
    with pytest.warns(zj.FitWarning, match="not estimates"):
        assert_row(many.predict(), 0, quietly(zj.fit_arrays(Y[0], X, Z, **options).predict))
    with pytest.warns(zj.FitWarning, match="max_steps.*NaN"):
        assert many.residuals().isna().all(axis=None)


def test_sparse_and_labelled_responses():
    frame = pd.DataFrame(Y, NAMES, DATA.index)
    table = zj.fit_many(frame, X, Z, **MIXTURE).residuals()
    assert_series_equal(
        table.loc["plain"],
        inference.residuals(zj.fit_arrays(frame.loc["plain"], X, Z, **MIXTURE)),
        check_names=False,
    )
    assert_allclose(zj.fit_many(sparse.csr_array(Y), X, Z, **MIXTURE).residuals(), table)


def test_inputs_for_each_fit():
    rng, shape = np.random.default_rng(0), (3, ROWS)
    designs, y = X + rng.normal(0, 0.1, (*shape, 3)) * [0, 1, 0], np.minimum(Y[:3], 9)
    own = {"offset": rng.normal(0, 0.1, shape), "trials": rng.integers(9, 12, shape)}
    weights, model = rng.integers(0, 3, shape), {"family": "binomial", **MIXTURE}
    many = zj.fit_many(y, designs, Z, weights=weights, **own, **model)
    residuals, new = many.residuals(), many.predict({"base": designs, "zero": Z}, **own)
    for fit in range(3):
        extras = {name: values[fit] for name, values in own.items()}
        single = zj.fit_arrays(y[fit], designs[fit], Z, weights=weights[fit], **extras, **model)
        assert_same_rows(many[fit], single)
        assert_row(residuals, fit, inference.residuals(single))
        assert_row(new, fit, single.predict({"base": designs[fit], "zero": Z}, **extras))
    with pytest.raises(zj.InputError, match="Pass trials= again"):
        many[0].predict({"base": X, "zero": Z}, offset=0)


def test_several_responses():
    pairs, model = np.stack([Y[[0, 2]], mixture_counts(2, 5)], -1), Independent(["poisson"] * 2)
    many = zj.fit_many(pairs, X[:, :2], family=model)
    single = zj.fit_arrays(pairs[1], X[:, :2], family=model)
    assert_row(many.residuals(), 1, inference.residuals(single).stack())
    assert_row(many.predict(which="prob_all_zero"), 1, single.predict(which="prob_all_zero"))


def test_groups_share_the_rows_out():
    data = DATA.assign(site=np.tile(["n", "s"], ROWS // 2))
    data.loc["r4", "x"] = np.nan
    many = zj.fit_many("plain + gaps ~ x", data, by="site", **MIXTURE)
    new = data[:8].assign(x=0.5, site=["s"] * 4 + ["n"] * 3 + [None])
    weights, predicted = many.zero_weights(), many.predict(new)
    assert weights.index.tolist() == ["plain", "gaps"] and "n" not in many
    for response in weights.index:
        fits = {k: zj.fit(f"{response} ~ x", rows, **MIXTURE) for k, rows in data.groupby("site")}
        assert_same_rows(many["n", response], fits["n"])
        assert_row(weights, response, pd.concat(map(inference.zero_weights, fits.values())))
        expected = pd.concat(fits[site].predict(rows) for site, rows in new.groupby("site"))
        assert_row(predicted, response, expected)
    with pytest.raises(zj.InputError, match=r"'w' in row 'r0' .* is not a fitted group"):
        many.predict(new.assign(site="w"))


@pytest.mark.parametrize("form", ["shared", "own", "formula", "groups"])
def test_an_exposure_of_zero(form):
    idle = np.isin(np.arange(ROWS), [2, 11])
    y, t = np.where(idle, 0, mixture_counts(3)), np.where(idle, 0, np.linspace(0.8, 1.2, ROWS))
    y[1, 11], y[2, 2] = 3, np.nan
    data = pd.DataFrame({"a": y[0], "b": y[1], "c": y[2], "x": X[:, 1], "g": X[:, 2], "t": t})
    if form in ("shared", "own"):
        exposure = t if form == "shared" else np.tile(t, (3, 1))
        many = zj.fit_many(sparse.csr_array(y), X, exposure=exposure, **MIXTURE)
    else:
        by = "site" if form == "groups" else None
        many = zj.fit_many("a + b + c ~ x + g", data.assign(site=1), by=by, exposure="t", **MIXTURE)
    assert many.status.tolist() == ["converged", "invalid", "converged"]
    assert "not 0 where the exposure is 0 (3 in row 11)" in many.notes[-1]
    assert many.n_dropped.tolist() == [0, 0, 1]
    for fit in (0, 2):
        without = zj.fit_arrays(y[fit, ~idle], X[~idle], exposure=t[~idle], **MIXTURE)
        assert_allclose(
            [many.bic.iloc[fit], *many.bse.iloc[fit]], [without.bic, *without.bse], 1e-5
        )
        single = zj.fit_arrays(y[fit], X, exposure=t, **MIXTURE)
        assert_same_rows(many.iloc[fit], single)
        assert_allclose(many.predict().iloc[fit], single.predict().reindex(data.index), 1e-6)
    assert many.zero_weights().iloc[0, 2] == 1 and many.residuals().iloc[0, 2] == 0
