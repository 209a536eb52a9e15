"""A wide fit that has few enough coefficients, as the dense fit that every tool can read."""

import weakref
from dataclasses import replace

import numpy as np

from zijax.frames.wide import as_array, dense_dataset
from zijax.results.covariance import Covariance
from zijax.results.fitted import Fitted
from zijax.results.wide_covariance import WideCovariance
from zijax.terms.scaling import Scaling

# A dense form is as large as the designs, so it is made once, and is not pickled with its fit.
_MADE = weakref.WeakKeyDictionary[Fitted, Fitted]()


def full_covariance(fitted: Fitted) -> Covariance:
    """A fit's covariance, with roots that cover every coefficient."""
    covariance = fitted.covariance
    return covariance.in_full() if isinstance(covariance, WideCovariance) else covariance


def _converted(fitted: Fitted) -> Fitted:
    dataset, covariance = dense_dataset(fitted.dataset), full_covariance(fitted)
    scaling, trail = Scaling(*map(as_array, fitted.scaling)), fitted.trail
    counts = {
        part: np.count_nonzero(~each) for part, each in fitted.by_part(scaling.aliased).items()
    }
    units = np.repeat([trail.units.get(part, 1.0) for part in counts], list(counts.values()))
    to_internal = scaling.to_internal / units[:, None]
    null = np.linalg.qr(to_internal @ covariance.null_basis)[0]
    return replace(
        fitted,
        dataset=dataset,
        scaling=scaling,
        covariance=replace(covariance, null_basis=scaling.to_user * units @ null),
        trail=trail._replace(null_drift=to_internal @ trail.drift @ null),
        cone=None,
    )


def dense_form(fitted: Fitted) -> Fitted:
    """The fit itself, unless it is wide. One with too many coefficients is refused."""
    if not fitted.dataset.is_wide:
        return fitted
    if fitted not in _MADE:
        _MADE[fitted] = _converted(fitted)
    return _MADE[fitted]
