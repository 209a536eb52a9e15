"""The climb's step under a lasso penalty Σwⱼ|βⱼ|: proximal Newton, in NumPy.

A *face* is a choice of the coefficients that are 0, and of the others' signs. On one the penalty is
linear, so the usual step serves, with its safeguards and its evidence for the verdict. To change
face, the step goes to the exact maximum of the quadratic approximation less the penalty.
"""

import numpy as np
from jaxtyping import Bool, Float

from zijax.engine import tolerances
from zijax.engine.objective import Evaluation
from zijax.engine.step import Directions, Point, decompose, positive, propose, squared_lengths

Vector = Float[np.ndarray, " p"]
Flags = Bool[np.ndarray, " p"]

_ENTRY_MARGIN = 1e-9
"""The share of its weight by which a score must exceed it. A column that repeats a selected one has
a score equal to its weight, and rounding must not let it in."""

_MOST_CHANGES = 10
"""Of face in one step, for each coefficient. Only rounding could make them go round in a cycle."""


def is_selected(coefficients: Vector, weights: Vector) -> Flags:
    """Flags for the coefficients that the penalty does not hold at 0."""
    return (coefficients != 0) | (weights == 0)


def would_enter(coefficients: Vector, score: Vector, weights: Vector) -> Flags:
    """Flags for the coefficients at 0 whose score outweighs their penalty."""
    return ~is_selected(coefficients, weights) & (np.abs(score) > (1 + _ENTRY_MARGIN) * weights)


def _on_face(objective: Evaluation, face: Flags, pull: Vector) -> Evaluation:
    """The objective less a linear penalty, with the coefficients off the face made idle."""
    idle = np.diag(np.where(face, 0, tolerances.IDLE_CURVATURE))
    information = np.where(face & face[:, None], objective.information, idle)
    return Evaluation(objective.value, np.where(face, objective.score - pull, 0), information)


def _safe_information(local: Directions, radius: np.ndarray) -> Float[np.ndarray, "p p"]:
    """A positive definite information, under which no eigendirection's move passes the radius."""
    bounding = np.abs(local.slopes) * np.sqrt(squared_lengths(local.basis)) / radius
    # The basis is an orthogonal matrix with its rows scaled, so this is its inverse, transposed.
    dual = local.basis / squared_lengths(local.basis.T)[:, None]
    return (dual * np.maximum(positive(local.eigenvalues), bounding)) @ dual.T


def quadratic_maximum(
    start: Vector, score: Vector, information: Float[np.ndarray, "p p"], weights: Vector
) -> Vector:
    """The z that maximises gᵀd − ½dᵀHd − Σw|z|, where d = z − start, by an active set.

    It heads for the maximum on the present face, and drops the first coefficient to reach 0 on the
    way. Once at that maximum it admits the one whose slope most outweighs its penalty.
    """
    point, signs = start.copy(), np.sign(start) * (weights > 0)
    for _ in range(_MOST_CHANGES * len(start)):
        face, move = np.flatnonzero((signs != 0) | (weights == 0)), np.zeros_like(point)
        slope = score - information @ (point - start) - weights * signs
        move[face] = np.linalg.solve(information[face][:, face], slope[face])
        if len(crossing := np.flatnonzero(signs * (point + move) < 0)):
            shares = -point[crossing] / move[crossing]
            first = crossing[shares.argmin()]
            point += shares.min() * move
            point[first] = signs[first] = 0
            if not shares.any():  # It had only just entered, so what is left to gain is rounding.
                break
            continue
        point += move
        slope = score - information @ (point - start)
        if not len(entering := np.flatnonzero(would_enter(point, slope, weights))):
            break
        best = entering[(np.abs(slope) - weights)[entering].argmax()]
        signs[best] = np.sign(slope[best])
    return point


def _to_another_face(
    coefficients: Vector, objective: Evaluation, weights: Vector, movable: Flags, radius: np.ndarray
) -> Point:
    """The proximal Newton step in some of the coefficients."""
    pull = weights * np.sign(np.where(coefficients == 0, objective.score, coefficients))
    local, score = decompose(_on_face(objective, movable, pull)), objective.score * movable
    information = _safe_information(local, radius)
    target = quadratic_maximum(coefficients, score, information, weights)
    step = np.where(movable, target - coefficients, 0)
    decrement = step @ information @ step
    return Point(coefficients, objective.value, local.basis, local.eigenvalues, step, decrement)


def propose_under_lasso(
    weights: Vector,
    coefficients: Vector,
    objective: Evaluation,
    strides: Vector,
    radius: np.ndarray,
    on_tail: np.ndarray,
) -> tuple[Point, np.ndarray]:
    """`step.propose`, where the objective's value includes the penalty and its derivatives do not.

    A step to 0 is minus the coefficient, so a full one leaves an exact zero.
    """
    face, signs = is_selected(coefficients, weights), np.sign(coefficients) * (weights > 0)
    movable = face | would_enter(coefficients, objective.score, weights)

    def keeps_face(point: Point) -> bool:
        return np.array_equal(np.sign(coefficients + point.step) * (weights > 0), signs)

    proximal = None
    if (movable != face).any():
        proximal = _to_another_face(coefficients, objective, weights, movable, radius)
        if not keeps_face(proximal):
            return proximal, np.asarray(False)
    linear = _on_face(objective, face, weights * signs)
    point, receding = propose(coefficients, linear, strides, radius, on_tail)
    if keeps_face(point := point._replace(step=np.where(face, point.step, 0))):
        return point, receding
    proximal = proximal or _to_another_face(coefficients, objective, weights, movable, radius)
    return proximal, np.asarray(False)
