"""A smooth's penalty as a normal prior, with a standard deviation σ for each smoothing parameter.

A curve's σ is the prior root mean square, over the fitted rows, of its departure from a straight
line. It is in the predictor's units, whatever the covariate's, and hardly changes with k, since
the later functions add ever less. A surface has a σ for each covariate: that of the functions
which bend along that one alone. A learned type's σ is that of each of its curvatures.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from zijax.families.base import unit_key
from zijax.frames.compiling import arguments_of
from zijax.frames.dataset import Dataset, response_of
from zijax.frames.smooth_terms import Curve
from zijax.frames.smooths import SmoothTerm
from zijax.inflation.learned import ROLE, spline_parts
from zijax.models.base import Model
from zijax.numerics.arrays import AnyArray, matmul
from zijax.running.programs import plainly_compiled
from zijax.running.rowwise import over_rows
from zijax.running.smooth_penalties import columns_of_curve, curves_of, roughness_of

_CURVE_SCALE = 2.5
_CURVATURE_SCALE, _USUAL_INTERVALS = 0.25, 7
"""A mixture's curvatures reach 0.25. Closer knots need larger ones to turn the curve as far."""


class SmoothPrior(NamedTuple):
    """q coefficients that are independent normals about 0, given m standard deviations."""

    columns: Int[np.ndarray, " q"]
    """Their places among all the coefficients."""
    shapes: Float[np.ndarray, "m q"]
    """What each σ adds to each coefficient's precision when it is 1."""
    first_guess: Float[np.ndarray, " m"]
    """Of σ."""

    def precision(self, sigma: AnyArray) -> AnyArray:
        """Of each coefficient."""
        return matmul(sigma**-2, self.shapes)


def _covariate_names(curve: Curve) -> list[str]:
    """As the formula writes them, or numbers where that does not tell them apart."""
    count = len(curve.smooth.margins)
    if len(set(names := arguments_of(curve.factor.source)[:count])) == count:
        return names
    return [f"#{number}" for number in range(1, count + 1)]


def smoothing_terms(dataset: Dataset) -> list[tuple[str, str]]:
    """(part, term) for each σ. The dataset's rows may be absent."""
    terms = []
    for curve in curves_of(dataset):
        is_surface = len(curve.smooth.margins) > 1
        along = [f"{name}|" for name in _covariate_names(curve)] if is_surface else [""]
        terms += [(curve.part, f"sd({each}{curve.name})") for each in along]
    return terms + [(parts[0], f"sd({ROLE})") for parts in spline_parts(dataset.terms)]


def basis_columns(dataset: Dataset) -> Int[np.ndarray, " _basis"]:
    """The places of all the curves' coefficients, penalised or not."""
    return np.array(
        [k for each in curves_of(dataset) for k in columns_of_curve(dataset, each)], int
    )


def _statistics(model: Model, rows: tuple) -> Any:
    return model.start_statistics(*rows)


@plainly_compiled
def _start(model: Model, means: dict) -> dict:
    return model.start(means)


def predictor_units(model: Model, dataset: Dataset) -> dict[str, float]:
    """The unit of each smoothed predictor that is on the scale of the response."""
    if not curves_of(dataset):
        return {}
    by_row = over_rows(_statistics, model, rows=(response_of(dataset), dataset.trials))
    shares = dataset.row_weights / dataset.nobs
    start = _start(model, jax.tree.map(lambda each: np.asarray(shares @ each), by_row))
    return {part: float(start[unit_key(part)]) for part in model.parts if unit_key(part) in start}


def _mean_squares(smooth: SmoothTerm) -> Float[np.ndarray, " margins"]:
    """What σ² is along each margin when λ is 1. The curves of a factor's levels share it."""
    roughness, squares = smooth.roughness, (smooth.roots**2).sum(axis=(0, 1))
    alone = (roughness > 0) & (np.count_nonzero(roughness, axis=0) == 1)
    total = (squares / np.where(alone, roughness, np.inf)).sum(axis=1)
    return np.where(total > 0, total, 1)  # A curve may multiply nothing but zeros.


def smooth_prior(
    dataset: Dataset, units: Mapping[str, float]
) -> tuple[SmoothPrior | None, Float[np.ndarray, " m"]]:
    """The prior of any penalised coefficients, and the scale of each σ's default prior."""
    if (roughness := roughness_of(dataset)) is None:
        return None, np.zeros(0)
    squares = [each for curve in curves_of(dataset) for each in _mean_squares(curve.smooth)]
    intervals = np.array([len(parts) + 1 for parts in spline_parts(dataset.terms)])
    scales = np.r_[
        np.full(len(squares), _CURVE_SCALE),
        _CURVATURE_SCALE * np.sqrt(intervals / _USUAL_INTERVALS),
    ]
    squares = np.r_[squares, np.ones(len(intervals))]
    unit = np.array([units.get(part, 1.0) for part, _ in roughness.labels])
    guess = np.minimum(np.sqrt(squares * np.exp(-roughness.first_guess)), scales)
    prior = SmoothPrior(roughness.columns, squares[:, None] * roughness.shapes, unit * guess)
    return prior, unit * scales


def curve_uncertainties(dataset: Dataset, draws: Float[np.ndarray, "draws p"]) -> list[float]:
    """For each σ of a curve, the root mean posterior variance of that curve over its own rows."""
    found = []
    for curve in curves_of(dataset):
        roots, own = curve.smooth.roots, draws[:, columns_of_curve(dataset, curve)]
        variance = (own @ roots[curve.level].T).var(axis=0).sum()
        # A level's columns are 0 in the other levels' rows.
        share = (roots[curve.level] ** 2).sum() / ((roots**2).sum() or 1)
        found += [float(np.sqrt(variance / share)) if share else np.inf] * len(curve.smooth.margins)
    return found
