"""An objective's quadratic approximation, and what it says about the point that was reached."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from zijax.classical.problem import Matrix, Objective, Vector
from zijax.engine.newton import flat_eigenvalue, loose_directions
from zijax.engine.status import Status

FLAT = 10 * flat_eigenvalue(np.float64)

_LONG = 0.02
_TOLERANCE = 1e-6  # In standard errors.
_NEAR_SUPREMUM = 1e-8
_FAR = 8.0


class Curvature(NamedTuple):
    """One entry for each eigenvector. The inverse information is B diag(1/λ) Bᵀ."""

    basis: Matrix
    eigenvalues: Vector
    moves: Vector
    """The multiple of each eigenvector that leads to the top of the quadratic."""
    gains: Vector
    """Twice what each move would gain."""
    norms: Vector
    long: Bool[np.ndarray, " _p"]
    """Whether each move is longer than a finite maximum would need once the gain has vanished."""


def is_finite(objective: Objective) -> bool:
    """Whether the value and all its derivatives are."""
    return all(np.isfinite(each).all() for each in objective)


def decompose(objective: Objective, effects: Vector) -> Curvature:
    """The quadratic at a point, given what a unit of each coefficient does to the rows."""
    scale = 1 / np.sqrt(np.abs(objective.information.diagonal()) + 1e-3)
    eigenvalues, vectors = np.linalg.eigh(objective.information * scale * scale[:, None])
    basis = vectors * scale[:, None]
    pull = objective.score @ basis
    # Absolute eigenvalues make every move an ascent, even where the objective is not concave.
    moves = pull / np.maximum(np.abs(eigenvalues), FLAT / 10)
    long = np.linalg.norm(effects[:, None] * basis * moves, axis=0) > _LONG
    return Curvature(basis, eigenvalues, moves, pull * moves, np.linalg.norm(basis, axis=0), long)


def verdict(local: Curvature, coefficients: Vector, origin: Vector, unit: float) -> Status | None:
    """How a fit at this point has ended, or None if it has not.

    Steps that shrink prove nothing when convergence is linear, so they play no part. What counts is
    the distance to the maximum, from the score and the observed information.
    """
    least = local.eigenvalues.min(initial=1)
    gains = local.gains * max(unit, 1)
    loose = loose_directions(local.basis, local.eigenvalues)
    if least < -FLAT or gains[~loose].sum() > _TOLERANCE**2:
        return None
    if local.gains[loose].sum() > _NEAR_SUPREMUM:
        return None
    flat = local.eigenvalues < FLAT
    travelled = np.abs((coefficients - origin) @ local.basis) / local.norms
    if np.where(flat, travelled > _FAR, loose & local.long).any():
        return Status.BOUNDARY
    if flat.any():
        return Status.UNIDENTIFIED
    # Beside a curved ridge the least eigenvalue is only as large as the distance from it.
    movement = (np.abs(local.basis @ local.moves) / (1 + np.abs(coefficients))).max(initial=0)
    return Status.CONVERGED if gains.sum() < _TOLERANCE**2 and movement < 1e-3 * least else None
