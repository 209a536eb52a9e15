"""Average predictions, their contrasts, and average marginal effects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from zijax.errors import FitWarning, InputError, suggest, warn
from zijax.families.base import Predictors, Values
from zijax.frames import Dataset
from zijax.frames.limits import MAX_COEFFICIENTS, WIDE_COLUMNS
from zijax.frames.tables import Table
from zijax.frames.wide import SparseMatrix
from zijax.inference import delta, rowwise
from zijax.inference.results import point_estimated
from zijax.inference.scenarios import altered, columns_across_rows, numbers_in, without_exposure
from zijax.inference.slopes import COMPARE, NoSlopeError, design_slopes, spread_of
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
    chosen_groups,
    covariance_slopes,
    pairs_in,
    predictors_under,
    rates_under,
)
from zijax.results.wald import interval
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

    def minus(self, other: "_Average") -> "_Average":
        return _Average(
            self.estimate - other.estimate,
            self.gradient - other.gradient,
            self.undetermined | other.undetermined,
            self.in_effects - other.in_effects,
        )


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


class _Averager:
    """Weighted averages of one quantity over groups of the fitted rows."""

    def __init__(self, fitted: Fitted, which: str, by: Any, groups: str) -> None:
        self.fitted, self.which, self.groups = fitted, which, chosen_groups(fitted, groups)
        dataset, weights = fitted.dataset, fitted.dataset.row_weights
        codes, self.levels = np.zeros(len(weights), np.intp), {}
        if by is not None:
            codes, labels = rowwise.groups_of(dataset, by, "by")
            self.levels = {labels.name: list(labels)}
        self.bins = int(codes.max()) + 1
        shares = weights / np.bincount(codes, weights)[codes]
        self.shares = sparse.csr_array((shares, (codes, np.arange(len(codes)))))

    def index(self, count: int) -> pd.DataFrame:
        """A row of labels for each of the `count` estimates of one average."""
        columns, responses = count // self.bins, self.fitted.dataset.responses
        levels = dict(self.levels)
        if columns > 1:
            levels["response"] = list(responses if columns == len(responses) else range(columns))
        if not levels:
            return pd.DataFrame(index=[0])
        return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)

    def altered(self, rows: Dataset, changes: Mapping[str, Any] | None) -> Dataset:
        """The rows in a scenario, which can move them to other levels if their effects count."""
        return altered(rows, changes, regroup=self.groups == "fitted")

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

    def errors(self, fit: FitResult, estimate: np.ndarray, average: _Average) -> np.ndarray:
        """The standard errors of some estimates, which have an average's derivatives."""
        has_effects = self.fitted.groups is not None and self.groups == "fitted"
        own = conditional_variances(self.fitted, average.in_effects) if has_effects else 0.0
        return delta.errors_from_gradients(fit, estimate, average.gradient, self.which, own)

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

    def reported(self, estimate: np.ndarray, undetermined: np.ndarray) -> np.ndarray:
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
        # A long step along the tangent shows whether the slope depends on an aliased term.
        stepped = {part: x + spread * change.designs[part] for part, x in rows.designs.items()}
        _, gaps = self._predictors(replace(rows, designs=stepped))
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


def _as_index(labels: pd.DataFrame, which: str) -> pd.Index:
    if labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    return pd.Index(labels.iloc[:, 0]) if labels.shape[1] else pd.Index([which])


def average_prediction(
    fit: FitResult,
    which: str = "mean",
    *,
    at: Mapping[str, Any] | None = None,
    by: str | ArrayLike | None = None,
    groups: str = "fitted",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The weighted average of a prediction over the fitted rows, with a confidence interval.

        estimate = Σ w·f(x) / Σ w

    where f is the prediction, and x a row's covariates after the changes in `at`. The standard
    error comes from the delta method, with the fit's own covariance and the covariates taken as
    fixed. Probabilities get their interval on the logit scale, and positive quantities on the log
    scale.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        which: A single quantity of `predict`, such as `"mean"`, `"prob_zero"` or `"base_mean"`.
        at: Columns to change first, by name: each a value, an array, or a function of the old
            column. For a fit to arrays, designs by part.
        by: A column's name or a label for each row, for an average within each group.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
        alpha: One less the level of the intervals.

    Returns:
        A frame with the columns `estimate`, `std_error`, `lower` and `upper`. It has one row, named
        by `which`, or one for each group and response.

    Examples:
        The true mean at x = 0 is 0.7e, or 1.90:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(zj.inference.average_prediction(fit, at={"x": 0}).round(2))
              estimate  std_error  lower  upper
        mean      1.82       0.09   1.65   1.99
    """
    fitted = point_estimated(fit)
    averager = _Averager(fitted, which, by, groups)
    rows = averager.altered(fitted.dataset, at)
    average = averager.level(rows)
    estimate = averager.reported(average.estimate, average.undetermined)
    error = averager.errors(fit, estimate, average)
    trials = None if rows.trials is None else (averager.shares @ rows.trials)[:, None]
    link, shape = delta.link_for(fitted.model, which, trials), (averager.bins, -1)
    columns = interval(estimate.reshape(shape), error.reshape(shape), alpha, link)
    index = _as_index(averager.index(len(estimate)), which)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def prediction_contrast(
    fit: FitResult,
    at: Mapping[str, Any],
    versus: Mapping[str, Any] | None = None,
    *,
    which: str = "mean",
    ratio: bool = False,
    by: str | ArrayLike | None = None,
    groups: str = "fitted",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The difference, or the ratio, between the average predictions under two scenarios.

    Each average is Σ w·f(x) / Σ w over the fitted rows, where f is the prediction, and x a row's
    covariates in that scenario. The standard error comes from the delta method, with the fit's own
    covariance and the covariates taken as fixed.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        at: The first scenario, as columns to change, by name: each a value, an array, or a function
            of the old column. For a fit to arrays, designs by part.
        versus: The second, given likewise. By default the data as they are.
        which: A single quantity of `predict`, such as `"mean"`, `"prob_zero"` or `"base_mean"`.
        ratio: Whether to divide the first by the second. The interval and the test, which is then
            of a ratio of 1, are on the log scale.
        by: A column's name or a label for each row, for an average within each group.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
        alpha: One less the level of the intervals.

    Returns:
        A frame with the columns `estimate`, `std_error`, `z`, `p_value`, `lower` and `upper`. It
        has one row, named by `which`, or one for each group and response.

    Raises:
        InputError: A scenario cannot be used, or a ratio is of averages that are not positive.

    Examples:
        From x = 0 to x = 1, the true mean grows by a factor of e:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> table = zj.inference.prediction_contrast(fit, {"x": 1}, {"x": 0}, ratio=True)
        >>> print(table[["estimate", "lower", "upper"]].round(2))
              estimate  lower  upper
        mean      2.57   2.27   2.91
    """
    fitted = point_estimated(fit)
    averager = _Averager(fitted, which, by, groups)
    first, second = (averager.level(averager.altered(fitted.dataset, k)) for k in (at, versus))
    estimate, gradient, undetermined, in_effects = first.minus(second)
    if ratio:
        if (((first.estimate <= 0) | (second.estimate <= 0)) & ~undetermined).any():
            raise InputError(f"A ratio needs positive averages, and those of {which!r} are not.")
        below = np.where(undetermined, 1, second.estimate)
        estimate = first.estimate / below
        times, over = (sparse.diags_array(k, format="csr") for k in (estimate, 1 / below))
        gradient = over @ (first.gradient - times @ second.gradient)
        in_effects = over @ (first.in_effects - times @ second.in_effects)
        if fitted.has_null_space:
            # Two averages that both vanish in the limit need not have a ratio there.
            undetermined = undetermined | moves_freely(fitted, estimate, gradient, 1.0)
    estimate = averager.reported(estimate, undetermined)
    error = averager.errors(fit, estimate, _Average(estimate, gradient, undetermined, in_effects))
    index = _as_index(averager.index(len(estimate)), which)
    return delta.tested_table(estimate, error, index, alpha, ratio=ratio)


def _variables(dataset: Dataset, variables: str | Sequence[str] | None) -> list[str]:
    if dataset.frame is None:
        raise InputError(
            "Marginal effects need a formula, since a design does not say which columns move "
            'together. Use fit, or give prediction_contrast two designs, as in {"base": X}.'
        )
    known = list(dict.fromkeys(name for each in dataset.recipe.variables.values() for name in each))
    if variables is None:
        variables = known
    names = [variables] if isinstance(variables, str) else list(variables)
    if not (known and names):
        raise InputError("There are no covariates to find the effects of.")
    for name in (name for name in names if name not in known):
        raise InputError(f"{name!r} is not a covariate of the model. {suggest(name, known)}")
    return names


def _effects_of(averager: _Averager, rows: Dataset, name: str) -> Iterator[tuple[str, _Average]]:
    dataset = averager.fitted.dataset
    if term := columns_across_rows(dataset.recipe).get(name):
        raise NoSlopeError(
            f"The term {term!r} depends on other rows, so {name!r} cannot be changed. Make the "
            "term a column, or use center(), scale() or poly(), which remember the fitted rows."
        )
    levels = dataset.recipe.levels.get(name)
    if levels is None and Table(dataset.frame)[name].dtype.kind in "mM":
        raise NoSlopeError(
            f"{name!r} holds dates or durations, and so has no marginal effect. {COMPARE}"
        )
    if levels is None and np.array_equal(np.unique(numbers_in(dataset, name)), [0, 1]):
        levels = (0, 1)
    if levels is None:
        yield "slope", averager.slope(rows, name)
        return
    if len(levels) > WIDE_COLUMNS and dataset.width > MAX_COEFFICIENTS:
        raise NoSlopeError(
            f"{name!r} has {len(levels):,} levels, each of which would take a pass over the rows. "
            + COMPARE
        )
    reference, *others = (averager.level(averager.altered(rows, {name: k})) for k in levels)
    for level, average in zip(levels[1:], others, strict=True):
        yield f"{level} - {levels[0]}", average.minus(reference)


def marginal_effects(
    fit: FitResult,
    variables: str | Sequence[str] | None = None,
    *,
    which: str = "mean",
    at: Mapping[str, Any] | None = None,
    by: str | ArrayLike | None = None,
    groups: str = "fitted",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The average effect of each covariate on a prediction, through every term and part.

    With f the prediction and w the weights of the fitted rows, a number x gets the average slope

        Σ w·∂f/∂x / Σ w

    A factor, a boolean or a 0/1 column gets the average change from its reference level to each
    other level. A covariate with neither, such as a date, is left out with a warning. Standard
    errors come from the delta method, with the fit's own covariance and the covariates taken as
    fixed.

    Args:
        fit: The result of `fit`. A fit to arrays does not say which columns move together.
        variables: The name of a covariate, or a list of them. By default all.
        which: A single quantity of `predict`, such as `"mean"`, `"prob_zero"` or `"base_mean"`.
        at: Columns to change first, by name: each a value, an array, or a function of the old
            column.
        by: A column's name or a label for each row, for an average within each group.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
        alpha: One less the level of the intervals.

    Returns:
        A frame indexed by (variable, contrast), and then by any group and response. The contrast is
        `"slope"`, or two levels as in `"b - a"`. The columns are `estimate`, `std_error`, `z`,
        `p_value`, `lower` and `upper`.

    Raises:
        InputError: The fit has no formula, or a covariate that `variables` names has no such
            effect, or no covariate has one.

    Examples:
        A larger x raises the base mean, and so makes a zero less likely:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> table = zj.inference.marginal_effects(fit, which="prob_zero")
        >>> print(table[["estimate", "std_error"]].round(3))
                           estimate  std_error
        variable contrast
        x        slope       -0.108      0.012
    """
    fitted = point_estimated(fit)
    names = _variables(fitted.dataset, variables)
    averager = _Averager(fitted, which, by, groups)
    rows = averager.altered(fitted.dataset, at)
    found, reasons = [], []
    for name in names:
        try:
            found += [(name, *each) for each in _effects_of(averager, rows, name)]
        except NoSlopeError as reason:
            reasons.append(str(reason))
    if reasons and (variables is not None or not found):
        raise InputError(" ".join(reasons))
    if reasons:
        warn(" ".join(["Some covariates are left out.", *reasons]), FitWarning)
    if not found:
        raise InputError(f"{names[0]!r} has only one level, and so has no effect.")
    fields = zip(*(average for *_, average in found), strict=True)
    average = _Average._make(
        _stacked(each) if sparse.issparse(each[0]) else np.concatenate(each) for each in fields
    )
    estimate = averager.reported(average.estimate, average.undetermined)
    inner = averager.index(len(estimate) // len(found))
    index = pd.MultiIndex.from_tuples(
        [(name, label, *rest) for name, label, _ in found for rest in inner.to_numpy().tolist()],
        names=["variable", "contrast", *inner.columns],
    )
    return delta.tested_table(estimate, averager.errors(fit, estimate, average), index, alpha)
