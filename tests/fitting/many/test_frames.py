"""Batches from a formula: many responses, and groups of rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from tests.batches import MIXTURE, ROWS, X, Z, assert_as_alone, mixture_counts, quietly

TERMS = "~ x + g | z"
Y = mixture_counts(3)
Y[1, :5] = np.nan
FRAME = pd.DataFrame({"x": X[:, 1], "g": np.where(X[:, 2], "b", "a"), "z": Z[:, 1]})
FRAME.loc[50, "x"] = np.nan
DESIGN = np.column_stack([X[:, 0], FRAME["x"], X[:, 2]])
WIDE = FRAME.assign(y0=Y[0], y1=Y[1], **{"y 2": Y[2]})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"y0 + y1 + `y 2` {TERMS}", {}),
        (TERMS, {"responses": WIDE.columns[3:]}),
        ("~ . - z | z", {"responses": ["y0", "y1", "y 2"]}),
        (TERMS, {"responses": sparse.csr_array(Y), "names": ["y0", "y1", "y 2"]}),
    ],
)
def test_many_responses(formula, options):
    many = zj.fit_many(formula, data=WIDE, **options, **MIXTURE)
    assert many.n_dropped.to_dict() == {"y0": 1, "y1": 6, "y 2": 1}
    assert many.params["base"].columns.tolist() == ["Intercept", "x", "g[T.b]"]
    for fit, y in enumerate(Y):
        assert_as_alone(many, fit, y, DESIGN, Z, **MIXTURE)


def grouped():
    sizes = {"big": ROWS, "half": 45, "tiny": 3, "empty": 4, "one level": 70}
    frame = pd.concat(
        [WIDE[:size].assign(site=name) for name, size in sizes.items()], ignore_index=True
    )
    frame.loc[frame["site"] == "empty", "x"] = np.nan
    frame.loc[frame["site"] == "one level", "g"] = "a"
    frame["w"] = np.arange(len(frame)) % 7 % 3 + (np.arange(len(frame)) % 5 > 0)
    return frame.sample(frac=1, random_state=0)


def test_groups_of_unequal_size_with_several_responses():
    frame = grouped()
    many = quietly(zj.fit_many, f"y0 + y1 {TERMS}", frame, by="site", weights="w", **MIXTURE)
    assert many.llf.index.names == ["site", "response"] and len(many) == 10
    assert many.status["empty", "y0"] == "invalid"
    assert np.isnan(many.params.loc[("one level", "y0"), ("base", "g[T.b]")])
    for fit, (site, response) in enumerate(many.llf.index):
        rows = frame[frame["site"] == site]
        ones = np.ones(len(rows))
        designs = (
            np.column_stack([ones, rows["x"], rows["g"] == "b"]),
            np.column_stack([ones, rows["z"]]),
        )
        assert_as_alone(many, fit, rows[response], *designs, weights=rows["w"], **MIXTURE)
        lost = rows[["x", response]].isna().any(axis=1) & (rows["w"] > 0)
        assert many.n_dropped.iloc[fit] == lost.sum()


def test_groups_padded_to_different_lengths_keep_their_order(monkeypatch):
    frame = grouped()
    together = quietly(zj.fit_many, f"y0 {TERMS}", frame, by="site", **MIXTURE)
    monkeypatch.setattr("zijax.running.batches._MOST_PADDING", 100)
    apart = quietly(zj.fit_many, f"y0 {TERMS}", frame, by="site", **MIXTURE)
    assert len(apart._inputs.source.jobs(apart._options)) == 2
    pd.testing.assert_series_equal(apart.llf, together.llf)


def test_two_keys_and_a_missing_one():
    frame = pd.concat(
        [WIDE.assign(a=1, term="u"), WIDE.assign(a=2, term="u"), WIDE[:2].assign(a=2)]
    )
    with pytest.warns(zj.DataWarning, match="missing in 2 rows"):
        many = zj.fit_many(f"y0 {TERMS}", frame, by=["a", "term"], **MIXTURE)
    assert many.nobs.to_dict() == {(1, "u"): ROWS - 1, (2, "u"): ROWS - 1}
    assert many.tidy().columns[:4].tolist() == ["a", "term_", "part", "term"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (TERMS, {}, "Give the responses"),
        (f"y0 {TERMS}", {"responses": ["y1"]}, "Give the responses"),
        (TERMS, {"responses": ["y9"]}, "no column 'y9'"),
        (TERMS, {"responses": []}, "responses= is empty"),
        (TERMS, {"responses": Y.T}, "Transpose it"),
        (TERMS, {"responses": Y, "by": "g"}, "must be columns"),
        (f"y0 {TERMS}", {"by": "gg"}, "Did you mean 'g'"),
        (f"y0 {TERMS}", {"by": FRAME["g"]}, "name of a column"),
        (f"y0 {TERMS}", {"data": WIDE}, "give one frame"),
        ("y0 + y1 ~ z", {"by": "g", "missing": "raise"}, r"fit \('a', 'y1'\), row 1 has"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.fit_many(formula, WIDE, **options)
