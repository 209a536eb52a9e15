"""The regressions that the algorithms are made of. Each fits some parts and holds the rest."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import special

from zijax.classical.problem import ClassicalProblem, Column, Matrix, Vector
from zijax.engine.climb import ascend, final_coefficients
from zijax.engine.objective import Evaluation, sum_derivatives
from zijax.families.base import Predictors, Values
from zijax.families.family import Family
from zijax.running.rowwise import derivatives
from zijax.terms.designs import Dense
from zijax.terms.rows import Rows

_MOST_PASSES = 100  # For one regression. The next step of the algorithm takes it up again.


def _climb(
    problem: ClassicalProblem, objective: Callable[[Vector], Evaluation], effects: Vector
) -> Vector:
    """The move from 0 that maximises one regression's objective."""
    limits = {"column_sizes": effects, "max_steps": _MOST_PASSES}
    *_, end = ascend(lambda climb: objective(climb.trial), len(effects), problem.size, **limits)
    return final_coefficients(end.point, end.status)


class _QuasiLikelihood(eqx.Module):
    """A row of weight w adds w log π₀, and a positive count also log(π_y/π₀).

    In an exponential family that is yθ − wA(θ): the quasi-likelihood of y/w, with weight w.
    """

    family: Family

    @property
    def parts(self) -> tuple[str, ...]:
        return self.family.parts

    def _added_to_zero(self, at: Predictors) -> dict[str, Values]:
        return {}

    def _only_at(self, at: Predictors) -> "_QuasiLikelihood":
        return self

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        l0 = self.family.zero_mass(at).l0
        positive = self.family.log_kernel(y, at) + (at["weight"] - 1) * l0
        return jnp.where(y == 0, at["weight"] * l0, positive)


def fit_counts(problem: ClassicalProblem, coefficients: Vector, weights: Column) -> Vector:
    """Refit the family's parts by weighted quasi-likelihood."""
    quasi: Any = _QuasiLikelihood(problem.model.family)
    parts, origin = quasi.parts, np.zeros(len(problem.positions(quasi.parts)))
    rows, own = problem.rows.only(parts), coefficients[problem.positions(parts)]

    def total(move: Vector, weights: Column) -> Evaluation:
        at = rows.predictors(own + move) | {"weight": weights}
        return sum_derivatives(rows, derivatives(quasi, rows.y, at))

    # A negative weight can leave no maximum. Its absolute value does not, and a linear term
    # restores the score at the current point, so that the fixed point is the same.
    sizes, tilt = np.abs(weights), origin
    if (weights < 0).any():
        tilt = total(origin, weights).score - total(origin, sizes).score

    def objective(move: Vector) -> Evaluation:
        value, score, information = total(move, sizes)
        return Evaluation(value + float(tilt @ move), score + tilt, information)

    return problem.shifted(coefficients, parts, _climb(problem, objective, np.ones_like(origin)))


def logistic_regression(
    problem: ClassicalProblem, share: Column, design: Matrix, offset: Column, effects: Vector
) -> Vector:
    """The coefficients for a response between 0 and 1."""
    rows = Rows(share, (Dense("logit", design.T),), {"logit": offset}, problem.rows.weights)

    def objective(coefficients: Vector) -> Evaluation:
        logit = rows.predictors(coefficients)["logit"]
        log_p, log_q = special.log_expit(logit), special.log_expit(-logit)
        p, q = np.exp(log_p), np.exp(log_q)
        values, slopes = share * log_p + (1 - share) * log_q, share * q - (1 - share) * p
        return sum_derivatives(rows, (values, {"logit": slopes}, {("logit", "logit"): -p * q}))

    return _climb(problem, objective, effects)


def regress_zeros(problem: ClassicalProblem, coefficients: Vector) -> Vector:
    """Refit α and τ by logistic regression of the zeros, for a type that is linear in them."""
    parts, zeros = problem.model.inflation.parts, problem.evaluate(coefficients).zeros
    terms = problem.rows.only(parts).dense_terms
    design = np.vstack([each.columns * zeros.v[:, parts.index(each.part)] for each in terms]).T
    effects = problem.effects(zeros)[problem.positions(parts)]
    # With the current log odds as the offset, the regression gives the change in α and τ.
    move = logistic_regression(problem, 1.0 * (problem.y == 0), design, zeros.log_odds, effects)
    return problem.shifted(coefficients, parts, move)


def match_zeros(problem: ClassicalProblem, coefficients: Vector) -> Vector:
    """Solve π̃₀ = n₀/n for a constant γ, or go as near as the type can."""
    parts = ("zero",)
    own = problem.positions(parts)

    def objective(move: Vector) -> Evaluation:
        whole = problem.evaluate(problem.shifted(coefficients, parts, move)).likelihood
        return Evaluation(whole.value, whole.score[own], whole.information[np.ix_(own, own)])

    return problem.shifted(coefficients, parts, _climb(problem, objective, np.ones(len(own))))
