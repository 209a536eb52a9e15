"""A dense term's internal coordinates, in which its columns are orthonormal, and its penalty.

Newton then sees the same problem however a covariate is shifted or scaled, and the length of a
step is its root-mean-square effect on a predictor. These functions take NumPy or JAX arrays: the
checked layer runs them in NumPy, which keeps them out of its compiled program.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zijax.numerics.arrays import AnyArray, matmul, namespace
from zijax.terms.spreads import Spread, deviations, is_intercept, triangle

# A column is aliased if the earlier ones leave under about twice this share of its deviation,
# which is the 1e-7 of R's `lm`. In float32 the rounding of a factorisation sets the share instead.
_NEGLIGIBLE, _FACTOR_ULPS = 5e-8, 512
# Variation below eps to this power, of a column's mean, is only the rounding of its values.
_VALUE_ROUNDING = 0.85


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


def column_penalties(spread: Spread, penalty: AnyArray) -> AnyArray:
    """The ridge weight of each column, from a vector, or from a number that spares an intercept."""
    xp = namespace(spread.mean, penalty)
    return penalty if xp.ndim(penalty) else xp.where(is_intercept(spread), 0, penalty)


def negligible_deviations(deviation: AnyArray, mean: AnyArray) -> AnyArray:
    """About half of what other columns must leave of a column, for it not to be aliased."""
    eps = float(namespace(mean).finfo(mean.dtype).eps)
    return max(_NEGLIGIBLE, _FACTOR_ULPS * eps) * deviation + eps**_VALUE_ROUNDING * abs(mean)


def scale_design(spread: Spread, penalty: AnyArray) -> Scaling:
    """Orthonormalise a design's columns in order, leaving out those that add nothing.

    `penalty` is as for `column_penalties`. A penalised column is never aliased.
    """
    xp = namespace(spread.mean)
    size, dtype = spread.mean.shape[0], spread.mean.dtype
    identity = xp.eye(size, dtype=dtype)
    if size == 0:
        return Scaling(identity, identity, spread.mean > 0, spread.mean > 0, identity)

    penalty = column_penalties(spread, penalty) * xp.ones(size, dtype=dtype)
    ridge = xp.sqrt(penalty / xp.where(spread.total > 0, spread.total, 1))
    negligible = negligible_deviations(deviations(spread), spread.mean)
    negligible = xp.where(negligible + ridge > 0, negligible, 1)

    def square_root(jitter: AnyArray) -> AnyArray:
        """M with MᵀM = XᵀWX / Σw, plus the penalty and the squared jitter on the diagonal."""
        return xp.concat([spread.mean[None], spread.root, xp.diag(xp.hypot(ridge, jitter))])

    # What a dependent column adds to the earlier ones is only the jitter, and so grows with it.
    added, with_more = (
        xp.abs(xp.linalg.diagonal(triangle(square_root(times * negligible)))) for times in (1, 2)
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
    xp = namespace(scaling.to_user)
    widen = xp.eye(scaling.free.shape[0], width, dtype=scaling.to_user.dtype)
    return Scaling(
        scaling.to_user @ widen,
        widen.T @ scaling.to_internal,
        scaling.aliased,
        xp.concat([scaling.free, xp.zeros(width - widen.shape[0], dtype=bool)]),
        widen.T @ scaling.penalty @ widen,
    )


def without_idle_columns(scaling: Scaling) -> Scaling:
    """Leave out the internal columns that are aliased or padding. Their number must be known."""
    to_user, to_internal, aliased, free, penalty = scaling
    return Scaling(to_user[:, free], to_internal[free], aliased, free[free], penalty[free][:, free])


def join_scalings(scalings: Sequence[Scaling]) -> Scaling:
    """One scaling for all the parts' coefficients, end to end."""
    xp = namespace(scalings[0].to_user)

    def join(pieces: Sequence[AnyArray]) -> AnyArray:
        if pieces[0].ndim == 1:
            return xp.concat(pieces)
        bands = [
            [a if i == j else xp.zeros((len(a), b.shape[1]), a.dtype) for j, b in enumerate(pieces)]
            for i, a in enumerate(pieces)
        ]
        return xp.concat([xp.concat(band, axis=1) for band in bands])

    return Scaling(*(join(pieces) for pieces in zip(*scalings, strict=True)))


def internal_start(scalings: Mapping[str, Scaling], start: Mapping[str, AnyArray]) -> AnyArray:
    """Starting vectors end to end in internal coordinates, with NaN for a part that has none."""
    xp = namespace(*(each.to_user for each in scalings.values()), *start.values())
    return xp.concatenate(
        [
            matmul(each.to_internal, start[part])
            if part in start
            else xp.full(each.free.shape, np.nan, each.to_user.dtype)
            for part, each in scalings.items()
        ]
    )


def bases_of(scalings: Mapping[str, Scaling]) -> dict[str, AnyArray]:
    """For each part, what its design is multiplied by to become orthonormal."""
    return {part: each.to_user for part, each in scalings.items()}
