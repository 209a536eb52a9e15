"""Profile-likelihood intervals."""

import functools
import math
from collections.abc import Callable, Sequence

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


def profile_interval(
    fit: FitResult,
    terms: str | Sequence[str | tuple[str, str]] | None = None,
    *,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Profile-likelihood intervals of level 1 − alpha, in the columns `lower` and `upper`.

    With ℓ(b) the highest log-likelihood when a coefficient is held at b, its interval is where

        2(ℓ − ℓ(b)) ≤ the 1 − alpha quantile of χ² with 1 df

    An end that the data do not bound is infinite, so a term that runs away still gets a one-sided
    interval. If the likelihood has several maxima, the interval spans every accepted value that is
    found. Each interval takes several fits, so name the terms that you need.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        terms: The coefficients: a name (`"base:x"`, or `"x"` for every part), a factor, or a list
            of those. By default all. A group term's standard deviations and correlations are not
            profiled.
        alpha: One less the level of the intervals.

    Returns:
        A frame indexed by (part, term). An aliased term is NaN, and so, with a `FitWarning`, is an
        end at which the fits failed.

    Raises:
        InputError: The fit has a penalty or sampling weights, or `terms` holds a sum or an
            equation.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(zj.inference.profile_interval(fit, "x").round(2))
                   lower  upper
        part term
        base x      0.82   1.07
    """
    fitted, level = estimated(fit), normal_quantile(alpha)
    likelihood_notes("A profile interval", fit)
    positions = np.arange(fitted.dataset.width)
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
