"""Internal coordinates in which each design has orthonormal columns, and aliased columns.

Newton then sees the same problem however a covariate is shifted or scaled, and the length of a
step is its root-mean-square effect on a predictor. These functions take NumPy or JAX arrays: the
checked layer runs them in NumPy, which keeps them out of its compiled program.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

AnyArray = Any


class Spread(NamedTuple):
    """A design's total weight, weighted column means, and weighted covariance."""

    total: AnyArray
    mean: AnyArray
    covariance: AnyArray


class Scaling(NamedTuple):
    """The map between the user's coefficients and the internal ones."""

    to_user: AnyArray
    """(user, internal). The internal design is the user's times this."""
    to_internal: AnyArray
    """(internal, user)."""
    aliased: AnyArray
    """(user,): the column is a combination of earlier ones, and its coefficient is held at 0."""
    free: AnyArray
    """(internal,): false for aliased and padding columns, which are all zero."""
    penalty: AnyArray
    """(internal, internal): the Hessian of the ridge penalty."""


def measure_spread(design: AnyArray, weights: AnyArray) -> Spread:
    """The spread of a finite (rows, columns) design."""
    xp = design.__array_namespace__()
    total = weights.sum()
    share = weights / xp.where(total > 0, total, 1)
    mean = share @ design
    centred = design - mean
    # A second pass removes the rounding of the first, which would pass for variation.
    residue = share @ centred
    covariance = (centred.T * share) @ centred - residue[:, None] * residue
    return Spread(total, mean + residue, covariance)


def merge_spreads(a: Spread, b: Spread) -> Spread:
    """The spread of two sets of rows together."""
    total = a.total + b.total
    share = b.total / (total + (total == 0))
    gap = b.mean - a.mean
    between = share * (1 - share) * gap[:, None] * gap
    covariance = (1 - share) * a.covariance + share * b.covariance + between
    return Spread(total, a.mean + share * gap, covariance)


def is_intercept(spread: Spread) -> AnyArray:
    """Whether each column is a constant other than zero, to rounding."""
    xp = spread.mean.__array_namespace__()
    rounding = 8 * float(xp.finfo(spread.mean.dtype).eps) * xp.abs(spread.mean)
    return (_deviation(spread) <= rounding) & (spread.mean != 0)


def _deviation(spread: Spread) -> AnyArray:
    xp = spread.mean.__array_namespace__()
    return xp.sqrt(xp.abs(xp.linalg.diagonal(spread.covariance)))


def scale_design(spread: Spread, penalty: AnyArray, *, spare_constant: bool = False) -> Scaling:
    """Orthonormalise a design's columns in order, leaving out those that add nothing.

    `penalty` is each column's ridge weight; `spare_constant` lifts it from an intercept. A
    penalised column is never aliased.
    """
    xp = spread.mean.__array_namespace__()
    size, dtype = spread.mean.shape[0], spread.mean.dtype
    eps, identity = float(xp.finfo(dtype).eps), xp.eye(size, dtype=dtype)
    penalty = penalty * xp.ones(size, dtype=dtype)
    if size == 0:
        return Scaling(identity, identity, spread.mean > 0, spread.mean > 0, identity)

    if spare_constant:
        penalty = xp.where(is_intercept(spread), 0, penalty)
    ridge = xp.sqrt(penalty / xp.where(spread.total > 0, spread.total, 1))
    # Variation as small as the rounding of a column's values does not count as variation.
    unit = _deviation(spread) + eps**0.4 * xp.abs(spread.mean)
    unit = xp.where(unit > 0, unit, xp.where(ridge > 0, ridge, 1))
    correlation = spread.covariance / unit / unit[:, None]

    def square_root(jitter: float) -> AnyArray:
        """M with MᵀM = XᵀWX / Σw, without the cancellation that forming it would bring."""
        centred = xp.linalg.cholesky(correlation + jitter * identity).T * unit
        return xp.concat([spread.mean[None], centred, identity * ridge])

    def triangle(matrix: AnyArray) -> AnyArray:
        return xp.linalg.qr(matrix, mode="r")

    # What a dependent column adds to the earlier ones is only the jitter, and so grows with it.
    jitter = 16 * eps * size
    root = square_root(jitter)
    added, with_more = (
        xp.abs(xp.linalg.diagonal(triangle(m))) for m in (root, square_root(4 * jitter))
    )
    aliased = with_more > 1.4 * added
    free = xp.astype(~aliased, dtype)

    upper = triangle(xp.concat([root * free, identity * (1 - free)]))
    upper = upper * xp.sign(xp.linalg.diagonal(upper))[:, None]
    to_user = xp.linalg.inv(upper) * free * free[:, None]
    to_internal = (root @ to_user).T @ root
    return Scaling(to_user, to_internal, aliased, ~aliased, (to_user.T * penalty) @ to_user)


def pad_scaling(scaling: Scaling, width: int) -> Scaling:
    """Add idle internal columns, so that designs of several widths share a compiled program."""
    xp = scaling.to_user.__array_namespace__()
    widen = xp.eye(scaling.free.shape[0], width, dtype=scaling.to_user.dtype)
    return Scaling(
        scaling.to_user @ widen,
        widen.T @ scaling.to_internal,
        scaling.aliased,
        xp.concat([scaling.free, xp.zeros(width - widen.shape[0], dtype=bool)]),
        widen.T @ scaling.penalty @ widen,
    )


def join_scalings(scalings: Sequence[Scaling]) -> Scaling:
    """One scaling for all the parts' coefficients, end to end."""
    xp = scalings[0].to_user.__array_namespace__()

    def join(pieces: Sequence[AnyArray]) -> AnyArray:
        if pieces[0].ndim == 1:
            return xp.concat(pieces)
        bands = [
            [a if i == j else xp.zeros((len(a), b.shape[1]), a.dtype) for j, b in enumerate(pieces)]
            for i, a in enumerate(pieces)
        ]
        return xp.concat([xp.concat(band, axis=1) for band in bands])

    return Scaling(*(join(pieces) for pieces in zip(*scalings, strict=True)))
