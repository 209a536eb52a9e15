"""The spread of a design in NumPy, by the quickest method that is accurate for it."""

import functools

import numpy as np

from zijax.engine.scaling import SPREAD_ROWS, Spread, measure_spread, merge_spreads

_LEAST_EIGENVALUE = 1e-5
"""Of the columns' cosines. Above it, their products keep ten digits in every direction."""

_SAFE_SQUARES = (1e-200, 1e200)
"""Mean squares in this range neither overflow nor lose digits to underflow."""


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
    """The spread of a design of any length."""
    by_qr = (measure_spread(design[rows], np.array(weights[rows])) for rows in _blocks(len(design)))
    return _from_products(design, weights) or functools.reduce(merge_spreads, by_qr)
