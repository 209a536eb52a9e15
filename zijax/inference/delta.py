"""Standard errors and intervals for functions of the coefficients, by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zijax.engine.estimates import is_estimable
from zijax.errors import FitWarning, warn
from zijax.families.base import role_of
from zijax.fitting.result import FitResult, normal_quantile
from zijax.inference.results import original_of
from zijax.models.base import Model


class Link(NamedTuple):
    """A scale on which an interval is symmetric, so that it stays in the quantity's range."""

    forward: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    inverse: Callable[[Any], Any]


IDENTITY = Link(np.asarray, np.ones_like, np.asarray)
LOG = Link(np.log, np.reciprocal, np.exp)
_LOG1P = Link(np.log1p, lambda x: 1 / (1 + x), np.expm1)


def _logit(upper: Any) -> Link:
    return Link(
        lambda x: special.logit(x / upper),
        lambda x: upper / (x * (upper - x)),
        lambda x: upper * special.expit(x),
    )


def _either(chosen: np.ndarray, link: Link, otherwise: Link) -> Link:
    """One link for the chosen responses, which run along the last axis, and one for the rest."""

    def blend(first: Callable, second: Callable) -> Callable:
        return lambda x: np.where(chosen, first(x), second(x))

    return Link(*map(blend, link, otherwise))


def _excluded(model: Model, value: float) -> np.ndarray:
    """For each response, whether a value is outside its support in a row with one trial."""
    rules = model.support_rules(np.full((1, *model.event_shape), value), np.ones(1))
    flags = np.broadcast_arrays(False, *(np.ravel(rule.broken) for rule in rules))
    return np.asarray(np.any(flags, axis=0))


def link_for(model: Model, which: str, trials: Any = None) -> Link:
    """The scale for one of a model's quantities, with a column for each response."""
    name = role_of(which)
    if name.startswith(("prob", "base_prob")):
        return _logit(1.0) if model.discrete or name != "prob" else LOG
    if name in ("mean", "base_mean"):
        link = _either(_excluded(model, -1.0), LOG, IDENTITY)
        return link if trials is None else _either(_excluded(model, 2.0), _logit(trials), link)
    return {"variance": LOG, "rho": LOG, "kappa": _LOG1P}.get(name, IDENTITY)


VarianceUnder = Callable[[np.ndarray], np.ndarray]
"""From any root of a covariance of the coefficients to the variances of some estimates."""


def has_standard_error(fit: FitResult, variance_under: VarianceUnder) -> np.ndarray:
    """Whether estimates are untouched by the directions that the data do not determine."""
    observed = original_of(fit)._fitted.estimates
    if not observed.loose_root.any():
        return np.array(True)
    return is_estimable(variance_under(observed.limit_root), variance_under(observed.loose_root))


def standard_errors(
    fit: FitResult, estimate: np.ndarray, variance_under: VarianceUnder, which: str = "linear"
) -> np.ndarray:
    """Standard errors from the fit's covariance. Those that are not valid are NaN, and warn.

    `which` is the quantity, as `predict` names it.
    """
    # A mixture's widened covariance trades the base mean against extra zeros. That trade leaves the
    # response's own distribution alone, but a gradient at the limit would see only one side of it.
    is_observable = role_of(which).startswith(("mean", "variance", "prob"))
    estimates = fit._fitted.estimates
    root = estimates.limit_root if is_observable else estimates.root
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.maximum(variance_under(root), 0)
        valid = np.isfinite(variance) & has_standard_error(fit, variance_under)
    # An estimate that is NaN has had its own warning, or comes from a missing value.
    lost = ~valid & ~np.isnan(estimate)
    if lost.any():
        cause = (
            "are too extreme for a derivative"
            if fit.converged
            else f"depend on terms that the data do not determine (status: {fit.status})"
        )
        warn(
            f"{lost.sum():,} of the {lost.size:,} estimates {cause}. Their standard errors and "
            "intervals are NaN.",
            FitWarning,
        )
    return np.where(valid & ~np.isnan(estimate), np.sqrt(variance), np.nan)


def interval(
    estimate: np.ndarray, error: np.ndarray, alpha: float, link: Link = IDENTITY
) -> dict[str, np.ndarray]:
    """The columns estimate, std_error, lower and upper."""
    quantile = normal_quantile(alpha)
    with np.errstate(all="ignore"):
        centre, half = link.forward(estimate), quantile * error * link.slope(estimate)
        # A value at the very end of its range, such as a probability of 1, is its own interval.
        at_end = ~np.isfinite(centre) & ~np.isnan(error)
        lower, upper = (np.where(at_end, estimate, link.inverse(centre + h)) for h in (-half, half))
    return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}


def errors_from_gradients(
    fit: FitResult, estimate: np.ndarray, gradient: np.ndarray, which: str = "linear"
) -> np.ndarray:
    """Standard errors, from a row of derivatives in the coefficients for each estimate."""
    return standard_errors(fit, estimate, lambda root: ((gradient @ root) ** 2).sum(axis=1), which)


def tested_table(
    estimate: np.ndarray, error: np.ndarray, index: pd.Index, alpha: float, *, ratio: bool = False
) -> pd.DataFrame:
    """Estimates with intervals and Wald tests of no effect, which for a ratio is 1."""
    link = LOG if ratio else IDENTITY
    table = pd.DataFrame(interval(estimate, error, alpha, link), index)
    with np.errstate(all="ignore"):
        distance = link.forward(estimate)
        certain = (distance == 0) & (error == 0)
        z = np.where(certain, 0, distance / (error * link.slope(estimate)))
    table.insert(2, "z", z)
    table.insert(3, "p_value", 2 * special.ndtr(-np.abs(z)))
    return table
