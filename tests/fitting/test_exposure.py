"""An exposure of 0, against the fit without that row."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import zijax as zj
from tests.batches import MIXTURE, ROWS, X, Z, mixture_counts, quietly
from zijax import inference
from zijax.models import AtValues, Independent
from zijax.models.resolve import make_model
from zijax.models.unexposed import unexposed_value
from zijax.running.rowwise import quantity, quantity_names

IDLE = np.isin(np.arange(ROWS), [0, 17, 40])
DATA = pd.DataFrame(
    {
        "y": np.where(IDLE, 0, mixture_counts(1)[0]),
        "x": X[:, 1],
        "z": Z[:, 1],
        # One level has no other rows.
        "g": np.where(IDLE, "a", np.where(X[:, 2], "b", "c")),
        "t": np.where(IDLE, 0, np.linspace(0.8, 1.2, ROWS)),
    },
    index=[f"r{row}" for row in range(ROWS)],
)
FORMULA = "y ~ scale(x) + g | z"


@pytest.fixture(scope="module")
def fits():
    return [zj.fit(FORMULA, rows, exposure="t", **MIXTURE) for rows in (DATA, DATA[~IDLE])]


def assert_same_fit(fit, without):
    assert_series_equal(fit.params, without.params)
    assert_series_equal(fit.bse, without.bse)
    assert (fit.llf, fit.bic) == pytest.approx((without.llf, without.bic))
    assert (fit.nobs, fit.n_dropped) == (without.nobs, without.n_dropped)


@pytest.mark.parametrize("inflation", ["mixture", "hurdle", "truncated"])
def test_the_fit_is_that_without_the_rows(inflation):
    data = DATA.assign(y=DATA.y + (inflation == "truncated") * ~IDLE)
    data.loc["r3", "x"] = np.nan
    options = {"inflation": inflation, "exposure": "t"}
    fit, without = (zj.fit("y ~ scale(x) + g", rows, **options) for rows in (data, data[~IDLE]))
    assert_same_fit(fit, without)
    assert fit.n_dropped == 1
    assert fit.predict().index.equals(data.index.drop("r3"))


def test_arrays():
    y, t = DATA.y.to_numpy(), DATA.t.to_numpy()
    fit = zj.fit_arrays(y, X, Z, exposure=t, **MIXTURE)
    assert_same_fit(fit, zj.fit_arrays(y[~IDLE], X[~IDLE], Z[~IDLE], exposure=t[~IDLE], **MIXTURE))
    assert_array_equal(fit.predict({"base": X, "zero": Z}, exposure=t) == 0, IDLE)
    with pytest.raises(zj.InputError, match=r"'y', the value 2 in row 17 .* exposure= is 0"):
        zj.fit_arrays(np.where(np.arange(ROWS) == 17, 2, y), X, exposure=t)


@pytest.mark.parametrize("data", [None, DATA], ids=["fitted", "new"])
def test_the_rows_predict_a_certain_zero(fits, data):
    fit, without = fits
    for which, value in {"mean": 0, "variance": 0, "prob_zero": 1, "prob": [1, 0, 0]}.items():
        options = {"which": which, "counts": [0, 1, 2] if which == "prob" else None}
        found = fit.predict(data, **options)
        assert found.index.equals(DATA.index)
        assert (found[IDLE] == value).all(axis=None)
        assert_allclose(found[~IDLE], without.predict(**options))
        table = inference.predict_interval(fit, data, **options)
        assert_frame_equal(table[~IDLE], inference.predict_interval(without, **options))
        assert (table[IDLE]["std_error"] == 0).all(axis=None)
        for column in ("estimate", "lower", "upper"):
            assert (table[IDLE][column] == value).all(axis=None)
    draws = fit.simulate(2, seed=0, data=data)
    assert not draws[IDLE].any(axis=None)
    assert_frame_equal(draws[~IDLE], without.simulate(2, seed=0))


def test_new_rows_that_all_lack_exposure_or_have_gaps(fits):
    rows = DATA[:3].assign(x=[0, np.nan, 0])
    assert_array_equal(fits[0].predict(rows, exposure=0), [0, np.nan, 0])
    with pytest.raises(zj.InputError, match="is negative"):
        fits[0].predict(rows, exposure=-1)


@pytest.mark.parametrize(
    ("family", "inflation"),
    [
        ("negbin", "multiplicative"),
        ("poisson", AtValues([0, 2])),
        (Independent(["poisson"] * 2), "multiplicative"),
    ],
)
def test_each_quantity_is_the_limit_of_a_vanishing_mean(family, inflation):
    model = make_model(family, inflation)
    at = {part: np.full(1, -40.0 if part.startswith("base") else 0.0) for part in model.parts}
    # A row with no exposure is never positive, so it has no positive mean.
    assert np.isnan(unexposed_value(model, "positive_mean"))
    for which in set(quantity_names(model)) - {"positive_mean"}:
        assert_allclose(quantity(model, which, at)[0], unexposed_value(model, which), atol=1e-12)


def test_diagnostics_and_averages(fits):
    fit, without = fits
    for function, value in ((inference.residuals, 0), (inference.zero_weights, 1)):
        assert_array_equal(function(fit)[IDLE], value)
        assert_series_equal(function(fit)[~IDLE], function(without))
    assert inference.effective_sample_size(fit) == inference.effective_sample_size(without)
    assert_frame_equal(inference.marginal_effects(fit), inference.marginal_effects(without))

    high = (DATA.t[~IDLE] > 1).to_numpy()
    at = {"t": lambda t: t * (t > 1)}
    found = inference.average_prediction(fit, at=at).iloc[0, :2]
    among = inference.average_prediction(without, by=high).loc[True].iloc[:2]
    assert_allclose(found, among * high.mean())
    assert inference.average_prediction(fit, "prob_zero", at={"t": 0}).iloc[
        0, :2
    ].tolist() == pytest.approx([1, 0])
    assert (inference.marginal_effects(fit, at={"t": 0}).estimate == 0).all()


def test_what_is_refused():
    with pytest.raises(zj.InputError, match=r"'y', the value 1 in row 'r0'.*column 't'.* is 0"):
        zj.fit(FORMULA, DATA.assign(y=1), exposure="t")
    with pytest.raises(zj.InputError, match="every exposure is zero"):
        zj.fit(FORMULA, DATA[IDLE], exposure="t")
    with pytest.raises(zj.InputError, match=r"from t = 0.*exposure="):
        zj.fit("y ~ offset(log(t))", DATA)
    with pytest.raises(zj.InputError, match=r"-inf.*exposure="):
        zj.fit("y ~ x", DATA, offset=np.where(IDLE, -np.inf, 0))


def test_a_stream_with_a_chunk_of_nothing_else(fits):
    chunks = [DATA[:1], DATA[1:30], DATA[30:]]
    fit = zj.fit_stream(FORMULA, chunks, exposure="t", **MIXTURE)
    assert_same_fit(fit, fits[1])
    assert_allclose(fit.predict(DATA), fits[0].predict())
    with pytest.raises(zj.InputError, match=r"Chunk 0.* is impossible"):
        zj.fit_stream(FORMULA, [DATA[:1].assign(y=1), DATA[1:]], exposure="t")


def test_a_study_leaves_the_rows_out():
    options = {"params": {"base": [1, 0.3]}, "inflation": "none", "exposure": "t", "seed": 0}
    found, without = (
        quietly(zj.studies.study, "~ x", design=rows, replicates=4, **options)
        for rows in (DATA, DATA[~IDLE])
    )
    assert_frame_equal(found.params, without.params)
    with pytest.raises(zj.InputError, match="exposure must be 0 in the same rows"):
        zj.studies.study("~ x", design=DATA, models={"a": {"exposure": None}}, **options)


def test_solve_gives_the_rows_no_weight_and_no_derivative():
    y, t = DATA.y.to_numpy(), DATA.t.to_numpy()

    def llf(t, y, X):
        return zj.solve(y, X, exposure=t, inflation="none").llf

    value, slope = jax.value_and_grad(llf)(t, y, X)
    without = zj.fit_arrays(y[~IDLE], X[~IDLE], exposure=t[~IDLE], inflation="none")
    assert_allclose(value, without.llf)
    # By the envelope theorem, the derivative is (y − mean) / t.
    assert_allclose(slope[~IDLE], (y[~IDLE] - without.predict()) / t[~IDLE], atol=1e-7)
    assert_array_equal(slope[IDLE], 0)
    assert zj.solve(y + 1, X, exposure=t, inflation="none").status == zj.Status.INVALID.code
