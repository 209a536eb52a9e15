"""The restricted marginal likelihood of a fit's smoothing parameters, and where it is highest.

Each coefficient of a smooth has the ridge weight w = Σⱼ λⱼ dⱼ, where dⱼ is its share in the j-th
roughness. With the coefficients integrated out by Laplace's approximation, log λ maximises

    ℓ(β̂) − ½ Σ w β̂² + ½ Σ log w − ½ log det(H + W)

where H is the information at β̂ (Wood, Pya and Säfken, 2016). About one fit, this is approximated by
taking ℓ as quadratic, and log det as linear in β̂. That has the criterion's own gradient there, and
the usual climb maximises it with no pass over the rows. All of this is NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.engine import tolerances
from zijax.engine.climb import Climb, ascend
from zijax.engine.objective import Evaluation


def inverse_and_log_determinant(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Of a positive definite matrix. Any other gives NaN."""
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan), np.nan
    inverse_root = np.linalg.inv(root)
    return inverse_root.T @ inverse_root, 2 * float(np.log(np.diagonal(root)).sum())


def bounded_information(information: np.ndarray) -> np.ndarray:
    """The information without its negative curvature, and with a little in every direction.

    Otherwise the criterion would rise without bound wherever the determinant vanishes: on the way
    to a boundary, or where a mixture's maximum is about to split in two.
    """
    values, vectors = np.linalg.eigh(information)
    return (vectors * (np.maximum(values, 0) + tolerances.VAGUE_PRIOR)) @ vectors.T


class LocalCriterion(NamedTuple):
    """The approximation about one fit, as a function of the changes δ in log λ.

    Only the penalised coefficients remain. They are scaled so that their present weights are 1.
    """

    coefficients: Float[np.ndarray, " q"]
    information: Float[np.ndarray, "q q"]
    """The data's own, once the other coefficients have been integrated out."""
    shares: Float[np.ndarray, "m q"]
    """Of each smoothing parameter in each coefficient's weight."""
    tilt: Float[np.ndarray, " q"]
    """The slope of −½ log det in the coefficients."""

    @property
    def covariance(self) -> Float[np.ndarray, "q q"]:
        """Of the coefficients at the present weights."""
        return inverse_and_log_determinant(self.information + np.eye(len(self.tilt)))[0]

    def with_slopes(self, slopes: Float[np.ndarray, " m"]) -> "LocalCriterion":
        """The criterion with the least tilt that adds these to its gradient."""
        root = np.linalg.cholesky(self.covariance)
        moves = -(self.shares * self.coefficients) @ root  # In standard errors.
        lengths = np.linalg.norm(moves, axis=1) + np.finfo(float).tiny
        system = moves / lengths[:, None], slopes / lengths
        tilt = np.linalg.lstsq(*system, rcond=tolerances.DISTINCT_MOVES)[0]
        return self._replace(tilt=np.linalg.solve(root.T, tilt))

    def at(self, changes: Float[np.ndarray, " m"]) -> Evaluation:
        """The criterion less a constant, and its derivatives."""
        each = self.shares * np.exp(changes)[:, None]
        weights = each.sum(axis=0)
        covariance, log_determinant = inverse_and_log_determinant(
            self.information + np.diag(weights)
        )
        pull = (weights - 1) * self.coefficients
        moved, leaning = self.coefficients - covariance @ pull, covariance @ self.tilt
        value = 0.5 * (np.log(weights).sum() - log_determinant - pull @ moved) + self.tilt @ moved

        spare = 1 / weights - np.diagonal(covariance)
        score = each @ (0.5 * (spare - moved**2) - leaning * moved)
        drifts = (each * moved) @ covariance
        tilted = drifts @ (each * leaning).T
        hessian = np.diag(score) + drifts @ (each * moved).T + tilted + tilted.T
        hessian += 0.5 * each @ (covariance**2 - np.diag(weights**-2)) @ each.T

        tether = tolerances.SMOOTHING_TETHER
        return Evaluation(
            value - 0.5 * tether * changes @ changes,
            score - tether * changes,
            tether * np.eye(len(changes)) - hessian,
        )

    def degrees_of_freedom(self) -> Float[np.ndarray, " m"]:
        """What each smoothing parameter's coefficients have. Near 0 it is in proportion to 1/λ."""
        return self.shares @ (1 - np.diagonal(self.covariance))


class SmoothingStep(NamedTuple):
    """Changes in log λ, and what the local criterion expects them to gain."""

    changes: Float[np.ndarray, " m"]
    gain: float


def _climb_from(local: LocalCriterion, start: np.ndarray) -> SmoothingStep:
    def objective(climb: Climb) -> Evaluation:
        return local.at(start + climb.trial)

    size = len(local.tilt) + float(local.coefficients @ local.coefficients)
    best = SmoothingStep(start, -np.inf)
    for climb in ascend(objective, len(start), size, max_steps=tolerances.SMOOTHING_STEPS):
        best = SmoothingStep(start + climb.point.coefficients, float(climb.point.value))
        if climb.point.decrement < tolerances.SMOOTHING_DECREMENT:
            break
    return best


def best_step(local: LocalCriterion) -> SmoothingStep:
    """The way to the local criterion's maximum.

    Where a curve has become straight the criterion is flat, and a climb could not tell that it is
    higher further back. So a second one starts where each such curve has a degree of freedom.
    """
    origin, freedom = np.zeros(len(local.shares)), local.degrees_of_freedom()
    best = _climb_from(local, origin)
    if (straight := freedom < tolerances.STRAIGHT_CURVE).any():
        back = np.log(np.maximum(freedom, tolerances.SMOOTHING_DECREMENT**2))
        other = _climb_from(local, np.where(straight, back, best.changes))
        best = other if other.gain > best.gain + tolerances.SMOOTHING_GAIN else best
    return SmoothingStep(best.changes, best.gain - float(local.at(origin).value))


def smoothing_covariance(local: LocalCriterion) -> Float[np.ndarray, "m m"]:
    """Of log λ at the maximum, with a weak prior for the directions in which that is flat."""
    values, vectors = np.linalg.eigh(local.at(np.zeros(len(local.shares))).information)
    return (vectors / (np.abs(values) + tolerances.SMOOTHING_PRIOR)) @ vectors.T
