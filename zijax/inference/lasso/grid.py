"""The values of λ along a path, and the weights that each stands for."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from zijax.engine.lasso_step import Vector
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.frames.limits import checked_count, listed_numbers
from zijax.results.lasso.fit import Lasso
from zijax.running.lasso.coordinates import Weights

_LEAST_SHARE, _LEAST_SHARE_IF_WIDE = 1e-3, 1e-2  # Of the first λ, at the end of a path.
_ABOVE_ENTRY = 1 + 1e-6  # Keeps the rounding of the empty fit from letting a first column in.
_NO_SCORE = 1e-9  # For each observation, in the solver's coordinates.
_MOST_LAMBDAS = 10_000


class PathPenalty(NamedTuple):
    """λ Σ f·(r·|sβ| + ½(1 − r)(sβ)²), beside a fixed ridge."""

    given: Weights
    """The factors f, and the fixed ridge."""
    scales: Vector
    ratio: float

    def at(self, strength: float) -> Weights:
        """The weights at one λ."""
        scaled = strength * self.given.l1 * self.scales
        ridge = self.given.ridge + (1 - self.ratio) * scaled * self.scales
        return Weights(self.ratio * scaled, ridge)

    def with_scales(self, deviations: Vector) -> "PathPenalty":
        """The penalty on standardised columns. One that does not vary keeps its scale."""
        return self._replace(scales=np.where(deviations > 0, deviations, self.scales))


def checked_ratio(ratio: Any) -> float:
    """The `l1_ratio=` argument."""
    if not (isinstance(ratio, numbers.Real) and 0 < float(ratio) <= 1):
        raise InputError(f"l1_ratio= must be above 0 and at most 1, not {ratio!r}.")
    return float(ratio)


def checked_lambdas(given: Any) -> int | np.ndarray:
    """The `lambdas=` argument: how many, or the distinct values in falling order."""
    if not hasattr(given, "__len__"):
        return checked_count(given, 2, "lambdas=", _MOST_LAMBDAS)
    values = listed_numbers(given, "lambdas=")
    is_list = values.ndim == 1 and 0 < len(values) <= _MOST_LAMBDAS and values.dtype.kind in "iuf"
    if not (is_list and (np.isfinite(values) & (values > 0)).all()):
        raise InputError(
            f"lambdas= takes their number, or a list of up to {_MOST_LAMBDAS:,} positive values."
        )
    return np.unique(values.astype(float))[::-1]


def default_lambdas(lasso: Lasso, penalty: PathPenalty, count: int) -> np.ndarray:
    """Even steps in log λ, down from the least at which no coefficient leaves 0."""
    ascent, dataset = lasso.ascent, lasso.specification.dataset
    l1, points = ascent.internal_weights(penalty.at(1)).l1, [lasso.empty_parameters]
    if lasso.empty.fitted.status != Status.CONVERGED:  # A part that has run away has no score.
        points.append(ascent.origin)
    scores = np.abs([ascent.likelihood.value_and_score(each)[1][l1 > 0] for each in points])
    if not (scores > _NO_SCORE * dataset.nobs).any():
        raise InputError(
            "No penalised term would be selected at any λ, since none adds to the other terms."
        )
    first = _ABOVE_ENTRY * (scores / l1[l1 > 0]).max()
    share = _LEAST_SHARE if dataset.width < dataset.size else _LEAST_SHARE_IF_WIDE
    return np.geomspace(first, share * first, count)
