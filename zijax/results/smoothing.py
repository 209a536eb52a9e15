"""Choosing the smoothness: a few fits, each under the ridge penalty that the last one suggests."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.engine import tolerances
from zijax.engine.smoothness import (
    LocalCriterion,
    SmoothingStep,
    best_step,
    bounded_information,
    inverse_and_log_determinant,
    smoothing_covariance,
)
from zijax.engine.status import Status, reached_maximum
from zijax.engine.step import positive, squared_lengths
from zijax.results.fitted import Fitted, as_start
from zijax.results.maximum import Maximum, maximum_of
from zijax.results.smooth_freedom import with_least_freedom
from zijax.running.programs import blas_on_one_thread
from zijax.running.smooth_penalties import Roughness, other_penalties
from zijax.running.specification import Specification
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import Scaling

# The standard error of a predictor up to which a search among starts is short.
_WELL_DETERMINED = 0.5


class _Round(NamedTuple):
    """A fit at one smoothness, and what it says about others."""

    log_smoothing: Float[np.ndarray, " m"]
    fitted: Fitted
    criterion: float
    """−∞ if the fit reached no maximum."""
    local: LocalCriterion | None = None
    step: SmoothingStep | None = None
    widest: float = np.inf
    """The largest standard error in any of the solver's directions."""

    @property
    def start(self) -> dict[str, np.ndarray]:
        """For the next round."""
        return as_start(self.fitted.dataset, self.fitted.coefficients)


def _free_columns(scaling: Scaling, maximum: Maximum) -> tuple[np.ndarray, np.ndarray]:
    """`to_user` and `to_internal` for the free coordinates, counted in their predictors' units."""
    units, free = maximum.optimum.units, scaling.free
    return units.multiply(scaling.to_user.T)[free].T, units.divide(scaling.to_internal)[free]


class _Determinant:
    """log det(H + W) at any coefficients, in coordinates that all the rounds share.

    The solver's own coordinates change with the penalty, so the first round's are the `reference`.
    """

    def __init__(self, maximum: Maximum, reference: Scaling) -> None:
        to_user, to_internal = _free_columns(reference, maximum)
        scaling, free = maximum.scaling, maximum.scaling.free
        self._evaluate, self._penalty = maximum.evaluate, scaling.penalty[np.ix_(free, free)]
        self._from_reference = scaling.to_internal @ to_user
        self._to_reference = to_internal @ scaling.to_user[:, free]
        self._shift = -2 * np.log(np.abs(np.diagonal(scaling.to_user[:, free][~scaling.aliased])))

    def at(self, coefficients: np.ndarray) -> tuple[np.ndarray, float]:
        """The inverse of H + W in the solver's free coordinates, and the log determinant."""
        information = self._evaluate(coefficients).information
        if not np.isfinite(information).all():
            return np.full_like(self._penalty, np.nan), np.nan
        bounded = bounded_information(self._from_reference.T @ information @ self._from_reference)
        total = self._to_reference.T @ bounded @ self._to_reference + self._penalty
        inverse, log_determinant = inverse_and_log_determinant(total)
        return inverse, log_determinant + self._shift.sum()


def _determinant_slopes(
    maximum: Maximum, determinant: _Determinant, here: float, pulls: np.ndarray
) -> Float[np.ndarray, " m"]:
    """How −½ log det changes with each log λ because the estimates move: a pass for each.

    A difference of informations stands in for third derivatives. It needs no new program, and
    serves a likelihood with group effects integrated out. `pulls` are the changes in the score.
    """
    optimum, slopes = maximum.optimum, []
    basis = optimum.basis[:, ~optimum.in_null_space]
    curvatures = positive(optimum.eigenvalues[~optimum.in_null_space]) * optimum.unit
    for move in (pulls @ basis / curvatures) @ basis.T:
        length = np.linalg.norm(optimum.units.divide(move))
        if length < tolerances.STILL_ESTIMATES:
            slopes.append(0.0)
            continue
        share = tolerances.DIFFERENCE_STEP / length
        slopes.append(
            -0.5 * (determinant.at(optimum.coefficients + share * move)[1] - here) / share
        )
    return np.nan_to_num(slopes)


def _assess(
    maximum: Maximum, roughness: Roughness, log_smoothing: np.ndarray, reference: Scaling
) -> _Round:
    """The criterion at a fit, and the next step."""
    fitted, optimum, scaling = maximum.fitted, maximum.optimum, maximum.scaling
    failed = _Round(log_smoothing, fitted, -np.inf)
    if not reached_maximum(fitted.status):
        return failed
    determinant, internal = _Determinant(maximum, reference), np.asarray(optimum.coefficients)
    inverse, log_determinant = determinant.at(internal)
    each = roughness.weights(log_smoothing)
    weights, penalty = each.sum(axis=0), internal @ scaling.penalty @ internal
    criterion = float(optimum.llf) + 0.5 * (np.log(weights).sum() - penalty - log_determinant)

    to_scaled = np.sqrt(weights)[:, None] * scaling.to_user[roughness.columns]
    covariance = to_scaled[:, scaling.free] @ inverse @ to_scaled[:, scaling.free].T
    information = inverse_and_log_determinant(covariance)[0] - np.eye(len(weights))
    if not np.isfinite(criterion + information.sum()):
        return failed
    local = LocalCriterion(to_scaled @ internal, information, each / weights, 0 * weights)
    # Far from the maximum, the passes for an exact gradient would be wasted.
    if np.abs(local.at(0 * log_smoothing).score).max() < tolerances.NEAR_SMOOTHNESS:
        pulls = -(local.shares * local.coefficients) @ to_scaled
        local = local.with_slopes(_determinant_slopes(maximum, determinant, log_determinant, pulls))
    variances = squared_lengths(optimum.units.divide(optimum.basis)) / positive(optimum.eigenvalues)
    widest = float(np.sqrt(variances.max()))
    return _Round(log_smoothing, fitted, criterion, local, best_step(local), widest)


class _Rounds:
    """Fits one specification at any smoothness."""

    def __init__(self, specification: Specification, roughness: Roughness) -> None:
        self._specification, self._roughness = specification, roughness
        self._others = other_penalties(specification.dataset, specification.options.penalty)
        self._reference: Scaling | None = None

    def _maximum(
        self, log_smoothing: np.ndarray, start: Mapping[str, np.ndarray], starts: int | None
    ) -> AbstractContextManager[Maximum]:
        specification, ridge = self._specification, self._others.copy()
        ridge[self._roughness.columns] = self._roughness.weights(log_smoothing).sum(axis=0)
        penalty = split_coefficients(ridge, specification.dataset.widths)
        options = replace(specification.options, penalty=penalty, start=start, starts=starts)
        return maximum_of(replace(specification, options=options))

    def at(
        self, log_smoothing: np.ndarray, start: Mapping[str, np.ndarray], starts: int | None
    ) -> _Round:
        with self._maximum(log_smoothing, start, starts) as maximum:
            self._reference = self._reference or maximum.scaling
            return _assess(maximum, self._roughness, log_smoothing, self._reference)

    def confirmed(self, best: _Round) -> _Round | None:
        """A converged round with the result of the default search there, if that is the same."""
        with self._maximum(best.log_smoothing, best.start, None) as maximum:
            fitted = maximum.fitted
        is_same = fitted.status == Status.CONVERGED and _same_value(fitted, best.fitted)
        return best._replace(fitted=fitted) if is_same else None


def _same_value(left: Fitted, right: Fitted) -> bool:
    return abs(left.llf - right.llf) < tolerances.SAME_VALUE


def _settle(rounds: _Rounds, best: _Round, starts: int | None) -> tuple[_Round, bool]:
    """Follow the steps, shortening any that loses. Also whether nothing is left to gain."""
    share = 1.0
    for _ in range(tolerances.SMOOTHING_ROUNDS):
        if best.step is None or share * best.step.gain < tolerances.SMOOTHING_GAIN:
            return best, True
        log_smoothing = best.log_smoothing + share * best.step.changes
        trial = rounds.at(log_smoothing, best.start, starts)
        accepted = trial.criterion > best.criterion
        best, share = (trial, 1.0) if accepted else (best, share * tolerances.BACKTRACK)
    return best, False


def _with_uncertain_smoothness(best: _Round, roughness: Roughness) -> Fitted:
    """Add the estimates' variance from log λ, to first order (Kass and Steffey, 1989)."""
    assert best.local is not None
    fitted, columns = best.fitted, roughness.columns
    pulls = roughness.weights(best.log_smoothing) * fitted.coefficients[columns]
    moves = pulls @ fitted.covariance.observed_root[columns]
    added = moves.T @ smoothing_covariance(best.local) @ moves
    factor = np.linalg.cholesky(np.eye(len(added)) + added)
    return replace(fitted, covariance=replace(fitted.covariance, factor=factor))


def _if_clear(rounds: _Rounds, first: _Round) -> _Round | None:
    """The fit that single climbs settle at, if it is well determined and a search there agrees."""
    if first.fitted.status != Status.CONVERGED:
        return None
    best, settled = _settle(rounds, first, 1)
    is_clear = best.fitted.status == Status.CONVERGED and best.widest <= _WELL_DETERMINED
    return rounds.confirmed(best) if settled and is_clear else None


def _search(specification: Specification, roughness: Roughness) -> tuple[_Round, bool]:
    rounds, options = _Rounds(specification, roughness), specification.options
    if specification.model.mixing_parts and options.starts is None:
        # A mixture can be in doubt at the first guess, and yet be clear once its curves are right.
        clear = _if_clear(rounds, rounds.at(roughness.first_guess, options.start, 1))
        if clear is not None:
            return clear, True
    first = rounds.at(roughness.first_guess, options.start, options.starts)
    if first.fitted.trail.starts == 1:
        return _settle(rounds, first, options.starts)
    # A search among starts costs many fits, so it is repeated only where the smoothness settles.
    for _ in range(tolerances.SMOOTHING_SEARCHES):
        best, settled = _settle(rounds, first, 1)
        if best is first:
            return best, settled
        first = rounds.at(best.log_smoothing, best.start, options.starts)
        if first.step is None or _same_value(first.fitted, best.fitted):
            return first if first.step else best, settled
    return first, False


class Smoothed(NamedTuple):
    """A fit at a chosen smoothness. Its options hold that too, as each column's ridge weight."""

    fitted: Fitted
    log_smoothing: Float[np.ndarray, " m"]


def _concluded(
    specification: Specification, roughness: Roughness, best: _Round, settled: bool
) -> Smoothed:
    options = replace(specification.options, penalty=best.fitted.options.penalty)
    fitted = replace(best.fitted, options=options)
    if best.local is not None and settled:
        fitted = _with_uncertain_smoothness(best._replace(fitted=fitted), roughness)
        return Smoothed(with_least_freedom(fitted), best.log_smoothing)
    covariance = replace(fitted.covariance, estimable=np.zeros_like(fitted.covariance.estimable))
    status = Status.MAX_STEPS if reached_maximum(fitted.status) else fitted.status
    return Smoothed(replace(fitted, status=status, covariance=covariance), best.log_smoothing)


def fit_smoothed(specification: Specification, roughness: Roughness) -> Smoothed:
    """The fit at the best smoothness."""
    with blas_on_one_thread():
        return _concluded(specification, roughness, *_search(specification, roughness))


def smoothed_at(
    specification: Specification,
    roughness: Roughness,
    log_smoothing: np.ndarray,
    coefficients: np.ndarray,
    status: Status,
) -> Fitted:
    """A fit that a batch has found, from its smoothness and its coefficients."""
    start = as_start(specification.dataset, coefficients)
    best = _Rounds(specification, roughness).at(log_smoothing, start, 1)
    return _concluded(specification, roughness, best, reached_maximum(status)).fitted
