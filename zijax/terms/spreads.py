"""The means and covariance of a design's columns, which add up over chunks. NumPy or JAX."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.numerics.arrays import AnyArray, namespace
from zijax.numerics.matrices import never_stacked
from zijax.terms.chunks import chunk_rows

SPREAD_ROWS = 8192
"""The rows to measure at a time. The rounding of a sum grows with its length, and a merge's not."""

_LEAST_EIGENVALUE = 1e-5
"""Of the columns' cosines. Above it, their products keep ten digits in every direction."""

_SAFE_SQUARES = (1e-200, 1e200)
"""Mean squares in this range neither overflow nor lose digits to underflow."""


class Spread(NamedTuple):
    """A design's total weight, weighted column means, and weighted covariance."""

    total: AnyArray
    mean: AnyArray
    root: AnyArray
    """The triangle R whose RᵀR is the covariance. That product would lose half of the digits."""


def triangle(matrix: AnyArray) -> AnyArray:
    """The square R of a QR factorisation, for any number of rows."""
    xp = namespace(matrix)
    rows, width = matrix.shape
    # Under `jax.export` the number of rows may be symbolic, and cannot be compared.
    if not isinstance(rows, int) or rows < width:
        matrix = xp.concat([matrix, xp.zeros((width, width), dtype=matrix.dtype)])
    return xp.linalg.qr(matrix, mode="r")


def measure_spread(design: AnyArray, weights: AnyArray) -> Spread:
    """The spread of a finite design of up to about `SPREAD_ROWS` rows."""
    xp = namespace(design)
    total = weights.sum()
    share = weights / xp.where(total > 0, total, 1)
    mean, scale = share @ design, xp.sqrt(share)[None]
    # A leading constant takes up the rounding of the mean, which would pass for variation.
    upper = triangle(xp.concat([scale, (design.T - mean[:, None]) * scale]).T)
    return Spread(total, mean + upper[0, 0] * upper[0, 1:], upper[1:, 1:])


def merge_spreads(a: Spread, b: Spread) -> Spread:
    """The spread of two sets of rows together."""
    xp = namespace(a.mean)
    total = a.total + b.total
    first, second = (each.total / xp.where(total > 0, total, 1) for each in (a, b))
    gap = b.mean - a.mean
    pieces = (first, a.root), (second, b.root), (first * second, gap[None])
    root = triangle(xp.concat([xp.sqrt(share) * piece for share, piece in pieces]))
    return Spread(
        total, xp.where(first < second, b.mean - first * gap, a.mean + second * gap), root
    )


def is_intercept(spread: Spread) -> AnyArray:
    """Whether each column is a constant other than zero, to rounding."""
    xp = namespace(spread.mean)
    rounding = 8 * float(xp.finfo(spread.mean.dtype).eps) * xp.abs(spread.mean)
    return (deviations(spread) <= rounding) & (spread.mean != 0)


def deviations(spread: Spread) -> AnyArray:
    """The standard deviation of each column."""
    xp = namespace(spread.mean)
    # The squares of a covariate in extreme units could overflow.
    largest = xp.max(xp.abs(spread.root), axis=0, initial=float(xp.finfo(spread.root.dtype).tiny))
    return largest * xp.sqrt(((spread.root / largest[None]) ** 2).sum(axis=0))


@never_stacked
def merge_stacked_spreads(spreads: Spread) -> Spread:
    """The spread of several sets of rows together, given theirs along a leading axis."""
    empty = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), spreads)
    return jax.lax.scan(lambda a, b: (merge_spreads(a, b), None), empty, spreads)[0]


def traced_spread(design: Float[Array, "n p"], weights: Float[Array, " n"]) -> Spread:
    """The spread of a design of any length, in JAX."""
    measure, count = never_stacked(measure_spread), design.shape[0]
    blocks = -(-count // max(SPREAD_ROWS, chunk_rows()))
    if jax.export.is_symbolic_dim(count) or blocks == 1:
        return measure(design, weights)
    size = -(-count // blocks)

    def measure_block(first: Array) -> Spread:
        # The last block overlaps the one before, which saves padding a copy of the design.
        start = jnp.minimum(first, count - size)
        rows, own = (jax.lax.dynamic_slice_in_dim(each, start, size) for each in (design, weights))
        return measure(rows, jnp.where(jnp.arange(size) < first - start, 0, own))

    return merge_stacked_spreads(jax.lax.map(measure_block, size * jnp.arange(blocks)))


def _blocks(count: int) -> list[slice]:
    return [slice(first, first + SPREAD_ROWS) for first in range(0, count, SPREAD_ROWS)]


def _products(design: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted products of a constant and the columns, and which of those are not all zero.

    Columns are measured from the first row, so a constant one is exactly zero, and a shifted one
    is small.
    """
    size = 1 + design.shape[1]
    products, varies = np.zeros((size, size)), np.zeros(size, bool)
    for rows in _blocks(len(design)):
        columns = np.ones((size, len(design[rows])))
        np.subtract(design[rows].T, design[0][:, None], out=columns[1:])
        varies[~varies] = columns[~varies].any(axis=1)
        columns *= np.sqrt(shares[rows])
        products += columns @ columns.T
    return products, varies


def _from_products(design: np.ndarray, weights: np.ndarray) -> Spread | None:
    """The spread by a Cholesky factor, which is several times quicker than QR, where it is safe."""
    with np.errstate(all="ignore"):
        total = weights.sum()
        products, varies = _products(design, weights / total)
    squares, among = np.diagonal(products)[varies], np.ix_(varies, varies)
    if not ((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])).all():
        return None
    lengths = np.sqrt(squares)
    cosines = products[among] / lengths / lengths[:, None]
    if np.linalg.eigvalsh(cosines)[0] < _LEAST_EIGENVALUE:
        return None
    upper = np.zeros_like(products)
    upper[among] = np.linalg.cholesky(cosines).T * lengths
    return Spread(total, design[0] + upper[0, 1:] / upper[0, 0], upper[1:, 1:])


def design_spread(design: np.ndarray, weights: np.ndarray) -> Spread:
    """The spread of a design of any length, in NumPy, by the quickest method that is accurate."""
    by_qr = (measure_spread(design[rows], np.array(weights[rows])) for rows in _blocks(len(design)))
    return _from_products(design, weights) or functools.reduce(merge_spreads, by_qr)
