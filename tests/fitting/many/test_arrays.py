"""Batches of arrays, against each fit alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from tests.batches import MIXTURE, ROWS, X, Z, assert_as_alone, mixture_counts, quietly


def hard_responses():
    Y, rng = mixture_counts(14), np.random.default_rng(3)
    Y[1] = 0
    Y[2] = rng.poisson(3, ROWS) + 1
    Y[3] = rng.binomial(4, 0.5, ROWS)
    Y[4, X[:, 2] == 1] = 0
    Y[5, 7], Y[6, 7], Y[7, 7] = -1, 2.5, np.inf
    Y[8] = rng.poisson(1e6, ROWS) * (Y[8] > 0)
    Y[9, ::4] = np.nan
    Y[10, X[:, 2] == 1] = np.nan
    Y[11] = np.nan
    Y[12, 4:] = np.nan
    return Y


def test_hard_fits_equal_each_alone_with_one_warning():
    Y = hard_responses()
    with pytest.warns(zj.FitWarning) as caught:
        many = zj.fit_many(Y, X, Z, progress=False, **MIXTURE)
    assert len(caught) == 1
    assert "invalid in 6 of 14 fits (1, 5, 6, …)" in str(caught[0].message)
    assert "aliased, and reported as NaN, in 1 of 14 fits (10): base: x2" in str(caught[0].message)
    assert set(many.status[[2, 4]]) == {"boundary"}
    assert many.converged.tolist() == (many.status == "converged").tolist()
    assert many.n_dropped.tolist() == np.isnan(Y).sum(axis=1).tolist()
    for fit, y in enumerate(Y):
        assert_as_alone(many, fit, y, X, Z, **MIXTURE)


def test_bad_neighbours_and_block_boundaries_change_nothing():
    """Slow fits are carried from block to block, and must take the same steps as at the start."""
    hard = hard_responses()[:9]
    few = quietly(zj.fit_many, hard, X, Z, **MIXTURE)
    order = np.random.default_rng(0).choice(9, 1300, p=[0.06] + [0.01] * 7 + [0.87])
    many = quietly(zj.fit_many, hard[order], X, Z, **MIXTURE)
    np.testing.assert_array_equal(many._outcome.steps, few._outcome.steps[order])
    np.testing.assert_array_equal(many.status, few.status.iloc[order])
    np.testing.assert_allclose(many.llf, few.llf.iloc[order], rtol=1e-12)
    np.testing.assert_allclose(many.bse, few.bse.iloc[order], rtol=1e-8)


def test_shared_weights_gaps_and_bad_scales():
    Y, design = mixture_counts(3), X.copy()
    design[:, 1] = 50_000 + 15_000 * design[:, 1]
    design[5, 1] = np.nan
    weights = np.random.default_rng(0).integers(1, 4, ROWS) * (np.arange(ROWS) != 9)
    Y[:, 9] = -4
    many = quietly(zj.fit_many, Y, design, Z, weights=weights, **MIXTURE)
    assert many.converged.all() and many.n_dropped.tolist() == [1, 1, 1]
    for fit, y in enumerate(Y):
        assert_as_alone(many, fit, y, design, Z, weights=weights, **MIXTURE)


def test_weights_for_each_fit():
    Y, rng = mixture_counts(6), np.random.default_rng(0)
    weights = rng.integers(0, 3, Y.shape).astype(float)
    weights[1, X[:, 2] == 0] = 0
    weights[2, 3], weights[3, 3], weights[4] = -1, np.inf, 0
    weights[5, 0], Y[5, 0] = 0, -np.inf
    many = quietly(zj.fit_many, Y, X, Z, weights=weights, **MIXTURE)
    assert many.params.loc[1, "base"].isna().tolist() == [False, False, True]
    for fit, y in enumerate(Y):
        assert_as_alone(many, fit, y, X, Z, weights=weights[fit], **MIXTURE)


@pytest.mark.parametrize(
    "options",
    [{"penalty": 2.0}, {"max_steps": 2, "starts": 1}, {"start": {"base": [1, 0, 0]}, "starts": 3}],
)
def test_options_reach_every_fit(options):
    Y = hard_responses()[[0, 4, 9]]
    many = quietly(zj.fit_many, Y, X, Z, **MIXTURE, **options)
    for fit, y in enumerate(Y):
        assert_as_alone(many, fit, y, X, Z, **MIXTURE, **options)


def test_a_design_offset_and_exposure_for_each_fit():
    rng = np.random.default_rng(4)
    designs = np.stack([np.ones((6, ROWS)), *rng.normal(size=(2, 6, ROWS))], axis=-1)
    exposure, offset = rng.uniform(1, 3, (6, ROWS)), rng.normal(size=(6, ROWS))
    shared = rng.normal(0, 0.2, ROWS)
    Y = rng.negative_binomial(3, 3 / (3 + 2 * exposure)) * (rng.random((6, ROWS)) < 0.7)
    designs[1, :, 2] = 2 * designs[1, :, 1]
    designs[2, 3, 1], exposure[3, 3], offset[4, 3] = np.inf, 0, np.inf
    Y[5] = rng.binomial(5, exposure[5] / 4)
    model = {"family": "negbin", "inflation": "hurdle"}
    extras = {"exposure": exposure, "offset": {"base": shared, "zero": offset}}
    many = quietly(zj.fit_many, Y, designs, Z, **extras, **model)
    assert many.status.tolist() == ["converged"] * 2 + ["invalid"] * 3 + ["boundary"]
    for fit, y in enumerate(Y):
        extras = {"exposure": exposure[fit], "offset": {"base": shared, "zero": offset[fit]}}
        assert_as_alone(many, fit, y, designs[fit], Z, **extras, **model)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_sparse_responses_are_made_dense_only_in_blocks(form, monkeypatch):
    Y = mixture_counts(1200, base=(2.5, 0.3, -0.2)).astype(np.float32)
    Y[17, 3] = np.nan
    dense = quietly(zj.fit_many, Y, X, Z, starts=1, **MIXTURE)
    lengths, to_dense = [], sparse.csr_array.toarray
    monkeypatch.setattr(
        sparse.csr_array, "toarray", lambda a: lengths.append(a.shape[0]) or to_dense(a)
    )
    many = quietly(zj.fit_many, form(Y), X, Z, starts=1, **MIXTURE)
    assert max(lengths) < len(Y)
    pd.testing.assert_frame_equal(many.params, dense.params)


def test_labels_and_pickling():
    Y = pd.DataFrame(mixture_counts(2), index=pd.Index(["a", "b"], name="gene")).astype("Int64")
    Y.iloc[0, 0] = pd.NA
    many = zj.fit_many(Y, pd.DataFrame(X, columns=["one", "x", "g"]), Z, **MIXTURE)
    many = pickle.loads(pickle.dumps(many))
    assert many.nobs.to_dict() == {"a": ROWS - 1, "b": ROWS}
    assert many.params["base"].columns.tolist() == ["one", "x", "g"]
    assert many.tidy().columns[:3].tolist() == ["gene", "part", "term"]
    assert repr(many) == "<ManyResult: poisson, mixture; 2 fits; 2 converged>"
    named = zj.fit_many(mixture_counts(2), X, Z, names=["p", "q"], **MIXTURE)
    assert named.llf.index.tolist() == ["p", "q"]


def test_a_raw_offset_warns_and_a_logged_one_does_not(monkeypatch):
    monkeypatch.setattr("zijax.fitting.many.fit.run_jobs", lambda *_, **__: 1 / 0)
    rng = np.random.default_rng(0)
    size = np.exp(rng.normal(7, 1, ROWS))
    Y = sparse.csr_array(rng.poisson(size / 500, (5, ROWS)))
    with pytest.raises(ZeroDivisionError):
        zj.fit_many(Y, X, offset=np.log(size))
    for offset in (size, np.tile(size, (5, 1))):
        with pytest.warns(zj.DataWarning, match="exposure="), pytest.raises(ZeroDivisionError):
            zj.fit_many(Y, X, offset=offset)


Y3 = mixture_counts(3)
LETTERED = pd.DataFrame(X, index=[f"c{row}" for row in range(ROWS)])


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ((Y3.T, X), {}, "Transpose it"),
        ((Y3[0], X), {}, r"needs \(fits, rows\)"),
        ((Y3[:0], X), {}, "at least one"),
        (([[1, 2], [3]], X), {}, "Cannot read Y"),
        ((Y3,), {}, "Give X"),
        ((Y3, np.ones((2, ROWS, 1))), {}, "a design for each fit"),
        ((Y3, np.where(X > 2, np.inf, X)), {}, "not finite"),
        ((Y3, X), {"weights": np.ones((2, ROWS))}, "weights= has shape"),
        ((Y3, X), {"weights": -np.ones(ROWS)}, "negative"),
        ((Y3, X), {"trials": Y3}, "has no trials"),
        ((Y3, X), {"family": "binomial"}, "needs trials"),
        ((Y3, X, np.ones((3, ROWS, 1))), {"inflation": "none"}, "no zero part"),
        ((Y3, X), {"by": "g"}, "goes with a formula"),
        ((Y3, X), {"names": ["a"]}, "one label for each"),
        ((pd.DataFrame(Y3, columns=LETTERED.index[::-1]), LETTERED), {}, "may not match"),
        ((hard_responses()[8:], X), {"missing": "raise"}, "fit 1, row 0 has a missing value"),
    ],
)
def test_bad_input(args, options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.fit_many(*args, **options)


def test_a_frame_for_each_fit_must_have_the_responses_columns():
    cells = [f"cell {i}" for i in range(ROWS)]
    counts = pd.DataFrame(np.ones((2, ROWS)), columns=cells)
    with pytest.raises(zj.InputError, match="columns of the responses"):
        zj.fit_many(counts, X, offset=counts[cells[::-1]])
