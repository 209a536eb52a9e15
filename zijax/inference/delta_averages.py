"""A fit's averages of a prediction or its slope, with errors by the delta method."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from zijax.errors import FitWarning, warn
from zijax.families.base import Predictors, Values
from zijax.frames import Dataset
from zijax.frames.wide import SparseMatrix
from zijax.inference import delta, rowwise
from zijax.inference.populations import Population, require_positive
from zijax.inference.scenarios import numbers_in, without_exposure
from zijax.inference.slopes import design_slopes, spread_of, tangent_step
from zijax.models.base import Model
from zijax.models.unexposed import unexposed_value
from zijax.results import prediction
from zijax.results.covariance import Gradients
from zijax.results.determinacy import moves_freely
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.group_errors import conditional_variances, effect_gradients
from zijax.results.group_predictors import (
    Moments,
    covariance_slopes,
    pairs_in,
    predictors_under,
    rates_under,
)
from zijax.results.wald import IDENTITY, LOG, interval, wald_columns
from zijax.running.rowwise import over_rows

_STEP = 1e-3  # Of a predictor, for a central difference.


class _Average(NamedTuple):
    """An estimate for each group and response, and its derivatives in the coefficients."""

    estimate: np.ndarray
    gradient: Gradients
    undetermined: np.ndarray
    """Which estimates would differ in an equally good fit."""
    in_effects: sparse.csr_array
    """Their derivatives in any effects of fitted groups. `gradient` includes how those move."""


def _stacked(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack(blocks))


def _by_bin(columns: Sequence[SparseMatrix]) -> SparseMatrix:
    """A row for each bin and column in turn, from a row for each bin in each column's matrix."""
    count = len(columns) * columns[0].shape[0]
    return _stacked(columns)[np.arange(count).reshape(len(columns), -1).T.ravel()]


def _along(model: Model, which: str, rows: tuple[Predictors, Predictors]) -> tuple[Values, ...]:
    """A quantity's derivative along a direction, and that derivative's own two gradients."""
    at, direction = rows

    def function(free: Predictors) -> tuple[Values, Values]:
        return rowwise.quantity_with_slopes(model, which, {**at, **free})

    free = {part: at[part] for part in direction}
    (_, slopes), (effect, curvature) = jax.jvp(function, (free,), (direction,))
    return effect, curvature, slopes


def _averaged_along(
    fitted: Fitted, which: str, at: Moments, direction: Moments
) -> tuple[np.ndarray, ...]:
    """`_along` for an average over groups. A difference spares it third derivatives."""
    units = fitted.trail.units
    sizes = [
        np.abs(rate) / np.prod([units.get(part, 1.0) for part in np.atleast_1d(key)])
        for key, rate in direction.items()
    ]
    step = _STEP / np.where((size := np.max(sizes, axis=0)) > 0, size, 1)

    def slopes_at(distance: Any) -> np.ndarray:
        moved = at | {key: at[key] + distance * rate for key, rate in direction.items()}
        return rowwise.average_with_slopes(fitted.model, which, None, moved)[1]

    slopes, curvature = (
        slopes_at(0),
        (slopes_at(step) - slopes_at(-step)) / (2 * step[:, None, None]),
    )
    return np.einsum("nck,kn->nc", slopes, list(direction.values())), curvature, slopes


class DeltaAverager:
    """Weighted averages of one quantity over the bins of a population, at a fit's estimates."""

    def __init__(self, fit: FitResult, population: Population, which: str) -> None:
        assert isinstance(population.estimates, Fitted)
        self.fit, self.fitted, self.which = fit, population.estimates, which
        self.groups, self.shares, self.bins = population.groups, population.shares, population.bins

    def _gradients(
        self, rows: Dataset, slopes: np.ndarray, change: Dataset | None = None
    ) -> tuple[Gradients, sparse.csr_array]:
        """In the parameters and in the effects, through the rows' columns or their rates."""
        fitted, parts, source = self.fitted, self.fitted.model.parts, change or rows
        designs = [source.designs[part] for part in parts]
        if self.groups == "average":
            designs += covariance_slopes(fitted, rows, change).values()
        slopes = np.where(without_exposure(rows)[:, None, None], 0, slopes)
        columns, width = slopes.transpose(1, 2, 0), fitted.dataset.width
        if fitted.dataset.is_wide:
            gradient = _by_bin(
                [self.shares @ rowwise.sparse_gradients(source, k.T) for k in columns]
            )
            return gradient, sparse.csr_array((gradient.shape[0], 0))
        gradient = np.zeros((self.bins, len(columns), len(fitted.index)))
        for place, column in enumerate(columns):
            sums = [self.shares @ (x * column[k, :, None]) for k, x in enumerate(designs)]
            gradient[:, place, :width] = np.hstack(sums[: len(parts)])
            gradient[:, place, width:] = sum(sums[len(parts) :])
        gradient = gradient.reshape(-1, len(fitted.index))
        if fitted.groups is None or self.groups != "fitted":
            return gradient, sparse.csr_array((len(gradient), 0))
        by_part = (dict(zip(parts, column, strict=True)) for column in columns)
        in_effects = _by_bin([self.shares @ effect_gradients(source, each) for each in by_part])
        return gradient + in_effects @ fitted.groups.slopes, in_effects

    def _predictors(self, rows: Dataset) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The predictors, and a column that is NaN for rows that the fit says nothing about."""
        fitted = self.fitted
        known = fitted.predictors(prediction.without_aliased_rows(fitted, rows))[
            fitted.model.parts[0]
        ]
        gaps = np.where(np.isnan(known), np.nan, 0)[:, None]
        return predictors_under(fitted, rows, self.groups), gaps

    def _average(
        self, rows: Dataset, values: np.ndarray, gradients: Sequence[Any], unexposed: Any
    ) -> _Average:
        certain = without_exposure(rows)[:, None]
        values = np.where(certain, unexposed, values)
        flags = prediction.undetermined_rows(self.fitted, rows, self.which, self.groups) & ~certain
        flags = np.broadcast_to(flags, values.shape)
        estimate, undetermined = (self.shares @ values).ravel(), (self.shares @ flags).ravel() > 0
        return _Average(estimate, gradients[0], undetermined, gradients[1])

    def _reported(self, estimate: np.ndarray, undetermined: np.ndarray) -> np.ndarray:
        """The estimates, with NaN and a warning for the undetermined ones."""
        # One that is NaN already has had its own warning.
        if (unreported := undetermined & ~np.isnan(estimate)).any():
            warn(
                f"{unreported.sum():,} of the {unreported.size:,} estimates average over rows in "
                f"which {self.which!r} depends on {prediction.undetermined_cause(self.fitted)}, "
                "and are given as NaN. The fit's summary() names the terms; by= can set those "
                "rows apart.",
                FitWarning,
            )
        return np.where(undetermined, np.nan, estimate)

    def level(self, rows: Dataset) -> _Average:
        """The average of the quantity."""
        at, gaps = self._predictors(rows)
        model = self.fitted.model
        if pairs_in(at):
            values, slopes = rowwise.average_with_slopes(model, self.which, None, at)
        else:
            values, slopes = over_rows(rowwise.quantity_with_slopes, model, self.which, rows=at)
        gradients, unexposed = self._gradients(rows, slopes), unexposed_value(model, self.which)
        return self._average(rows, values + gaps, gradients, unexposed)

    def slope(self, rows: Dataset, name: str) -> _Average:
        """The average of its derivative in a numeric variable."""
        fitted, model = self.fitted, self.fitted.model
        change = design_slopes(fitted.dataset, rows, name)
        spread = spread_of(numbers_in(fitted.dataset, name))
        _, gaps = self._predictors(tangent_step(fitted.dataset, rows, change, name))
        at = predictors_under(fitted, rows, self.groups)
        direction = rates_under(fitted, rows, change, self.groups)
        if pairs_in(at):
            effect, curvature, slopes = _averaged_along(fitted, self.which, at, direction)
        else:
            effect, curvature, slopes = over_rows(_along, model, self.which, rows=(at, direction))
        both = self._gradients(rows, curvature), self._gradients(rows, slopes, change)
        average = self._average(rows, effect + gaps, [a + b for a, b in zip(*both, strict=True)], 0)
        if not fitted.has_null_space:
            return average
        # The data can fix a value in every row, and still not its slope there.
        size = prediction.usual_size(fitted, self.which) / spread
        free = moves_freely(fitted, average.estimate, average.gradient, size)
        return average._replace(undetermined=average.undetermined | free)

    def contrast(self, first: _Average, second: _Average, *, ratio: bool = False) -> _Average:
        """The first less the second, or over it."""
        undetermined = first.undetermined | second.undetermined
        if not ratio:
            gradient = first.gradient - second.gradient
            in_effects = first.in_effects - second.in_effects
            return _Average(first.estimate - second.estimate, gradient, undetermined, in_effects)
        require_positive(self.which, first.estimate[~undetermined], second.estimate[~undetermined])
        below = np.where(undetermined, 1, second.estimate)
        estimate = first.estimate / below
        times, over = (sparse.diags_array(k, format="csr") for k in (estimate, 1 / below))
        gradient = over @ (first.gradient - times @ second.gradient)
        in_effects = over @ (first.in_effects - times @ second.in_effects)
        if self.fitted.has_null_space:
            # Two averages that both vanish in the limit need not have a ratio there.
            undetermined = undetermined | moves_freely(self.fitted, estimate, gradient, 1.0)
        return _Average(estimate, gradient, undetermined, in_effects)

    def _with_errors(self, averages: Sequence[_Average]) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of some averages in turn, and their standard errors."""
        joined = _Average._make(
            _stacked(each) if sparse.issparse(each[0]) else np.concatenate(each)
            for each in zip(*averages, strict=True)
        )
        estimate = self._reported(joined.estimate, joined.undetermined)
        has_effects = self.fitted.groups is not None and self.groups == "fitted"
        own = conditional_variances(self.fitted, joined.in_effects) if has_effects else 0.0
        error = delta.errors_from_gradients(self.fit, estimate, joined.gradient, self.which, own)
        return estimate, error

    def level_columns(self, rows: Dataset, alpha: float) -> dict[str, np.ndarray]:
        """The average of the quantity, with an interval within its range."""
        estimate, error = (k.reshape(self.bins, -1) for k in self._with_errors([self.level(rows)]))
        trials = None if rows.trials is None else (self.shares @ rows.trials)[:, None]
        link = delta.link_for(self.fitted.model, self.which, trials)
        return {name: each.ravel() for name, each in interval(estimate, error, alpha, link).items()}

    def effect_columns(
        self, effects: Sequence[_Average], alpha: float, *, ratio: bool = False
    ) -> dict[str, np.ndarray]:
        """Slopes or contrasts, with intervals and Wald tests of no effect."""
        return wald_columns(*self._with_errors(effects), alpha, LOG if ratio else IDENTITY)
