"""The share of a curve that the other terms leave determined.

A curve's straight part has no penalty, so it can be aliased, as that of `s(age)` is beside a factor
of people and one of years. Which column is then dropped is arbitrary, and must not tilt the curve.
A penalised column is never aliased: if other terms hold it, it shrinks to 0 as if it had no effect.
"""

import numpy as np
from jaxtyping import Float

from zijax.engine.status import reached_maximum
from zijax.frames.smooth_terms import Curve
from zijax.results.fitted import Fitted
from zijax.results.prediction import unseen_directions
from zijax.results.smooth_freedom import signed_freedom
from zijax.running.smooth_penalties import columns_of_curve, curves_of

_ROUNDING = 1e-6  # Of the terms that cancel along an aliased direction.
_NO_INFORMATION = 1e-8  # Of what the rows would tell about a curve if it stood alone.


def arbitrary_directions(fitted: Fitted, curve: Curve) -> Float[np.ndarray, "directions width"]:
    """Changes in its coefficients that other terms can undo. They are orthonormal over the rows."""
    root, aliased = curve.smooth.roots[curve.level], fitted.scaling.aliased.copy()
    # In s(x) + te(x, z), the trend in x belongs to the curve.
    for other in curves_of(fitted.dataset):
        if len(other.smooth.margins) > len(curve.smooth.margins):
            aliased[columns_of_curve(fitted.dataset, other)] = False
    if not aliased.any():
        return np.empty((0, len(root)))
    unseen, typical = unseen_directions(fitted, aliased)
    own = unseen[typical > 0][:, columns_of_curve(fitted.dataset, curve)]
    own /= typical[typical > 0, None]
    blends, sizes, _ = np.linalg.svd(own @ root.T, full_matrices=False)
    return (blends[:, sizes > _ROUNDING] / sizes[sizes > _ROUNDING]).T @ own


def without_arbitrary(curve: Curve, directions: np.ndarray) -> Float[np.ndarray, "width width"]:
    """The map from its coefficients to those of the curve with no trend in those directions."""
    root = curve.smooth.roots[curve.level]
    return np.eye(len(root)) - directions.T @ directions @ root.T @ root


def _is_absorbed(fitted: Fitted, curve: Curve, freedom: Float[np.ndarray, " p"]) -> bool:
    bent = curve.smooth.roughness.any(axis=0)
    squares = fitted.nobs * (curve.smooth.roots[curve.level][:, bent] ** 2).sum(axis=0)
    ridge = fitted.options.penalty[curve.part][curve.columns[bent]]
    alone = np.minimum(squares / fitted.trail.units.get(curve.part, 1.0) ** 2 / ridge, 1).sum()
    own = freedom[columns_of_curve(fitted.dataset, curve)[bent]]
    return bool(np.abs(own).sum() <= _NO_INFORMATION * alone or not alone)


def absorbed_curves(fitted: Fitted) -> list[Curve]:
    """Those about whose bending the data say nothing, once the other terms are fitted."""
    freedom = signed_freedom(fitted)
    return [each for each in curves_of(fitted.dataset) if _is_absorbed(fitted, each, freedom)]


def alias_notes(fitted: Fitted) -> list[str]:
    """Notes on the curves that other terms leave undetermined, wholly or in their straight part."""
    if not (curves_of(fitted.dataset) and reached_maximum(fitted.status)):
        return []
    lost, absorbed, tilted = absorbed_curves(fitted), [], []
    for curve in curves_of(fitted.dataset):
        if curve in lost:
            absorbed.append(f"{curve.part}: {curve.name}")
        elif len(arbitrary_directions(fitted, curve)):
            tilted.append(f"{curve.part}: {curve.name}")
    notes = {
        f"The data say nothing about {', '.join(absorbed)}, so the curve and its test are NaN. The "
        "usual cause is too few rows, or a factor within whose levels the covariate is "
        "constant.": absorbed,
        f"Other terms repeat some of the straight part of {', '.join(tilted)}. The curve, its plot "
        "and its test leave that trend out, and show only the departure from it.": tilted,
    }
    return [note for note, names in notes.items() if names]
