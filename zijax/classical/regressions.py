"""The regressions that the algorithms are made of. Each fits some parts and holds the rest."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import special

from zijax.classical.curvature import FLAT, decompose, is_finite
from zijax.classical.problem import Column, Matrix, Objective, Problem, Vector
from zijax.engine.derivatives import row_derivatives
from zijax.families.base import Predictors
from zijax.families.family import Family
from zijax.fitting.rowwise import over_rows
from zijax.numerics.elementary import Values

_MOST_PASSES = 100
_SMALL_GAIN = 1e-10


def is_no_worse(problem: Problem, new: Objective, old: Objective) -> bool:
    """Whether an objective is finite and has not fallen by more than rounding could explain."""
    noise = 1e-14 * (abs(old.value) + abs(problem.constant) + len(problem.y))
    return is_finite(new) and new.value >= old.value - noise


def _climb(problem: Problem, objective: Callable[[Vector], Objective], effects: Vector) -> Vector:
    """The move from 0 that maximises one regression's objective, by damped least-squares steps."""
    at, radius = np.zeros_like(effects), 2.0
    here = objective(at)
    for _ in range(_MOST_PASSES if is_finite(here) else 0):
        local = decompose(here, effects)
        # A run to infinity is left once it gains nothing, so that it can still turn back.
        spent = (local.gains < _SMALL_GAIN) & (local.eigenvalues > -FLAT)
        spent &= (local.eigenvalues < FLAT) | local.long
        reach = radius / local.norms
        step = local.basis @ np.where(spent, 0, np.clip(local.moves, -reach, reach))
        if local.gains[~spent].sum() < _SMALL_GAIN:
            return at + step
        there, length = objective(at + step), float(np.linalg.norm(step))
        if is_no_worse(problem, there, here):
            at, here, radius = at + step, there, max(radius, 2 * length)
        else:
            radius = min(radius, length) / 4
    return at


class _QuasiLikelihood(eqx.Module):
    """A row of weight w adds w log π₀, and a positive count also log(π_y/π₀).

    In an exponential family that is yθ − wA(θ): the quasi-likelihood of y/w, with weight w.
    """

    family: Family

    @property
    def parts(self) -> tuple[str, ...]:
        return self.family.parts

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        l0 = self.family.zero_mass(at).l0
        positive = self.family.log_kernel(y, at) + (at["weight"] - 1) * l0
        return jnp.where(y == 0, at["weight"] * l0, positive)


def _quasi_rows(quasi: Any, rows: tuple[Values, Predictors]) -> Any:
    return row_derivatives(quasi, *rows)


def fit_counts(problem: Problem, coefficients: Vector, weights: Column) -> Vector:
    """Refit the family's parts by weighted quasi-likelihood."""
    quasi = _QuasiLikelihood(problem.model.family)
    parts, origin = quasi.parts, np.zeros(len(problem.positions(quasi.parts)))

    def total(move: Vector, weights: Column) -> Objective:
        at = problem.predictors(problem.shifted(coefficients, parts, move), parts)
        rows = problem.y, {**at, "weight": weights}
        return problem.total(over_rows(_quasi_rows, quasi, rows=rows), parts)

    # A negative weight can leave no maximum. Its absolute value does not, and a linear term
    # restores the score at the current point, so that the fixed point is the same.
    sizes, tilt = np.abs(weights), origin
    if (weights < 0).any():
        tilt = total(origin, weights).score - total(origin, sizes).score

    def objective(move: Vector) -> Objective:
        value, score, information = total(move, sizes)
        return Objective(value + float(tilt @ move), score + tilt, information)

    return problem.shifted(coefficients, parts, _climb(problem, objective, np.ones_like(origin)))


def logistic_regression(
    problem: Problem, share: Column, design: Matrix, offset: Column, effects: Vector
) -> Vector:
    """The coefficients for a response between 0 and 1."""

    def objective(coefficients: Vector) -> Objective:
        logit = offset + design @ coefficients
        log_p, log_q = special.log_expit(logit), special.log_expit(-logit)
        p, q, weights = np.exp(log_p), np.exp(log_q), problem.weights
        return Objective(
            float(weights @ (share * log_p + (1 - share) * log_q)),
            (weights * (share * q - (1 - share) * p)) @ design,
            (design.T * (weights * p * q)) @ design,
        )

    return _climb(problem, objective, effects)


def regress_zeros(problem: Problem, coefficients: Vector) -> Vector:
    """Refit α and τ by logistic regression of the zeros, for a type that is linear in them."""
    parts, zeros = problem.model.inflation.parts, problem.evaluate(coefficients).zeros
    design = np.hstack([problem.designs[k] * zeros.v[:, [i]] for i, k in enumerate(parts)])
    effects = problem.effects(zeros)[problem.positions(parts)]
    # With the current log odds as the offset, the regression gives the change in α and τ.
    move = logistic_regression(problem, 1.0 * (problem.y == 0), design, zeros.log_odds, effects)
    return problem.shifted(coefficients, parts, move)


def match_zeros(problem: Problem, coefficients: Vector) -> Vector:
    """Solve π̃₀ = n₀/n for a constant γ, or go as near as the type can."""
    parts = ("zero",)
    own = problem.positions(parts)

    def objective(move: Vector) -> Objective:
        whole = problem.evaluate(problem.shifted(coefficients, parts, move)).likelihood
        return Objective(whole.value, whole.score[own], whole.information[np.ix_(own, own)])

    return problem.shifted(coefficients, parts, _climb(problem, objective, np.ones(len(own))))
