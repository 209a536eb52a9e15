"""What to say of a wide factor: its doubts, and the levels that a summary omits."""

import numpy as np

from zijax.engine import tolerances
from zijax.engine.status import reached_maximum
from zijax.families.poisson import Poisson
from zijax.frames.limits import MAX_COEFFICIENTS
from zijax.inflation.named import NoInflation
from zijax.models.zero_modified import ZeroModified
from zijax.results.fitted import Fitted
from zijax.results.wide_covariance import WideCovariance

_LONG_PANEL = 100  # Observations for each level. The bias is of the order of their reciprocal.


def _short_panel(fitted: Fitted) -> list[str]:
    """A note on the incidental parameter bias (Neyman and Scott, 1948)."""
    model, size = fitted.model, fitted.level_size
    if size is None or size >= _LONG_PANEL or not reached_maximum(fitted.status):
        return []
    if not model.has_likelihood:
        return []
    # Its profile likelihood is the conditional one, which is free of the levels.
    is_poisson = isinstance(model, ZeroModified) and type(model.family) is Poisson
    if is_poisson and type(model.inflation) is NoInflation:  # pyright: ignore[reportAttributeAccessIssue]
        return []
    level = "effective level" if fitted.options.penalised else "level"
    return [
        f"The wide factor has only {size:.3g} observations for each {level}. In so short a panel "
        "the levels' noise biases the other estimates, above all a zero part or a dispersion. More "
        "levels do not lessen that bias, and the standard errors leave it out. Random effects, as "
        "in (1 | g) for C(g), have none of it if they are independent of the covariates; nor do "
        'the slopes of a Poisson fit with inflation="none".'
    ]


def _not_widened(fitted: Fitted) -> list[str]:
    """A note on levels that have run out of extra zeros, for which a dense fit would allow."""
    covariance, parts = fitted.covariance, fitted.model.mixing_parts
    if not (isinstance(covariance, WideCovariance) and fitted.has_null_space and parts):
        return []
    running = fitted.by_part(covariance.in_levels & ~covariance.estimable)
    at = fitted.predictors()
    if not any(running[k].any() and at[k].min() < -tolerances.FAR_DISTANCE for k in parts):
        return []
    return [
        "Some levels have no extra zeros, and the standard errors take that as known. They are "
        "therefore too small in the base part, above all for those levels. A penalty on the zero "
        'part, or inflation="hurdle", avoids this.'
    ]


def _lost_reference(fitted: Fitted) -> list[str]:
    """A note if one level has taken the standard errors of all the others with it."""
    covariance = fitted.covariance
    if not (isinstance(covariance, WideCovariance) and fitted.has_null_space):
        return []
    levels, known = (fitted.by_part(k) for k in (covariance.in_levels, covariance.estimable))
    if not any(own.any() and not known[part][own].any() for part, own in levels.items()):
        return []
    return [
        "No level has a standard error, as when the reference level has only zeros. To get those "
        "of the others, choose another reference, or drop the intercept with 0 +."
    ]


def wide_notes(fitted: Fitted) -> list[str]:
    """The doubts that a wide factor raises."""
    return _lost_reference(fitted) + _short_panel(fitted) + _not_widened(fitted)


def unlisted_levels(fitted: Fitted) -> np.ndarray:
    """Flags for the coefficients that would crowd the others out of a summary."""
    covariance = fitted.covariance
    if isinstance(covariance, WideCovariance) and fitted.dataset.width > MAX_COEFFICIENTS:
        return covariance.in_levels
    return np.zeros(len(fitted.coefficients), bool)
