"""The warm-started climbs along a path, for all the rows and for each fold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zijax.engine import tolerances
from zijax.engine.status import reached_maximum
from zijax.errors import InputError
from zijax.frames.machine import core_count
from zijax.inference.lasso.grid import PathPenalty
from zijax.inference.lasso.unpredictable import unpredictable_rows
from zijax.results.lasso.fit import Lasso
from zijax.running.lasso.ascent import LassoAscent, LassoMaximum
from zijax.running.lasso.coordinates import Weights, column_deviations
from zijax.running.programs import blas_on_one_thread, in_float64
from zijax.running.threads import ThreadPool

_THREADED_CELLS = 200_000  # In the designs. With fewer, a climb's time is mostly Python's.
_RESTART_SHARE = 0.6  # While a path is in doubt, it starts afresh whenever λ has fallen by this.
_LOPSIDED = 1.5  # A step that gains this many times what the step back would has changed maximum.


def _carry_back(ascent: LassoAscent, found: list[LassoMaximum], weights: Sequence[Weights]) -> None:
    """Follow the last maximum back up the path, for as long as it beats those that were found."""
    for place in reversed(range(len(found) - 1)):
        later = found[place + 1]
        other = ascent.climb(later.parameters, weights[place], later.status)
        if not ascent.is_better(other, found[place]):
            return
        found[place] = other


def _has_jumped(ascent: LassoAscent, found: list[LassoMaximum], weights: Sequence[Weights]) -> bool:
    """Whether the last climb may have left the maximum that the path was following.

    Along one maximum, each of two neighbours beats the other by about as much under its own λ.
    """
    if len(found) < 2 or ascent.likelihood.model.concave or not reached_maximum(found[-1].status):
        return False
    old, new = found[-2:]
    before, after = (ascent.internal_weights(k) for k in weights[len(found) - 2 : len(found)])
    forward = new.value - (old.llf - after.cost(old.parameters))
    back = old.value - (new.llf - before.cost(new.parameters))
    return forward > _LOPSIDED * back + tolerances.MATERIAL_GAIN * ascent.unit


def sweep(
    lasso: Lasso, ascent: LassoAscent, penalty: PathPenalty, lambdas: np.ndarray
) -> list[LassoMaximum]:
    """The maximum at each λ, as far as the first climb that fails, which is the last given."""
    weights, found, restarted = [penalty.at(strength) for strength in lambdas], [], np.inf
    start, status = lasso.empty_parameters, lasso.empty.fitted.status
    for strength, own in zip(lambdas, weights, strict=True):
        found.append(warm := ascent.climb(start, own, status))
        is_due = strength < _RESTART_SHARE * restarted or strength == lambdas[-1]
        if ascent.is_in_doubt(warm) and (is_due or not reached_maximum(warm.status)):
            cold, restarted = ascent.climb(ascent.origin, own), strength
            if ascent.is_better(cold, warm):
                found[-1] = cold
        if found[-1] is not warm or _has_jumped(ascent, found, weights):
            _carry_back(ascent, found, weights)
        start, status = found[-1].parameters, found[-1].status
        if not reached_maximum(status):
            break
    return found


class HeldOut(NamedTuple):
    """At each λ, the log-likelihood of a held-out observation. It is NaN if some fold failed."""

    mean: np.ndarray
    error: np.ndarray
    unscored: int
    """The number of rows that are left out, since the other folds cannot predict them."""


def cross_validate(
    lasso: Lasso, penalty: PathPenalty, lambdas: np.ndarray, folds: np.ndarray, *, standardise: bool
) -> HeldOut:
    """Each fold is fitted on its own columns' scales, under the same λ per observation."""
    dataset = lasso.specification.dataset
    sizes, scored = np.bincount(folds, dataset.row_weights), np.zeros(dataset.size, bool)

    @in_float64
    def held_out_total(fold: int) -> np.ndarray:
        likelihood = lasso.ascent.likelihood.of_rows(folds != fold)
        share, own = 1 - sizes[fold] / dataset.nobs, penalty
        if standardise:
            own = own.with_scales(column_deviations(dataset, likelihood.weights))
        own = own._replace(given=own.given._make(share * each for each in own.given))
        ascent, values = replace(lasso.ascent, likelihood=likelihood), np.full(len(lambdas), np.nan)
        found = sweep(lasso, ascent, own, lambdas)
        maxima = [each for each in found if reached_maximum(each.status)]
        own_rows = (folds == fold) & ~unpredictable_rows(ascent, maxima, own.given.penalised)
        scored[own_rows], others = True, likelihood.of_rows(own_rows)
        values[: len(maxima)] = [others.value(each.parameters) + others.constant for each in maxima]
        return values

    # Threads already share the pass of a mixed model.
    is_large = dataset.size * dataset.width >= _THREADED_CELLS and not dataset.groups
    with blas_on_one_thread(), ThreadPool(core_count()) as pool:
        totals = np.array(list((pool.map if is_large else map)(held_out_total, range(len(sizes)))))
    counts = np.bincount(folds, dataset.row_weights * scored)
    if np.count_nonzero(counts) < 2:
        raise InputError(
            "Fewer than two folds have rows that the others can predict, as when a factor with no "
            'penalty has each level in one fold. Change folds=, or use criterion="bic".'
        )
    totals, counts = totals[counts > 0], counts[counts > 0]
    by_fold = totals / counts[:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        mean = np.average(by_fold, axis=0, weights=counts)
        variance = np.average((by_fold - mean) ** 2, axis=0, weights=counts)
    return HeldOut(mean, np.sqrt(variance / (len(counts) - 1)), int((~scored).sum()))
