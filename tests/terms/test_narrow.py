"""The plain sums of narrow rows, against NumPy's products of the whole design."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from zijax.numerics.devices import accelerator_shapes
from zijax.terms.designs import Grouped
from zijax.terms.narrow import NarrowRows, narrow_if_few
from zijax.terms.rows import Rows, by_pair, dense_terms

PARTS = ("base", "dispersion", "zero")


def rows_of(widths, count=37):
    rng = np.random.default_rng(0)
    designs = {k: rng.normal(size=(count, n)) for k, n in zip(PARTS, widths, strict=True)}
    designs["dispersion"] = np.full((count, 1), 0.7)
    terms = dense_terms(designs, PARTS, ["dispersion"])
    return Rows(np.zeros(count), terms, {"base": np.ones(count)}, np.ones(count)), designs


@pytest.mark.parametrize("widths", [(1, 1, 1), (4, 1, 3)])
def test_the_products_are_those_of_the_design(widths):
    rows, designs = rows_of(widths)
    rng, size = np.random.default_rng(1), sum(widths)
    coefficients, slopes = rng.normal(size=size), rng.normal(size=(37, 3))
    weights = rng.normal(size=(37, 3, 3))
    weights += weights.mT
    narrow = narrow_if_few(jax.device_put(rows))
    assert isinstance(narrow, NarrowRows)

    # The derivative of each row's three predictors in all the coefficients.
    owner = np.repeat(np.arange(3), widths)
    jacobian = np.hstack(list(designs.values()))[:, None] * (owner == np.arange(3)[:, None])
    at, expected = narrow.predictors(coefficients), jacobian @ coefficients + [1, 0, 0]
    assert at["dispersion"].ndim == 0
    for index, part in enumerate(PARTS):
        np.testing.assert_allclose(at[part], expected[:, index], atol=1e-13)
    score = narrow.column_sums(dict(zip(PARTS, slopes.T, strict=True)))
    np.testing.assert_allclose(score, np.einsum("nkp,nk->p", jacobian, slopes), atol=1e-13)
    information = narrow.cross_products(by_pair(PARTS, weights))
    np.testing.assert_allclose(information, (jacobian.mT @ weights @ jacobian).sum(0), atol=1e-12)
    np.testing.assert_allclose(narrow.sum_each(list(slopes.T)), slopes.sum(axis=0))


def test_group_terms_are_not_left_out():
    rows, codes = rows_of((2, 1, 1))[0], np.arange(37) % 3
    rows = replace(rows, terms=(*rows.terms, Grouped("base", codes, 3)))
    narrow, effects = narrow_if_few(jax.device_put(rows)), np.array([1.0, 2, 3])
    np.testing.assert_allclose(narrow.moves(np.r_[np.zeros(4), effects])["base"], effects[codes])
    sums = narrow.column_sums(dict.fromkeys(PARTS, np.ones(37)))
    np.testing.assert_allclose(sums[4:], np.bincount(codes))


def test_wide_or_empty_designs_and_accelerators_keep_the_library_products():
    assert type(narrow_if_few(rows_of((30, 1, 2))[0])) is Rows
    assert type(narrow_if_few(rows_of((3, 1, 0))[0])) is Rows
    with accelerator_shapes():
        assert type(narrow_if_few(rows_of((3, 1, 2))[0])) is Rows
