"""The step from a point: Newton's, made safe in each eigendirection of the information.

With score g and information H = B⁻ᵀ diag(λ) B⁻¹, the plain step is Σⱼ bⱼ (bⱼ·g)/λⱼ. The safeguards
each change the multiples of some bⱼ. This works in NumPy or JAX.
"""

from typing import NamedTuple

import numpy as np

from zijax.engine import tolerances
from zijax.engine.objective import Evaluation
from zijax.numerics import matrices
from zijax.numerics.arrays import AnyArray, namespace


class Point(NamedTuple):
    """Coefficients and what is known there. The inverse information is B diag(1/λ) Bᵀ."""

    coefficients: AnyArray
    value: AnyArray
    basis: AnyArray
    eigenvalues: AnyArray
    step: AnyArray
    decrement: AnyArray
    """Twice the gain that Newton's method predicts."""


class Directions(NamedTuple):
    """An objective's quadratic approximation, with one entry for each eigenvector."""

    basis: AnyArray
    eigenvalues: AnyArray
    slopes: AnyArray
    moves: AnyArray
    """The multiple of each eigenvector that Newton's method takes."""

    @property
    def gains(self) -> AnyArray:
        """Each direction's share of the decrement."""
        return self.slopes * self.moves


def squared_lengths(basis: AnyArray) -> AnyArray:
    """Of each column."""
    return (basis * basis).sum(axis=0)


def null_directions(basis: AnyArray, eigenvalues: AnyArray) -> AnyArray:
    """Flags for the eigenvectors along which the data say next to nothing: the null space."""
    is_flat = eigenvalues < tolerances.flat_eigenvalue(basis.dtype)
    return is_flat | (eigenvalues / squared_lengths(basis) < tolerances.NULL_CURVATURE)


def positive(eigenvalues: AnyArray) -> AnyArray:
    """Absolute values, with a floor. Where the Hessian is indefinite they still lead uphill."""
    xp = namespace(eigenvalues)
    return xp.maximum(xp.abs(eigenvalues), tolerances.eigenvalue_floor(eigenvalues.dtype))


def _equilibration(information: AnyArray) -> AnyArray:
    """A scale for each coefficient, so that no part drowns in the rounding of another."""
    xp = namespace(information)
    return 1 / xp.sqrt(xp.abs(xp.diagonal(information)) + tolerances.EQUILIBRATION_FLOOR)


def decompose(objective: Evaluation) -> Directions:
    """The quadratic approximation to a finite objective."""
    scale = _equilibration(objective.information)
    eigh = np.linalg.eigh if namespace(scale) is np else matrices.unordered_eigh
    eigenvalues, vectors = eigh(objective.information * scale * scale[:, None])
    basis = vectors * scale[:, None]
    slopes = (objective.score[:, None] * basis).sum(axis=0)
    return Directions(basis, eigenvalues, slopes, slopes / positive(eigenvalues))


def _damped(local: Directions, weak: AnyArray, damping: AnyArray) -> AnyArray:
    """Levenberg damping of the weak directions, in proportion to how far the others have to go.

    Until those settle, the curvature of a weak direction is mostly an effect of their error, and
    an undamped step would wander along a ridge.
    """
    xp = namespace(weak)
    unsettled = xp.sqrt(xp.where(weak, 0, local.gains).sum())
    damped = local.slopes / (positive(local.eigenvalues) + unsettled * damping)
    return xp.where(weak, damped, local.moves)


def _stretched(moves: AnyArray, on_tail: AnyArray, far_down: AnyArray) -> AnyArray:
    """Several steps at once in the directions that are on an exponential tail.

    There the gain that is left is proportional to e^−x, and Newton's step in x is always 1. Three
    steps at once divide it by e³ for the price of one pass.
    """
    xp = namespace(moves)
    stride = xp.where(far_down, tolerances.FAR_TAIL_STRIDE, tolerances.TAIL_STRIDE)
    return xp.where(on_tail, stride * moves, moves)


def _off_saddle(local: Directions, moves: AnyArray, unit_moves: AnyArray) -> AnyArray:
    """At a saddle the score vanishes, and Newton's step with it.

    So while the decrement is vanishing, a fixed push replaces the move in each convex direction.
    """
    xp, push = namespace(moves), tolerances.SADDLE_PUSH * unit_moves
    stuck = local.gains.sum() < tolerances.VANISHING_DECREMENT
    rising = local.eigenvalues < tolerances.saddle_eigenvalue(moves.dtype)
    return xp.where(stuck & rising, xp.where(local.slopes < 0, -push, push), moves)


def _within(moves: AnyArray, longest: AnyArray) -> AnyArray:
    """A trust region, which bounds each direction on its own and so leaves the others' steps."""
    return namespace(moves).clip(moves, -longest, longest)


def propose(
    coefficients: AnyArray,
    objective: Evaluation,
    strides: AnyArray,
    radius: AnyArray,
    on_tail: AnyArray,
) -> tuple[Point, AnyArray]:
    """The point with its step, and whether that follows a direction of recession.

    `on_tail` says that the last step gained as it would on an exponential tail. `strides` holds
    the move in each coefficient that counts as 1 towards the radius and the damping.
    """
    local = decompose(objective)
    basis, eigenvalues, decrement = local.basis, local.eigenvalues, local.gains.sum()
    xp, lengths = namespace(basis), squared_lengths(basis)
    in_strides, unit_moves = squared_lengths(basis / strides[:, None]), 1 / xp.sqrt(lengths)
    weak = xp.abs(eigenvalues) < tolerances.WEAK_CURVATURE * lengths
    deep = on_tail & (decrement < tolerances.DEEP_TAIL_DECREMENT)
    far_down = decrement < tolerances.FAR_TAIL_DECREMENT

    moves = _damped(local, weak, xp.where(deep, 0, tolerances.DAMPING * in_strides))
    sliding = weak & (eigenvalues > tolerances.eigenvalue_floor(basis.dtype))
    sliding &= xp.abs(moves) > tolerances.SLIDING_STEP * unit_moves
    moves = _stretched(moves, sliding & on_tail, deep & far_down)
    moves = _off_saddle(local, moves, unit_moves)
    moves = _within(moves, radius / xp.sqrt(in_strides))

    step = (basis * moves).sum(axis=1)
    receding = far_down & (sliding & (eigenvalues < tolerances.RECEDING_CURVATURE * lengths)).any()
    return Point(coefficients, objective.value, basis, eigenvalues, step, decrement), receding
