"""Residuals and zero weights at some predictors, and where a fit does not determine them.

Nothing here warns, so that a single fit and a batch can each do so in their own way.
"""

from typing import NamedTuple

import numpy as np

from zijax.errors import InputError, require_choice
from zijax.families.base import Predictors, Values
from zijax.frames.dataset import response_of
from zijax.frames.deferred import special
from zijax.models.base import Model
from zijax.models.limited import Limited, keeps_zeros, refuse_limits
from zijax.results.averaging import NEGLIGIBLE_PROBABILITY, average, quantity_at
from zijax.results.fitted import Fitted
from zijax.results.group_draws import with_drawn_effects
from zijax.results.group_predictors import (
    TO_PREDICT,
    Moments,
    chosen_groups,
    pairs_in,
    predictors_under,
)
from zijax.results.prediction import (
    undetermined_distributions,
    undetermined_rows,
    undetermined_values,
)
from zijax.results.seeds import Seed, generator, whole_seed
from zijax.running.point_masses import masses_at
from zijax.running.rowwise import RowPredictors, cdf, log_prob, over_rows, quantity, quantity_names

RESIDUAL_KINDS = ("response", "pearson", "quantile")
_UNRESOLVED = 1e-10  # An upper tail that 1 − cdf no longer gives to several digits.
_SMALLEST_TAIL = 1e-15


class Tails(NamedTuple):
    """The logs of the probability below each response, at it, and above it."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray

    def randomised(self, seed: Seed) -> np.ndarray:
        """Normal quantiles of points drawn uniformly within each response's own probability."""
        # A child stream, since data simulated from the same seed would share the parent's draws.
        share = generator(whole_seed(seed)).spawn(1)[0].uniform(_SMALLEST_TAIL, 1, self.at.shape)
        lower = np.logaddexp(self.below, self.at + np.log(share))
        upper = np.logaddexp(self.above, self.at + np.log1p(-share))
        return np.sign(upper - lower) * special.ndtri_exp(np.minimum(lower, upper))


def _averaged_tails(model: Model, y: np.ndarray, at: Moments) -> Tails:
    def chances(at: Moments) -> np.ndarray:
        own = {name: each for name, each in at.items() if name != "y"}
        return np.exp(np.stack(tails(model, at["y"], own), axis=1)).reshape(-1, 3 * y[0].size, 1)

    found = average(chances, at | {"y": y}, NEGLIGIBLE_PROBABILITY).reshape(len(y), 3, *y.shape[1:])
    return Tails(*np.log(np.maximum(found, np.finfo(float).tiny)).swapaxes(0, 1))


@np.errstate(divide="ignore", invalid="ignore")
def _between(below: np.ndarray, up_to: np.ndarray) -> Tails:
    ends = np.log(np.maximum([below, 1 - up_to], _SMALLEST_TAIL))
    return Tails(ends[0], np.log(np.maximum(up_to - below, 0)), ends[1])


def _cdf_at_ends(model: Limited, rows: tuple[Values, Predictors]) -> Values:
    return model.cdf_at_ends(*rows)


def check_kind(model: Model, kind: str) -> None:
    """Refuse a kind of residual that is unknown, or that the model lacks."""
    require_choice(kind, RESIDUAL_KINDS, "kind")
    if kind != "quantile":
        refuse_limits(model, f"A {kind} residual", 'Use kind="quantile".')


def tails(model: Model, y: np.ndarray, at: Moments) -> Tails:
    """Where each response lies in its distribution."""
    if pairs_in(at):
        return _averaged_tails(model, y, at)
    if isinstance(model, Limited):
        below, up_to = over_rows(_cdf_at_ends, model, rows=(y, at)).T
        if np.isnan(up_to - below).any():
            raise InputError(f"The residuals cannot be computed here. {model.range_note}")
        return _between(below, up_to)
    up_to = cdf(model, y, at)
    if model.discrete:
        below = np.where(y > 0, cdf(model, np.maximum(y - 1, 0), at), 0)
    else:
        below = up_to - masses_at(model, y, at)
    if not model.discrete or model.event_shape:
        return _between(below, up_to)
    with np.errstate(divide="ignore", invalid="ignore"):
        own, second, third = (log_prob(model, y + step, at) for step in (0, 1, 2))
        # So far out, the tail is close to a geometric series.
        ratio = np.exp(np.fmin(third - second, -1e-9))
        series = np.minimum(second - np.log1p(-ratio), np.log(_UNRESOLVED))
        above = np.where(1 - up_to < _UNRESOLVED, series, np.log1p(-up_to))
        return Tails(np.log(np.maximum(below, 0)), own, above)


def residual_groups(fitted: Fitted, kind: str, groups: str | None) -> str:
    """`groups=`, checked. Only drawn effects leave quantile residuals independent and normal."""
    default = "drawn" if kind == "quantile" else "fitted"
    return chosen_groups(fitted, default if groups is None else groups, ("drawn", *TO_PREDICT))


def residual_predictors(fitted: Fitted, groups: str, seed: Seed) -> Moments:
    """The predictors that the fitted rows are compared with."""
    if groups != "drawn":
        return predictors_under(fitted, fitted.dataset, groups)
    # The first child stream is that of `Tails.randomised`.
    return next(with_drawn_effects(fitted, generator(whole_seed(seed)).spawn(2)[1]))


def standardised(differences: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Pearson residuals. That of a certain response is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(differences == 0, 0, differences / np.sqrt(variances))


def residuals_at(model: Model, y: np.ndarray, at: Moments, kind: str, seed: Seed) -> np.ndarray:
    """A residual for each response."""
    if kind == "quantile":
        return tails(model, y, at).randomised(seed)
    values = y - quantity_at(model, "mean", at)
    if kind == "response":
        return values
    # A pseudo-likelihood works as if the variance were the mean.
    variance = quantity_at(model, "variance" if model.has_likelihood else "mean", at)
    return standardised(values, variance)


def undetermined_residuals(fitted: Fitted, kind: str, groups: str = "fitted") -> np.ndarray:
    """Flags for the residuals that the data do not determine, in the shape of the responses."""
    y, groups = response_of(fitted.dataset), "fitted" if groups == "drawn" else groups
    if kind != "quantile":
        flags = undetermined_rows(fitted, fitted.dataset, "mean", groups)
    else:
        flags = undetermined_distributions(fitted, fitted.dataset, groups)[:, None]
        if not fitted.model.event_shape:
            # The tails of a lone zero follow from its own likelihood.
            flags = flags & (y != 0)[:, None]
    return np.broadcast_to(flags, (len(y), y[0].size)).reshape(y.shape)


def require_inflated_zero(model: Model) -> None:
    """Refuse a model that has no zero weights."""
    if not keeps_zeros(model):
        refuse_limits(model, "The weights of the zeros")
    if model.event_shape or not {"omega", "rho"} <= set(quantity_names(model)):
        raise InputError(
            f"This needs a model of one response that moves zero alone, unlike {model.name!r}."
        )


def zero_weights_at(model: Model, y: np.ndarray, at: RowPredictors) -> np.ndarray:
    """e^−ω for each zero, and 1 for each other response."""
    with np.errstate(over="ignore"):
        return np.exp(-np.where(y == 0, quantity(model, "omega", at), 0))


def undetermined_zero_weights(fitted: Fitted) -> np.ndarray:
    """Flags for the zero weights that the data do not determine."""
    y = response_of(fitted.dataset)
    return undetermined_values(
        fitted, fitted.dataset, lambda at: zero_weights_at(fitted.model, y, at)
    )
