"""Internal coordinates in which each design has orthonormal columns, and aliased columns.

Newton then sees the same problem however a covariate is shifted or scaled, and the length of a
step is its root-mean-square effect on a predictor. These functions take NumPy or JAX arrays: the
checked layer runs them in NumPy, which keeps them out of its compiled program.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

AnyArray = Any

SPREAD_ROWS = 8192
"""The rows to measure at a time. The rounding of a sum grows with its length, and a merge's not."""

# A column is aliased if the earlier ones leave under about twice this share of its deviation,
# which is the 1e-7 of R's `lm`. In float32 the rounding of a factorisation sets the share instead.
_NEGLIGIBLE, _FACTOR_ULPS = 5e-8, 512
# Variation below eps to this power, of a column's mean, is only the rounding of its values.
_VALUE_ROUNDING = 0.85


class Spread(NamedTuple):
    """A design's total weight, weighted column means, and weighted covariance."""

    total: AnyArray
    mean: AnyArray
    root: AnyArray
    """The triangle R whose RᵀR is the covariance. That product would lose half of the digits."""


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


def _triangle(matrix: AnyArray) -> AnyArray:
    """The square R of a QR factorisation, for any number of rows."""
    xp = matrix.__array_namespace__()
    rows, width = matrix.shape
    # Under `jax.export` the number of rows may be symbolic, and cannot be compared.
    if not isinstance(rows, int) or rows < width:
        matrix = xp.concat([matrix, xp.zeros((width, width), dtype=matrix.dtype)])
    return xp.linalg.qr(matrix, mode="r")


def measure_spread(design: AnyArray, weights: AnyArray) -> Spread:
    """The spread of a finite design of up to about `SPREAD_ROWS` rows."""
    xp = design.__array_namespace__()
    total = weights.sum()
    share = weights / xp.where(total > 0, total, 1)
    mean, scale = share @ design, xp.sqrt(share)[None]
    # A leading constant takes up the rounding of the mean, which would pass for variation.
    upper = _triangle(xp.concat([scale, (design.T - mean[:, None]) * scale]).T)
    return Spread(total, mean + upper[0, 0] * upper[0, 1:], upper[1:, 1:])


def merge_spreads(a: Spread, b: Spread) -> Spread:
    """The spread of two sets of rows together."""
    xp = a.mean.__array_namespace__()
    total = a.total + b.total
    first, second = (each.total / xp.where(total > 0, total, 1) for each in (a, b))
    gap = b.mean - a.mean
    pieces = (first, a.root), (second, b.root), (first * second, gap[None])
    root = _triangle(xp.concat([xp.sqrt(share) * piece for share, piece in pieces]))
    return Spread(
        total, xp.where(first < second, b.mean - first * gap, a.mean + second * gap), root
    )


def is_intercept(spread: Spread) -> AnyArray:
    """Whether each column is a constant other than zero, to rounding."""
    xp = spread.mean.__array_namespace__()
    rounding = 8 * float(xp.finfo(spread.mean.dtype).eps) * xp.abs(spread.mean)
    return (_deviation(spread) <= rounding) & (spread.mean != 0)


def _deviation(spread: Spread) -> AnyArray:
    xp = spread.mean.__array_namespace__()
    # The squares of a covariate in extreme units could overflow.
    largest = xp.max(xp.abs(spread.root), axis=0, initial=float(xp.finfo(spread.root.dtype).tiny))
    return largest * xp.sqrt(((spread.root / largest[None]) ** 2).sum(axis=0))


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
    negligible = max(_NEGLIGIBLE, _FACTOR_ULPS * eps) * _deviation(spread)
    negligible = negligible + eps**_VALUE_ROUNDING * xp.abs(spread.mean)
    negligible = xp.where(negligible + ridge > 0, negligible, 1)

    def square_root(jitter: AnyArray) -> AnyArray:
        """M with MᵀM = XᵀWX / Σw, plus the penalty and the squared jitter on the diagonal."""
        return xp.concat([spread.mean[None], spread.root, xp.diag(xp.hypot(ridge, jitter))])

    # What a dependent column adds to the earlier ones is only the jitter, and so grows with it.
    added, with_more = (
        xp.abs(xp.linalg.diagonal(_triangle(square_root(times * negligible)))) for times in (1, 2)
    )
    aliased = with_more > 1.4 * added
    free = xp.astype(~aliased, dtype)

    root = square_root(xp.zeros_like(ridge))
    axes, upper = xp.linalg.qr(xp.concat([root * free[None], xp.diag(1 - free)]))
    signs = xp.sign(xp.linalg.diagonal(upper))[:, None]
    to_user = xp.linalg.inv(upper * signs) * free[None] * free[:, None]
    to_internal = (axes[: len(root)].T @ root) * signs * free[:, None]
    return Scaling(to_user, to_internal, aliased, ~aliased, (to_user.T * penalty[None]) @ to_user)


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
