"""Residuals, influence, and the weight that each zero carries."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zijax.errors import InputError
from zijax.fitting.covariance import observed_root
from zijax.fitting.fitted import Fitted
from zijax.fitting.labels import label_rows
from zijax.fitting.packing import row_weights
from zijax.fitting.prediction import determined, open_distributions, predict_quantity, warn_of_open
from zijax.fitting.result import FitResult
from zijax.inference import rowwise
from zijax.inference.results import covariance_of, estimated, require_choice

_UNRESOLVED = 1e-10  # An upper tail that 1 − cdf no longer gives to several digits.
_SMALLEST_TAIL = 1e-15


class Tails(NamedTuple):
    """The logs of the probability below each response, at it, and above it."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray

    def randomised(self, seed: int | None) -> np.ndarray:
        """Normal quantiles of points drawn uniformly within each response's own probability."""
        # A child stream, since data simulated from the same seed would share the parent's draws.
        share = np.random.default_rng(seed).spawn(1)[0].uniform(_SMALLEST_TAIL, 1, self.at.shape)
        lower = np.logaddexp(self.below, self.at + np.log(share))
        upper = np.logaddexp(self.above, self.at + np.log1p(-share))
        return np.sign(upper - lower) * special.ndtri_exp(np.minimum(lower, upper))


def tails(fitted: Fitted) -> Tails:
    """Where each response lies in its fitted distribution."""
    model, y, at = fitted.model, rowwise.response_of(fitted.dataset), fitted.predictors()
    up_to = rowwise.cdf(model, y, at)
    if model.discrete:
        below = np.where(y > 0, rowwise.cdf(model, np.maximum(y - 1, 0), at), 0)
    elif (y == 0).any() and "prob_zero" in rowwise.quantity_names(model):
        below = up_to - (y == 0) * rowwise.quantity(model, "prob_zero", at)
    else:
        below = up_to
    with np.errstate(divide="ignore", invalid="ignore"):
        if not model.discrete or model.event_shape:
            ends = np.log(np.maximum([below, 1 - up_to], _SMALLEST_TAIL))
            return Tails(ends[0], np.log(np.maximum(up_to - below, 0)), ends[1])
        own, second, third = (rowwise.log_prob(model, y + step, at) for step in (0, 1, 2))
        # So far out, the tail is close to a geometric series.
        ratio = np.exp(np.fmin(third - second, -1e-9))
        series = np.minimum(second - np.log1p(-ratio), np.log(_UNRESOLVED))
        above = np.where(1 - up_to < _UNRESOLVED, series, np.log1p(-up_to))
        return Tails(np.log(np.maximum(below, 0)), own, above)


def open_tails(fitted: Fitted, fate: str) -> np.ndarray:
    """The rows whose `tails` the data leave open, with a warning that gives their `fate`."""
    rows = open_distributions(fitted, fitted.dataset)
    if not fitted.model.event_shape:
        # The tails of a lone zero follow from its own likelihood.
        rows &= fitted.dataset.y != 0
    warn_of_open(fitted, fitted.dataset, rows, "the quantile residual", fate)
    return rows


def residuals(
    fit: FitResult, kind: str = "pearson", *, seed: int | None = None
) -> pd.Series | pd.DataFrame:
    """A residual for each fitted row, and for each response if there are several.

    `kind` is `"response"` (y − mean), `"pearson"` (that over the standard deviation), or
    `"quantile"`: Dunn and Smyth's randomised residual, which is standard normal under the model.
    Each is that of one observation, whatever its row's weight.
    """
    fitted = estimated(fit)
    require_choice(kind, ("response", "pearson", "quantile"), "kind")
    model, dataset, at = fitted.model, fitted.dataset, fitted.predictors()
    if kind == "quantile":
        values = tails(fitted).randomised(seed)
        values[open_tails(fitted, "is given as NaN")] = np.nan
    else:
        values = rowwise.response_of(dataset) - predict_quantity(fitted, dataset, "mean")
    if kind == "pearson":
        with np.errstate(divide="ignore", invalid="ignore"):
            deviation = np.sqrt(rowwise.quantity(model, "variance", at))
            values = np.where(values == 0, 0, values / deviation)
    return label_rows(values, dataset, new=False, columns=list(dataset.responses), name=kind)


@dataclass(frozen=True, eq=False)
class Influence:
    """What one observation of each row does to the fit."""

    leverage: pd.Series
    """Its share of the observed information. The weighted total is the number of coefficients."""
    cooks_distance: pd.Series
    """The squared length of `dfbeta` in the metric of the information, per coefficient."""
    dfbeta: pd.DataFrame
    """The estimates less those without it, by one Newton step. NaN where `bse` is."""


def influence(fit: FitResult) -> Influence:
    """Each row's leverage, Cook's distance and effect on the coefficients.

    A row that alone determines some coefficient has an infinite distance, and no `dfbeta`.
    """
    fitted = estimated(fit)
    weights, root = row_weights(fitted.dataset), observed_root(fitted)
    sampling = covariance_of(fit).sampling
    removed = weights if sampling else np.minimum(weights, 1)
    designs = rowwise.directed_designs(fitted, fitted.dataset, root)
    _, score, information = rowwise.derivatives(fitted, fitted.predictors())
    # The solver's information is one tiny step old, which would hide a leverage of exactly 1.
    internal = fitted.scaling.to_internal @ root
    total = rowwise.total_information(fitted, designs, information)
    values, vectors = np.linalg.eigh(total + internal.T @ fitted.scaling.penalty @ internal)
    root, designs = (each @ (vectors / np.sqrt(np.abs(values))) for each in (root, designs))
    hat = removed[:, None, None] * information @ rowwise.row_products(designs)
    # By Woodbury's identity, taking a row out of the information needs only a k × k solve.
    identity = np.eye(len(designs))
    alone = np.abs(np.linalg.det(identity - hat)) < 1e-7
    left = np.where(alone[:, None, None], identity, identity - hat)
    pull = np.linalg.solve(left, (removed[:, None] * score)[..., None])[..., 0]
    step = rowwise.row_scores(designs, pull)
    distance = (step**2).sum(axis=1) / max(root.shape[1], 1) / (weights.mean() if sampling else 1)
    change = np.where(fitted.estimates.estimable & ~alone[:, None], step @ root.T, np.nan)
    index = fitted.dataset.index
    return Influence(
        pd.Series(np.trace(hat, axis1=1, axis2=2), index, name="leverage"),
        pd.Series(np.where(alone, np.inf, distance), index, name="cooks_distance"),
        pd.DataFrame(change, index, fitted.index),
    )


def _inflating_zero_alone(fit: FitResult) -> Fitted:
    fitted = estimated(fit)
    model = fitted.model
    if model.event_shape or not {"omega", "rho"} <= set(rowwise.quantity_names(model)):
        raise InputError(
            f"This needs a model of one response that moves zero alone, unlike {model.name!r}."
        )
    return fitted


def zero_weights(fit: FitResult) -> pd.Series:
    """e^−ω for each zero, and 1 for each other row: the base observations that it stands for.

    Under the mixture this is the probability that the zero came from the base family.
    """
    fitted = _inflating_zero_alone(fit)

    def evaluate(at: rowwise.RowPredictors) -> np.ndarray:
        omega = rowwise.quantity(fitted.model, "omega", at)
        with np.errstate(over="ignore"):
            return np.exp(-np.where(fitted.dataset.y == 0, omega, 0))

    values = determined(fitted, fitted.dataset, evaluate, "the weight")
    return pd.Series(values, fitted.dataset.index, name="zero_weight")


def effective_sample_size(fit: FitResult, *, expected: bool = False) -> float:
    """The number of observations that inform the base family: the total of `zero_weights`.

    With `expected`, it is that total's mean under the model, Σρ.
    """
    fitted = _inflating_zero_alone(fit)
    if expected:
        shares = predict_quantity(fitted, fitted.dataset, "rho")
    else:
        shares = zero_weights(fit).to_numpy()
    return float(fit.nobs * np.average(shares, weights=row_weights(fitted.dataset)))
