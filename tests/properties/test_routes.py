"""Different routes to one number."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import zijax as zj
from tests.batches import check_case, quietly
from tests.cases import CASES, NAMED_TYPES
from tests.extension_cases import CASE_NAMED, EXTENSION_CASES
from tests.properties.analysis import sample, seeded
from zijax import inference

seeds, types = st.integers(0, 10_000), st.sampled_from(NAMED_TYPES)
ROWS = 1000
TERMS = {"base": ["x", "g", "flag"], "zero": ["flag", "g"]}
terms = st.sampled_from([(part, name) for part, names in TERMS.items() for name in names])


def fitted(data, inflation, without=(), offset=None):
    sides = {
        part: " + ".join(["1", *(name for name in names if (part, name) not in without)])
        for part, names in TERMS.items()
    }
    formula = f"y ~ {sides['base']} | {sides['zero']}"
    return quietly(zj.fit, formula, data, inflation=inflation, offset=offset)


@seeded(12)
@given(seeds, types, st.lists(terms, min_size=1, max_size=2, unique=True))
def test_a_named_hypothesis_is_the_comparison_of_two_fits(seed, inflation, dropped):
    data = sample(seed)
    full, reduced = fitted(data, inflation), fitted(data, inflation, dropped)
    df = len(full.params) - len(reduced.params)
    assert inference.lr_test(full, dropped).statistic == pytest.approx(
        2 * (full.llf - reduced.llf), abs=1e-5
    )
    for test in (inference.wald_test, inference.score_test, inference.lr_test):
        named, explicit = test(full, dropped), test(full, reduced)
        assert (named.statistic, named.df) == (pytest.approx(explicit.statistic, 1e-5, 1e-6), df)


@seeded(8)
@given(
    seeds,
    types,
    st.sampled_from([("base", "x"), ("base", "flag"), ("zero", "flag")]),
    st.sampled_from([0.01, 0.05, 0.3]),
)
def test_the_likelihood_ratio_is_critical_at_the_ends_of_a_profile(seed, inflation, term, alpha):
    data, (part, name), critical = sample(seed), term, stats.chi2.isf(alpha, 1)
    full = fitted(data, inflation)
    lower, upper = inference.profile_interval(full, term, alpha=alpha).iloc[0]
    assert lower < full.params[term] < upper
    for end in (lower, upper):
        test = inference.lr_test(full, f"{part}:{name} = {end:.17g}")
        assert test.statistic == pytest.approx(critical, abs=1e-3)
        held = fitted(data, inflation, [term], {part: end * data[name].to_numpy(float)})
        assert 2 * (full.llf - held.llf) == pytest.approx(critical, abs=1e-3)


@pytest.mark.parametrize(
    "case", [*CASES, *EXTENSION_CASES], ids=lambda k: getattr(k, "id", None) or k.name
)
def test_a_batch_is_its_single_fits(case):
    assert np.all(check_case(case, ROWS).converged[:2])


@pytest.mark.thorough
def test_a_batch_doubts_a_tweedie_on_counts_as_a_single_fit_does():
    rng, model = np.random.default_rng(0), CASE_NAMED["tweedie"].options
    counts = rng.negative_binomial(1, 0.1, ROWS)
    Y = counts * np.stack([rng.lognormal(0, 0.3, ROWS), np.ones(ROWS), np.zeros(ROWS)])
    X = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    with pytest.warns(zj.FitWarning, match=r"look like counts in 1 of 3 fits \(1\).*unbounded"):
        zj.fit_many(Y, X, progress=False, starts=1, max_steps=3, **model)
