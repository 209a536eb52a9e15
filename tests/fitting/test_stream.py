"""`fit_stream`, against the fit to all the rows at once."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import zijax as zj
from zijax.running import chunk_formula, overview, sources

ROWS = 900


def draw(rows=ROWS):
    """Sorted by group, so that no early chunk has every level."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {
            "g": np.sort(rng.choice(["a", "b", "c"], rows))[::-1],
            "x": rng.normal(2000, 10, rows),
            "t": rng.uniform(0.5, 2, rows),
            "w": rng.integers(0, 3, rows),
        }
    )
    mean = df.t * np.exp(0.8 + 0.03 * (df.x - 2000) + 0.3 * (df.g == "b"))
    return df.assign(y=rng.poisson(mean) * (rng.random(rows) < 0.7))


def cut(df, edges=(0, 1, 1, 200, 650, None)):
    return [df.iloc[first:last] for first, last in itertools.pairwise(edges)]


def arrays(df):
    return df.y.to_numpy(), np.column_stack([np.ones(len(df)), df.x])


def assert_same(streamed, whole):
    assert streamed.status == whole.status
    assert (streamed.nobs, streamed.n_dropped) == (whole.nobs, whole.n_dropped)
    assert_allclose([streamed.llf, streamed.bic], [whole.llf, whole.bic], rtol=1e-9)
    known = whole.bse.notna()
    assert_series_equal(streamed.params[known], whole.params[known], rtol=1e-6)
    assert_series_equal(streamed.bse, whole.bse, rtol=1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ scale(x) + g | g",
        "y ~ bs(x, df=4) + C(g, Treatment('a')) + offset(log(t)) | C(t > 1)",
        "y ~ . | poly(x, 2)",
    ],
)
def test_frames_give_the_whole_fit(formula):
    df = draw()
    df.loc[[0, 5, 700], "x"] = np.nan
    options = {"weights": "w", "exposure": "t", "penalty": {"zero": 0.5}}
    streamed, whole = zj.fit_stream(formula, cut(df), **options), zj.fit(formula, df, **options)
    assert_same(streamed, whole)
    assert str(streamed.summary()) == str(whole.summary())
    new = df[df.w > 0].tail(20)
    restored = pickle.loads(pickle.dumps(streamed))
    assert_frame_equal(restored.predict(new, "linear"), whole.predict(new, "linear"), rtol=1e-6)


def test_other_frames_and_categories_that_differ_by_chunk():
    df = draw()
    whole = zj.fit("y ~ x + w", df.astype({"w": "category"}))
    chunks = [each.astype({"w": "category"}) for each in cut(df)]
    assert_same(zj.fit_stream("y ~ x + w", chunks), whole)
    chunks = [pl.from_pandas(each) for each in cut(df)]
    assert_same(zj.fit_stream("y ~ x + g", chunks), zj.fit("y ~ x + g", df))


def test_arrays_in_any_order_from_a_reused_buffer():
    df = draw()
    df.loc[:99, "w"] = 0
    (y, X), Z, rng = arrays(df), 1.0 + (df.g == "a").to_numpy(), np.random.default_rng(1)

    def source():
        buffer = np.empty((100, 2))
        for first in rng.permutation(np.arange(0, ROWS, 100)):
            rows = slice(first, first + 100)
            buffer[:] = X[rows]
            yield {"y": y[rows], "X": buffer, "Z": Z[rows], "weights": df.w.to_numpy()[rows]}

    streamed = zj.fit_stream(data=source, exposure=2)
    assert_same(streamed, zj.fit_arrays(y, X, Z, weights=df.w, exposure=2))
    with pytest.raises(zj.InputError, match="zero part has covariates"):
        streamed.predict(X)


def test_hard_cases_get_the_same_diagnosis():
    df = draw()
    df = df.assign(y=df.y * (df.g != "b"), twin=2 * df.x)
    with pytest.warns(zj.FitWarning, match="aliased.*boundary"):
        streamed, whole = zj.fit_stream("y ~ x + twin + g", cut(df)), zj.fit("y ~ x + twin + g", df)
    assert_same(streamed, whole)
    assert streamed.notes == whole.notes


def test_many_rows_take_few_passes_and_little_memory(monkeypatch):
    for module in (overview, sources):
        monkeypatch.setattr(module, "SAMPLE_ROWS", 2000)
    readings = []

    def source(chunks):
        readings.append(chunks)
        for seed in range(chunks):
            rng = np.random.default_rng(seed)
            X = np.column_stack([np.ones(8000), rng.normal(size=(8000, 7))])
            yield rng.poisson(np.exp(0.5 + 0.3 * X[:, 1])) * (rng.random(8000) < 0.7), X, X

    y, X, _ = next(source(1))
    assert_same(zj.fit_stream(data=lambda: source(1)), zj.fit_arrays(y, X, X))
    tracemalloc.start()
    fit = zj.fit_stream(data=lambda: source(40))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (fit.nobs, fit.converged) == (320_000, True)
    assert peak < 0.5 * 40 * X.nbytes
    assert readings.count(40) <= 6


def test_a_transform_learnt_from_a_sample_is_announced_and_used_for_every_row(monkeypatch):
    monkeypatch.setattr(chunk_formula, "LEARNING_ROWS", 400)
    df = draw()
    df.loc[777, "g"] = "rare"
    df.loc[777, "y"] = 3
    with pytest.warns(zj.DataWarning, match=r"scale\(x\) learnt .* 400 of the 900 rows"):
        streamed = zj.fit_stream("y ~ scale(x) + g", cut(df))
    whole = zj.fit("y ~ scale(x) + g", df)
    assert_frame_equal(streamed.predict(df, "linear"), whole.predict(df, "linear"), rtol=1e-6)
    fixed = "y ~ scale(t, center=1, scale=2) + bs(x, knots=[2000], degree=2) + g"
    assert_same(zj.fit_stream(fixed, cut(df)), zj.fit(fixed, df))


def test_what_needs_the_rows_is_refused():
    fit = zj.fit_stream("y ~ x", cut(draw()))
    for use in (fit.predict, fit.simulate, lambda: fit.cov_params("expected")):
        with pytest.raises(zj.InputError, match="needs the fitted rows"):
            use()


@pytest.mark.parametrize("formula", [None, "y ~ x"])
@pytest.mark.parametrize("fault", ["exhausted", "value", "sign", "pairing"])
def test_a_source_that_changes_is_an_error(formula, fault):
    calls = []

    def source():
        calls.append(None)
        df = draw()
        if len(calls) > 3 and fault == "value":
            df.loc[300, "x"] = np.nextafter(df.x[300], 0)
        if len(calls) > 3 and fault == "sign":
            df.loc[[300, 301], "x"] *= -1
        if len(calls) > 3 and fault == "pairing":
            df["y"] = np.roll(df.y, 1)
        chunks = [] if len(calls) > 1 and fault == "exhausted" else cut(df)
        return chunks if formula else map(arrays, chunks)

    with pytest.raises(zj.InputError, match="changed between passes"):
        zj.fit_stream(formula, source)


def spoil(**columns):
    *good, last = cut(draw())
    return [*good, last.assign(**columns)]


Y, X = arrays(draw())


@pytest.mark.parametrize(
    ("source", "formula", "options", "message"),
    [
        (iter([]), None, {}, "only once"),
        (draw(), "y ~ x", {}, "not a series of chunks"),
        ("y ~ x", cut(draw()), {}, "formula and then the data"),
        (None, [(Y, X)], {}, "use data="),
        ("claims.csv", "y ~ x", {}, "not a series of chunks"),
        ([], None, {}, "no rows"),
        ([draw().assign(x=np.nan)], "y ~ x", {}, "no rows"),
        (cut(draw()), None, {}, "A frame needs a formula"),
        (cut(draw()), "~ x", {}, "no response"),
        (cut(draw()), "y ~ x", {"weights": np.ones(ROWS)}, "Make it a column"),
        (cut(draw()), "y ~ I(x - x.mean())", {}, "depends on the other rows"),
        (cut(draw()), "I(y.max() - y) ~ x", {}, "depends on the other rows"),
        (cut(draw()), "y ~ x", {"distributed": True}, "initialize"),
        (cut(draw().assign(y=0)), "y ~ x", {}, "zero in every row"),
        (spoil(y=-1), "y ~ x", {}, "Chunk 4: .*'y'.* row 650 .*negative"),
        (spoil(x=np.nan), "y ~ x", {"missing": "raise"}, "Chunk 4: .*'x'.*missing"),
        (spoil(x="high"), "y ~ x", {}, "'x' holds numbers in chunk 3, but text .* chunk 4"),
        (spoil(t=0), "y ~ log(t)", {}, r"row \(4, \d+\).*not finite.*named by chunk"),
        ([draw(), draw().drop(columns="x")], "y ~ x", {}, "Chunk 1: .*no column 'x'"),
        ([(Y, X), (Y, X[:, 0])], None, {}, "Chunk 1: The columns of the base part"),
        ([(Y, X), {"y": Y, "X": X, "offset": 0.1}], None, {}, "Chunk 1: .*offset"),
        ([{"y": Y, "X": X, "weight": Y}], None, {}, "Did you mean 'weights'"),
        ([{"y": Y, "X": X, "weights": Y}], None, {"weights": 2}, "given both"),
        ([(Y, X)], None, {"weights": Y}, "Make each chunk a dict"),
    ],
)
def test_bad_input_is_named(source, formula, options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.fit_stream(formula, source, **options)
