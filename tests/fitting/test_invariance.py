"""Changes to the data that must not change a fit."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zijax as zj
from tests.fitting.samples import NAMED_TYPES, assert_same_terms, frame

FORMULA = "y ~ x | z"
seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10_000)
models = st.fixed_dictionaries(
    {"family": st.sampled_from(["poisson", "negbin"]), "inflation": st.sampled_from(NAMED_TYPES)}
)
factors = st.tuples(st.sampled_from([-1, 1]), st.floats(-6, 6)).map(lambda p: p[0] * 10 ** p[1])


def sample(seed, rows=600):
    return frame(rows, seed, level=1.5, theta=3.0)


@seeded
@given(seeds, models)
def test_row_order(seed, model):
    data = sample(seed)
    shuffled = data.sample(frac=1, random_state=seed)
    assert_same_terms(zj.fit(FORMULA, shuffled, **model), zj.fit(FORMULA, data, **model))


@seeded
@given(
    seeds, models, factors, st.floats(-1e4, 1e4), st.sampled_from([("base", "x"), ("zero", "z")])
)
def test_affine_change_of_a_covariate(seed, model, factor, shift, term):
    data = sample(seed)
    fit = zj.fit(FORMULA, data, **model)
    moved = zj.fit(FORMULA, data.assign(**{term[1]: factor * (data[term[1]] + shift)}), **model)
    assert moved.llf == pytest.approx(fit.llf, abs=1e-7)
    assert moved.params[term] * factor == pytest.approx(fit.params[term], rel=1e-6)
    assert moved.bse[term] * abs(factor) == pytest.approx(fit.bse[term], rel=1e-5)


@seeded
@given(seeds, models)
def test_weights_are_repeated_rows(seed, model):
    data = sample(seed).assign(w=np.random.default_rng(seed).integers(0, 4, 600))
    weighted = zj.fit(FORMULA, data, weights="w", **model)
    repeated = zj.fit(FORMULA, data.loc[data.index.repeat(data.w)], **model)
    assert weighted.nobs == repeated.nobs
    assert (weighted.llf, weighted.bic) == pytest.approx((repeated.llf, repeated.bic))
    assert_same_terms(weighted, repeated)


@pytest.mark.filterwarnings("ignore:The weights are not whole")
@seeded
@given(seeds, models, st.floats(-9, 9))
def test_the_size_of_the_weights_only_scales_the_errors(seed, model, power):
    data = sample(seed)
    fit = zj.fit(FORMULA, data, **model)
    scaled = zj.fit(FORMULA, data, weights=np.full(600, 10**power), **model)
    np.testing.assert_allclose(scaled.params, fit.params, rtol=1e-6)
    np.testing.assert_allclose(scaled.bse * 10 ** (power / 2), fit.bse, rtol=1e-5)


@seeded
@given(seeds, st.integers(300, 600), st.sampled_from([0.0, -1.0, 1e300, np.nan]))
def test_padding(seed, rows, filler):
    data = sample(seed)
    fit = zj.fit(FORMULA, data.head(rows), inflation="mixture")
    real = np.arange(600) < rows
    y, x, z = (np.where(real, data[name], filler) for name in "yxz")
    X, Z = (np.column_stack([np.ones(600), column]) for column in (x, z))
    padded = jax.device_get(zj.solve(y, X, Z, inflation="mixture", weights=real * 1.0))
    assert padded.llf == pytest.approx(fit.llf, abs=1e-8)
    for part in ("base", "zero"):
        np.testing.assert_allclose(padded.params[part], fit.params[part], rtol=1e-6)
        np.testing.assert_allclose(padded.bse[part], fit.bse[part], rtol=1e-5)


@pytest.mark.parametrize("copies", [20, 250])
def test_large_data_take_other_paths_to_the_same_fit(copies):
    data, model = sample(0).sort_values("y"), {"inflation": "mixture", "penalty": 50.0}
    weighted = zj.fit(FORMULA, data, weights=np.full(600, copies), **model)
    repeated = zj.fit(FORMULA, data.loc[data.index.repeat(copies)], **model)
    assert repeated.llf == pytest.approx(weighted.llf, abs=1e-5)
    assert_same_terms(repeated, weighted)


def test_a_rare_level_in_large_data_is_neither_aliased_nor_lost():
    data = sample(1).assign(w=400, rare=0.0)
    rare = [data.index[data.y > 1][0], data.index[data.y > 1][1]]
    data.loc[rare, ["w", "rare"]] = 1
    weighted = zj.fit("y ~ rare | z", data, inflation="mixture", weights="w")
    repeated = zj.fit("y ~ rare | z", data.loc[data.index.repeat(data.w)], inflation="mixture")
    assert_same_terms(repeated, weighted)
