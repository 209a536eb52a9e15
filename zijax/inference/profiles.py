"""Profile-likelihood intervals."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import FitWarning, InputError, warn
from zijax.inference.paths import Path
from zijax.inference.refits import RestrictedFit, other_maxima
from zijax.inference.results import estimated, likelihood_notes
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.hypotheses import read_hypothesis
from zijax.results.wald import normal_quantile

_FAR = 40.0  # A move in a predictor beyond which a profile that is level will stay so.
_FURTHEST = 1e6  # In multiples of that. Rounding would then swamp the other terms.
_FAILED = "Fits along the profile failed, leaving an end as NaN, for {names}."


def _end(
    fitted: Fitted,
    position: int,
    sign: int,
    level: float,
    maxima: Callable[[], list[RestrictedFit]],
) -> tuple[float, list[str]]:
    """One end of a coefficient's interval, and the doubts about it."""
    estimate, row = fitted.coefficients[position], np.eye(len(fitted.index))[[position]]
    # This change moves the predictor by about 1, after the other terms have made up what they can.
    unit = guess = float(np.linalg.norm(fitted.scaling.to_user[position]))
    if fitted.covariance.estimable[position]:
        guess = level * float(fitted.covariance.errors[position])
    to_zero = -sign * estimate
    far = 2 * max(to_zero, 0) + _FAR * unit + 4 * guess
    path = Path(fitted, row, np.array([sign]), level, guess, far, _FURTHEST * far)
    distance = path.end(probe=to_zero, maxima=maxima)
    return estimate + sign * distance, [*path.doubts, *[_FAILED] * math.isnan(distance)]


def profile_interval(fit: FitResult, terms: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
    """Profile-likelihood intervals of level 1 − alpha, in the columns `lower` and `upper`.

    `terms` names some coefficients as for `wald_test`; the default is all. An end that the data do
    not bound is infinite, so a term that runs away still gets a one-sided interval. If the
    likelihood has several maxima, the interval spans every accepted value that is found.
    """
    fitted, level = estimated(fit), normal_quantile(alpha)
    likelihood_notes("A profile interval", fit)
    positions = np.arange(len(fitted.index))
    if terms is not None:
        matrix, values, _ = read_hypothesis(fitted, terms)
        if values.any() or (np.count_nonzero(matrix, axis=1) > 1).any():
            raise InputError("terms= names single coefficients. For a sum, use linear_contrast.")
        positions = matrix.nonzero()[1]
    ends, doubted = np.full((len(positions), 2), np.nan), {}
    maxima = functools.cache(lambda: other_maxima(fitted))
    for row, position in enumerate(map(int, positions)):
        for column, sign in enumerate(() if fitted.scaling.aliased[position] else (-1, 1)):
            ends[row, column], doubts = _end(fitted, position, sign, level, maxima)
            for doubt in doubts:
                doubted.setdefault(doubt, []).append("{}: {}".format(*fitted.index[position]))
    if doubted:
        notes = (k.format(names="; ".join(dict.fromkeys(names))) for k, names in doubted.items())
        warn(" ".join(notes), FitWarning)
    return pd.DataFrame(ends, fitted.index[positions], pd.Index(["lower", "upper"]))
