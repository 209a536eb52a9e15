"""Standard errors and intervals for functions of the coefficients, by the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zijax.errors import FitWarning, warn
from zijax.families.base import excludes, role_of
from zijax.frames.extras import RowValues
from zijax.models.base import Model
from zijax.results.covariance import Gradients, VarianceUnder
from zijax.results.fit_result import FitResult
from zijax.results.lasso.notes import NO_ERRORS
from zijax.results.quantiles import are_counts
from zijax.results.wald import IDENTITY, LOG, Link, wald_columns
from zijax.results.wide_covariance import WideCovariance

_LOG1P = Link(np.log1p, lambda x: 1 / (1 + x), np.expm1)
_LARGE = 1e15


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


def _positive_mean_link(model: Model, trials: Any) -> Link:
    """A positive count is at least 1, so its mean's scale starts there."""
    least = are_counts(model).astype(float)
    bounded = excludes(model, 1e300)
    link = _either(bounded, _logit(1.0 if trials is None else trials - least), LOG)
    return Link(
        lambda x: link.forward(x - least),
        lambda x: link.slope(x - least),
        lambda x: link.inverse(x) + least,
    )


def _below_one(model: Model, link: Link) -> Link:
    """The logit for a proportion, which alone has a top with any number of trials."""
    is_proportion = excludes(model, _LARGE, trials=_LARGE) & ~excludes(model, 0.5)
    return _either(is_proportion, _logit(1.0), link) if is_proportion.any() else link


def link_for(model: Model, which: str, trials: RowValues = None) -> Link:
    """The scale for one of a model's quantities, with a column for each response."""
    name = role_of(which)
    if name.startswith(("prob", "base_prob")):
        return _logit(1.0) if model.discrete or name != "prob" else LOG
    if name in ("mean", "base_mean"):
        link = _either(excludes(model, -1.0), LOG, IDENTITY)
        if trials is not None:
            link = _either(excludes(model, 2.0), _logit(trials), link)
        return _below_one(model, link)
    if name == "positive_mean":
        return _positive_mean_link(model, trials)
    return {"variance": LOG, "rho": LOG, "kappa": _LOG1P}.get(name, IDENTITY)


def _takes_limit_as_known(which: str) -> bool:
    """A mixture's widened covariance trades the base mean against extra zeros.

    That trade leaves the response's own distribution alone, but a gradient at the limit would see
    only one side of it.
    """
    return role_of(which).startswith(("mean", "variance", "prob", "positive_mean", "quantile"))


def standard_errors(
    fit: FitResult,
    estimate: np.ndarray,
    variance_under: VarianceUnder,
    which: str = "linear",
    from_effects: Any = 0.0,
) -> np.ndarray:
    """Standard errors from the fit's covariance. Those that are not valid are NaN, and warn.

    `which` is the quantity, as `predict` names it. `from_effects` is the variance that the fitted
    groups' effects would leave if the parameters were known.
    """
    covariance = fit._fitted.covariance
    assert not isinstance(covariance, WideCovariance), "Its variances need gradients."
    root = covariance.limit_root if _takes_limit_as_known(which) else covariance.root
    with np.errstate(invalid="ignore", over="ignore"):
        variance = variance_under(root) + from_effects
        return valid_errors(fit, estimate, variance, covariance.determines(variance_under))


def variances_from_gradients(
    fit: FitResult, gradients: Gradients, which: str
) -> tuple[np.ndarray, np.ndarray]:
    """The variances of some estimates, and whether the data determine each."""
    covariance, at_limit = fit._fitted.covariance, _takes_limit_as_known(which)
    with np.errstate(invalid="ignore", over="ignore"):
        variance = covariance.variances(gradients, at_limit=at_limit)
        return variance, np.broadcast_to(covariance.is_determined(gradients), variance.shape)


def valid_errors(
    fit: FitResult, estimate: np.ndarray, variance: np.ndarray, determined: np.ndarray
) -> np.ndarray:
    """The roots of some variances, with NaN and a warning for those that are not valid."""
    if fit._fitted.options.l1:
        warn(NO_ERRORS, FitWarning)
        return np.full(np.shape(estimate), np.nan)
    variance = np.maximum(variance, 0)
    valid = np.isfinite(variance) & determined
    # An estimate that is NaN has had its own warning, or comes from a missing value.
    undetermined = ~valid & ~np.isnan(estimate)
    if undetermined.any():
        cause = (
            "are too extreme for a derivative"
            if fit.converged
            else f"depend on terms that the data do not determine (status: {fit.status})"
        )
        warn(
            f"{undetermined.sum():,} of the {undetermined.size:,} estimates {cause}. Their "
            "standard errors and intervals are NaN.",
            FitWarning,
        )
    return np.where(valid & ~np.isnan(estimate), np.sqrt(variance), np.nan)


def errors_from_gradients(
    fit: FitResult,
    estimate: np.ndarray,
    gradient: Gradients,
    which: str = "linear",
    from_effects: Any = 0.0,
) -> np.ndarray:
    """Standard errors, from a row of derivatives in the coefficients for each estimate."""
    variance, determined = variances_from_gradients(fit, gradient, which)
    return valid_errors(fit, estimate, variance + from_effects, determined)


def tested_table(
    estimate: np.ndarray, error: np.ndarray, index: pd.Index, alpha: float, *, ratio: bool = False
) -> pd.DataFrame:
    """Estimates with intervals and Wald tests of no effect, which for a ratio is 1."""
    return pd.DataFrame(wald_columns(estimate, error, alpha, LOG if ratio else IDENTITY), index)
