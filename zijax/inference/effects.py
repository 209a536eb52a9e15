"""Average predictions, their contrasts, and average marginal effects."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from zijax.errors import FitWarning, InputError, suggest, warn
from zijax.frames import Dataset
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.limits import MAX_COEFFICIENTS, WIDE_COLUMNS
from zijax.frames.tables import Frame, Table
from zijax.inference.delta_averages import DeltaAverager
from zijax.inference.populations import Population, population_of
from zijax.inference.posterior_averages import DrawAverager, fit_or_posterior
from zijax.inference.scenarios import columns_across_rows, levels_of
from zijax.inference.slopes import COMPARE, NoSlopeError
from zijax.results.base import ModelResult
from zijax.results.fit_result import FitResult
from zijax.results.prediction import check_which


def averager_of(fit: ModelResult, population: Population, which: str) -> Any:
    """A fit's `DeltaAverager` or a posterior's `DrawAverager`, which have the same methods."""
    check_which(which)
    if which in ("quantile", "log_likelihood"):
        raise InputError(f"{which!r} has no average or effect here. fit.predict gives each row's.")
    if isinstance(fit, FitResult):
        return DeltaAverager(fit, population, which)
    return DrawAverager(population, which)


def average_prediction(
    fit: ModelResult,
    which: str = "mean",
    *,
    at: Mapping[str, Any] | None = None,
    by: str | ArrayLike | None = None,
    groups: str = "fitted",
    alpha: float = 0.05,
    data: Frame | None = None,
    grid: str | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
) -> pd.DataFrame:
    """The weighted average of a prediction over the fitted rows, new ones or a grid.

        estimate = Σ w·f(x) / Σ w

    where f is the prediction, and x a row's covariates after the changes in `at`. The standard
    error comes from the delta method, with the fit's own covariance and the covariates taken as
    fixed. Probabilities get their interval on the logit scale, and positive quantities on the log
    scale.

    The average of `"positive_mean"` is that of each row's own E[Y | Y > 0], whatever its chance of
    being positive. The mean of the positive responses, when none is negative, is instead the
    average `"mean"` over one less the average `"prob_zero"`.

    For a posterior, the columns are the mean, standard deviation and equal-tailed interval over the
    draws.

    Args:
        fit: The result of `fit`, `fit_arrays` or `fit_bayes`.
        which: A single quantity of `predict`, such as `"mean"`, `"prob_zero"` or `"base_mean"`.
        at: Columns to change first, by name: each a value, an array, or a function of the old
            column. On a grid, a list of values is crossed with the rest. For a fit to arrays,
            designs by part.
        by: A column's name, a list of names, or a label for each row, for an average within each
            group.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
        alpha: One less the level of the intervals.
        data: New rows to average over, in place of the fitted ones.
        grid: `"equal"` or `"proportional"`, to average over a reference grid instead. It crosses
            the levels of the factors and 0/1 columns, and holds other columns at their means. Its
            cells count equally, or by the frequency of the levels that are averaged over.
        weights: Those of the new rows. By default the fit's column of weights if they have it.
        offset: The offset of the new rows or the grid, or a mapping by part. It is needed if the
            fit's was an array; a column's name or a number is remembered.
        exposure: Likewise their exposure.
        trials: Likewise their numbers of trials.
        variance_weights: Likewise their variance weights.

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
    extras = {"offset": offset, "exposure": exposure, "trials": trials}
    extras["variance_weights"] = variance_weights
    population = population_of(fit_or_posterior(fit), at, by, groups, data, grid, weights, extras)
    columns = averager_of(fit, population, which).level_columns(population.rows, alpha)
    return population.table(columns, which)


def prediction_contrast(
    fit: ModelResult,
    at: Mapping[str, Any],
    versus: Mapping[str, Any] | None = None,
    *,
    which: str = "mean",
    ratio: bool = False,
    by: str | ArrayLike | None = None,
    groups: str = "fitted",
    alpha: float = 0.05,
    data: Frame | None = None,
    grid: str | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
) -> pd.DataFrame:
    """The difference, or the ratio, between the average predictions under two scenarios.

    Each average is Σ w·f(x) / Σ w over the rows or the grid, where f is the prediction, and x a
    row's covariates in that scenario. The standard error comes from the delta method, with the
    fit's own covariance and the covariates taken as fixed.

    For a posterior, the columns are the mean, standard deviation and equal-tailed interval over the
    draws, with no test.

    Args:
        fit: The result of `fit`, `fit_arrays` or `fit_bayes`.
        at: The first scenario, as columns to change, by name: each a value, an array, or a function
            of the old column. For a fit to arrays, designs by part.
        versus: The second, given likewise. By default the data as they are.
        which: A single quantity of `predict`, such as `"mean"`, `"prob_zero"` or `"base_mean"`.
        ratio: Whether to divide the first by the second. The interval and the test, which is then
            of a ratio of 1, are on the log scale.
        by: A column's name, a list of names, or a label for each row, for an average within each
            group.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
        alpha: One less the level of the intervals.
        data: New rows to average over, in place of the fitted ones.
        grid: `"equal"` or `"proportional"`, to average over a reference grid instead. It crosses
            the levels of the factors and 0/1 columns, and holds other columns at their means. Its
            cells count equally, or by the frequency of the levels that are averaged over.
        weights: Those of the new rows. By default the fit's column of weights if they have it.
        offset: The offset of the new rows or the grid, or a mapping by part. It is needed if the
            fit's was an array; a column's name or a number is remembered.
        exposure: Likewise their exposure.
        trials: Likewise their numbers of trials.
        variance_weights: Likewise their variance weights.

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
    extras = {"offset": offset, "exposure": exposure, "trials": trials}
    extras["variance_weights"] = variance_weights
    population = population_of(fit_or_posterior(fit), None, by, groups, data, grid, weights, extras)
    averager = averager_of(fit, population, which)
    first, second = (averager.level(population.scenario(each)) for each in (at, versus))
    contrast = averager.contrast(first, second, ratio=ratio)
    return population.table(averager.effect_columns([contrast], alpha, ratio=ratio), which)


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


def _effects_of(averager: Any, population: Population, name: str) -> Iterator[tuple[str, Any]]:
    dataset = population.estimates.dataset
    if term := columns_across_rows(dataset.recipe).get(name):
        raise NoSlopeError(
            f"The term {term!r} depends on other rows, so {name!r} cannot be changed. Make the "
            "term a column, or use center(), scale() or poly(), which remember the fitted rows."
        )
    levels = levels_of(dataset, name)
    if levels is None and Table(dataset.frame)[name].dtype.kind in "mM":
        raise NoSlopeError(
            f"{name!r} holds dates or durations, and so has no marginal effect. {COMPARE}"
        )
    if levels is None:
        yield "slope", averager.slope(population.rows, name)
        return
    if len(levels) > WIDE_COLUMNS and dataset.width > MAX_COEFFICIENTS:
        raise NoSlopeError(
            f"{name!r} has {len(levels):,} levels, each of which would take a pass over the rows. "
            + COMPARE
        )
    reference, *others = (averager.level(population.scenario({name: k})) for k in levels)
    for level, average in zip(levels[1:], others, strict=True):
        yield f"{level} - {levels[0]}", averager.contrast(average, reference)


def marginal_effects(
    fit: ModelResult,
    variables: str | Sequence[str] | None = None,
    *,
    which: str = "mean",
    at: Mapping[str, Any] | None = None,
    by: str | ArrayLike | None = None,
    groups: str = "fitted",
    alpha: float = 0.05,
    data: Frame | None = None,
    grid: str | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
) -> pd.DataFrame:
    """The average effect of each covariate on a prediction, through every term and part.

    With f the prediction and w the weights of the rows, a number x gets the average slope

        Σ w·∂f/∂x / Σ w

    A factor, a boolean or a 0/1 column gets the average change from its reference level to each
    other level. A covariate with neither, such as a date, is left out with a warning. Standard
    errors come from the delta method, with the fit's own covariance and the covariates taken as
    fixed.

    For a posterior, the columns are the mean, standard deviation and equal-tailed interval over the
    draws, with no test.

    Args:
        fit: The result of `fit` or `fit_bayes`. A fit to arrays does not say which columns move
            together.
        variables: The name of a covariate, or a list of them. By default all.
        which: A single quantity of `predict`, such as `"mean"`, `"prob_zero"` or `"base_mean"`.
        at: Columns to change first, by name: each a value, an array, or a function of the old
            column. On a grid, a list of values is crossed with the rest.
        by: A column's name, a list of names, or a label for each row, for an average within each
            group.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
        alpha: One less the level of the intervals.
        data: New rows to average over, in place of the fitted ones.
        grid: `"equal"` or `"proportional"`, to average over a reference grid instead. It crosses
            the levels of the factors and 0/1 columns, and holds other columns at their means. Its
            cells count equally, or by the frequency of the levels that are averaged over.
        weights: Those of the new rows. By default the fit's column of weights if they have it.
        offset: The offset of the new rows or the grid, or a mapping by part. It is needed if the
            fit's was an array; a column's name or a number is remembered.
        exposure: Likewise their exposure.
        trials: Likewise their numbers of trials.
        variance_weights: Likewise their variance weights.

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
    estimates = fit_or_posterior(fit)
    names = _variables(estimates.dataset, variables)
    extras = {"offset": offset, "exposure": exposure, "trials": trials}
    extras["variance_weights"] = variance_weights
    population = population_of(estimates, at, by, groups, data, grid, weights, extras)
    averager = averager_of(fit, population, which)
    found, reasons = [], []
    for name in names:
        try:
            found += [(name, *each) for each in _effects_of(averager, population, name)]
        except NoSlopeError as reason:
            reasons.append(str(reason))
    if reasons and (variables is not None or not found):
        raise InputError(" ".join(reasons))
    if reasons:
        warn(" ".join(["Some covariates are left out.", *reasons]), FitWarning)
    if not found:
        raise InputError(f"{names[0]!r} has only one level, and so has no effect.")
    columns = averager.effect_columns([effect for *_, effect in found], alpha)
    labels = pd.DataFrame([each[:2] for each in found], columns=["variable", "contrast"])
    return population.table(columns, which, labels)
