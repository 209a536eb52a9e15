"""Designs of 0/1 and categorical columns, whose rounding errors add up and do not average out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import example, given
from hypothesis import strategies as st

import zijax as zj
from tests.properties.analysis import analyse, assert_same, sample, seeded
from zijax import inference

seeds, sizes = st.integers(0, 10_000), st.integers(1_500, 10_000)


@seeded(2)
@given(seeds, st.integers(9_000, 10_000))
@example(0, 10_000)
def test_rows_give_what_their_table_of_frequencies_gives(seed, rows):
    data = sample(seed, rows).assign(w=1, x=lambda d: 0.1 + 1.1 * np.round(d.x))
    table = data.groupby(["y", "x", "g", "flag", "site"], observed=True, as_index=False).w.sum()
    # The first five rows are the new ones, in both.
    table = pd.concat([data.iloc[:5].assign(w=0), table], ignore_index=True)
    found, wanted = analyse(data), analyse(table)
    for by_row in ("residuals", "influence", "zero_weights"):
        assert np.isfinite(found.pop(by_row)).all()
        del wanted[by_row]
    assert_same(found, wanted, 1e-4)


def indicators(seed, rows):
    rng = np.random.default_rng(seed)
    a, b = (rng.random((2, rows)) < rng.uniform(0.05, 0.6, (2, 1))).astype(int)
    g = rng.choice([*"pqrs"], rows, p=[0.6, 0.25, 0.1, 0.05])
    y = rng.poisson(np.exp(0.5 + 0.2 * a - 0.1 * b + 0.1 * (g == "q")))
    return pd.DataFrame({"y": y, "a": a, "b": b, "g": g})


@seeded(15)
@given(seeds, sizes, st.sampled_from(["a + b", "a + b + g", "a + b * g"]))
def test_tests_match_statsmodels(seed, rows, terms):
    data = indicators(seed, rows)
    fit = zj.fit(f"y ~ {terms}", data, inflation="none")
    full, reduced = (smf.poisson(f"y ~ {k}", data).fit(disp=0) for k in (terms, terms[4:]))
    assert fit.llf == pytest.approx(full.llf, abs=1e-6)
    wanted = {
        inference.lr_test: 2 * (full.llf - reduced.llf),
        inference.wald_test: full.tvalues["a"] ** 2,
        inference.score_test: reduced.score_test(data[["a"]].to_numpy(), cov_type="nonrobust")[0],
    }
    for test, statistic in wanted.items():
        assert test(fit, "a").statistic == pytest.approx(statistic, rel=1e-5, abs=1e-6)


@seeded(15)
@given(seeds, sizes, st.sampled_from([(0.1, 2.2), (1, -1), (1e4, 0.3), (-7.7, 1e-3)]))
def test_a_recoded_indicator_is_aliased(seed, rows, line):
    data = indicators(seed, rows).assign(dose=lambda d: line[0] + line[1] * d.a)
    with pytest.warns(zj.FitWarning, match="dose"):
        fit = zj.fit("y ~ a + dose + b + g", data, inflation="none")
    assert fit.params.isna().tolist() == [term == "dose" for _, term in fit.params.index]
    assert fit.llf == pytest.approx(zj.fit("y ~ dose + b + g", data, inflation="none").llf)
