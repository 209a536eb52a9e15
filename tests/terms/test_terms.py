"""Each kind of term against its design written out as a matrix, in NumPy and in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from zijax.numerics.promotion import standard_promotion
from zijax.terms.chunks import Shape, pack, sum_over_chunks
from zijax.terms.designs import Constant, Dense, Grouped
from zijax.terms.rows import Rows, by_pair, row_matrices

RANDOM, ROWS = np.random.default_rng(0), 23
X, Z, CODES = RANDOM.normal(size=(ROWS, 3)), RANDOM.normal(size=(ROWS, 2)), np.arange(ROWS) % 4
WEIGHTS, OFFSET = RANDOM.random((2, ROWS))
TERMS = {
    "dense": (Dense("base", X.T), X),
    "other": (Dense("zero", Z.T), Z),
    "constant": (Constant("dispersion", np.full((1, ROWS), 2.0)), np.full((ROWS, 1), 2.0)),
    "grouped": (Grouped("base", CODES, 5), np.eye(5)[CODES]),
    "slope": (Grouped("base", CODES, 5, X[:, 0]), np.eye(5)[CODES] * X[:, :1]),
    "crossed": (Grouped("zero", CODES[::-1] % 3, 3), np.eye(3)[CODES[::-1] % 3]),
}
both = pytest.mark.parametrize("convert", [np.asarray, jnp.asarray], ids=["numpy", "jax"])


@both
@pytest.mark.parametrize("name", TERMS)
@standard_promotion()
def test_the_three_products(name, convert):
    term, matrix = jax.tree.map(convert, TERMS[name][0]), TERMS[name][1]
    beta = np.linspace(-1, 2, term.width)
    np.testing.assert_allclose(np.broadcast_to(term.times(beta), ROWS), matrix @ beta)
    stacked = np.stack([WEIGHTS, OFFSET])
    np.testing.assert_allclose(term.transposed_times(stacked), stacked @ matrix)
    for other, columns in TERMS.values():
        found = term.cross(convert(WEIGHTS), other)
        if isinstance(found, tuple):
            found = sparse.coo_array(jax.device_get(found), (term.width, other.width)).toarray()
        np.testing.assert_allclose(found, matrix.T @ np.diag(WEIGHTS) @ columns)


def rows_of(*names):
    return Rows(np.arange(ROWS * 1.0), tuple(TERMS[k][0] for k in names), {"zero": OFFSET}, WEIGHTS)


def test_a_predictor_is_the_sum_of_its_terms_for_each_draw():
    draws = RANDOM.normal(size=(7, 10))
    at = rows_of("dense", "other", "grouped").predictors(draws)
    np.testing.assert_allclose(at["base"], draws[:, :3] @ X.T + draws[:, 5:][:, CODES])
    np.testing.assert_allclose(at["zero"], draws[:, 3:5] @ Z.T + OFFSET)


def test_every_way_to_the_information_agrees():
    rows, parts = rows_of("dense", "other"), ("base", "zero")
    per_row = RANDOM.normal(size=(ROWS, 2, 2))
    per_row += per_row.mT
    jacobians = np.stack([np.c_[X, 0 * Z], np.c_[0 * X, Z]], axis=1)
    expected, pairs = (jacobians.mT @ per_row @ jacobians).sum(axis=0), by_pair(parts, per_row)
    np.testing.assert_array_equal(row_matrices(parts, pairs), per_row)
    np.testing.assert_allclose(rows.cross_products(pairs), expected)
    np.testing.assert_allclose(rows.with_products().cross_products(pairs), expected)
    directions = RANDOM.normal(size=(5, 4))
    found = rows.cross_products_along(directions, pairs)
    np.testing.assert_allclose(found, directions.T @ expected @ directions)


@pytest.mark.parametrize("empty", [np.empty, None], ids=["numpy", "jax"])
@standard_promotion()
def test_packing_changes_no_sum(empty):
    bases, beta = {"base": RANDOM.normal(size=(3, 3)), "zero": np.eye(2)}, RANDOM.normal(size=10)
    packed = pack(
        rows_of("dense", "other", "slope").take(np.arange(ROWS)), bases, Shape(3, 10), empty
    )

    def total(chunk):
        at = chunk.predictors(beta)
        return (chunk.weights * chunk.y * at["base"] * at["zero"]).sum()

    base, zero = X @ bases["base"] @ beta[:3] + beta[5:][CODES] * X[:, 0], Z @ beta[3:5] + OFFSET
    expected = WEIGHTS @ (np.arange(ROWS) * base * zero)
    assert sum_over_chunks(total, jax.device_put(packed)) == pytest.approx(expected)
