"""Profile-likelihood intervals."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from zijax.engine.status import Status
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.fitted import Fitted
from zijax.fitting.result import FitResult, normal_quantile
from zijax.inference.chi_squared import deviance
from zijax.inference.hypotheses import read_hypothesis
from zijax.inference.restrictions import Restriction, fit_restricted
from zijax.inference.results import estimated, likelihood_notes, reached_maximum

_FAR = 40.0  # A move in a predictor beyond which nothing more changes.
_MOST_FAILURES = 8


def _crossing(
    height: Callable[[float], float], level: float, guess: float, furthest: float
) -> float:
    low, high, failures = 0.0, min(guess, furthest), 0
    while not height(high) >= level:
        if math.isnan(height(high)):
            failures, high = failures + 1, (low + high) / 2
            if failures > _MOST_FAILURES:
                return math.nan
        elif high >= furthest:
            return math.inf
        else:
            # The root of the deviance is nearly straight, so aim just past where it would cross.
            growth = min(max(1.05 * level / (height(high) + 1e-9), 1.1), 3)
            low, high = high, min(high * growth, furthest)
    try:
        found: Any = optimize.brentq(lambda t: height(t) - level, low, high, xtol=1e-5 * guess)
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        return math.nan
    return float(found)


def distance_to_level(
    fitted: Fitted,
    restriction_at: Callable[[float], Restriction],
    level: float,
    guess: float,
    furthest: float,
) -> float:
    """How far along a path the root of the profile deviance first reaches `level`.

    It is infinite if that is beyond `furthest`, and NaN if the fits on the way fail.
    """

    @cache
    def height(distance: float, once: bool) -> float:
        if distance == 0:
            return 0.0
        best = fit_restricted(fitted, restriction_at(distance), warm=True, once=once)
        if not reached_maximum(best.status):
            return math.nan
        return math.sqrt(deviance(float(fitted.optimum.llf), best.llf))

    # One start nearly always follows the profile. The other starts need only confirm where it ends.
    found = _crossing(lambda t: height(t, True), level, guess, furthest)
    if math.isinf(found) or (not math.isnan(found) and abs(height(found, False) - level) < 1e-3):
        return found
    return _crossing(lambda t: height(t, False), level, guess, furthest)


def _end(fitted: Fitted, position: int, sign: int, level: float) -> float:
    estimates = fitted.estimates
    estimate, row = estimates.coefficients[position], np.eye(len(fitted.index))[[position]]
    part, term = fitted.index[position]
    column = fitted.dataset.designs[part][:, fitted.dataset.terms[part].index(term)]
    unit = 1 / (column.std() if np.ptp(column) else abs(column[0]))
    if estimates.estimable[position]:
        guess = level * float(np.linalg.norm(estimates.root[position]))
    else:
        drift = fitted.scaling.to_user[position] @ fitted.optimum.drift
        if fitted.status == Status.BOUNDARY and sign * drift > 0:
            return sign * math.inf
        guess = unit

    def restriction_at(distance: float) -> Restriction:
        value = np.array([estimate + sign * distance])
        return Restriction.on_coefficients(fitted, row, value, term)

    furthest = 2 * abs(estimate) + _FAR * unit + 4 * guess
    return estimate + sign * distance_to_level(fitted, restriction_at, level, guess, furthest)


def profile_interval(fit: FitResult, terms: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
    """Profile-likelihood intervals of level 1 − alpha, in the columns `lower` and `upper`.

    `terms` names some coefficients as for `wald_test`; the default is all. An end that the data do
    not bound is infinite, so a term that runs away still gets a one-sided interval.
    """
    fitted, level = estimated(fit), normal_quantile(alpha)
    likelihood_notes("A profile interval", fit)
    positions = np.arange(len(fitted.index))
    if terms is not None:
        matrix, values, _ = read_hypothesis(fitted, terms)
        if values.any() or (np.count_nonzero(matrix, axis=1) > 1).any():
            raise InputError("terms= names single coefficients. For a sum, use linear_contrast.")
        positions = matrix.nonzero()[1]
    aliased = fitted.scaling.aliased[positions]
    ends = [
        [math.nan if skip else _end(fitted, int(position), sign, level) for sign in (-1, 1)]
        for position, skip in zip(positions, aliased, strict=True)
    ]
    table = pd.DataFrame(ends, fitted.index[positions], pd.Index(["lower", "upper"]))
    if len(failed := table.index[np.isnan(ends).any(axis=1) & ~aliased]):
        names = "; ".join(f"{part}: {term}" for part, term in failed)
        warn(f"Fits along the profile failed, leaving an end as NaN, for {names}.", FitWarning)
    return table
