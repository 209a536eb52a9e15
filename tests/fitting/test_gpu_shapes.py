"""Under a GPU's block sizes, results stay the same and little work is wasted."""

import numpy as np
import pytest

import zijax as zj
from bench.gpu.counting import counting_passes
from tests.batches import MIXTURE, ROWS, X, Z, mixture_counts, quietly
from tests.mixed.test_batches import FRAME, TERMS, VALID


def assert_same_batch(found, expected):
    assert found.status.tolist() == expected.status.tolist()
    np.testing.assert_allclose(found.llf, expected.llf, atol=1e-6, rtol=0)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-3)
    assert ((found.params - expected.params).abs() / expected.bse).max(axis=None) < 1e-3


def some_doubtful(fits):
    """One in twenty has no extra zeros, and one is invalid."""
    Y = mixture_counts(fits, base=(1.8, 0.3, -0.2))
    Y[::20] = np.random.default_rng(0).poisson(np.exp(X @ [1.8, 0.3, -0.2]), (fits // 20, ROWS))
    Y[1] = 0
    return Y


@pytest.mark.parametrize(
    ("fits", "dtype"),
    [
        (100, "float64"),
        pytest.param(100, "float32", marks=pytest.mark.exhaustive),
        pytest.param(10_000, "float64", marks=pytest.mark.exhaustive),
        pytest.param(40_000, "float32", marks=pytest.mark.exhaustive),
    ],
)
def test_a_batch_evaluates_at_most_twice_its_useful_passes(fits, dtype):
    Y, options = some_doubtful(fits), MIXTURE | {"progress": False}
    with counting_passes() as passes:
        many = quietly(zj.fit_many, Y, X, Z, dtype=dtype, **options)
    assert_same_batch(many, quietly(zj.fit_many, Y, X, Z, **options))
    assert passes.useful == many._outcome.steps.sum()
    assert passes.evaluated <= 2 * passes.useful
    assert passes.places <= 2 * fits
    assert 1 < len(passes.lanes) <= 5


@pytest.mark.exhaustive
@pytest.mark.parametrize("terms", [TERMS, TERMS + " + (1 | year)"])
def test_a_mixed_batch_evaluates_at_most_twice_its_useful_passes(terms):
    names = [*["mild"] * 8, "empty", *VALID, *["mild"] * 8]
    options = MIXTURE | {"responses": FRAME[names].to_numpy().T, "progress": False}
    with counting_passes() as passes:
        many = quietly(zj.fit_many, terms, FRAME, **options)
    assert_same_batch(many, quietly(zj.fit_many, terms, FRAME, **options))
    assert passes.useful == many._outcome.steps.sum()
    assert passes.evaluated <= 2 * passes.useful
