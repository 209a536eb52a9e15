"""Contrasts among the levels of a factor, adjusted for their number."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from zijax.errors import InputError, require_choice, suggest
from zijax.frames import Dataset
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.tables import Frame
from zijax.inference.effects import averager_of
from zijax.inference.populations import population_of
from zijax.inference.posterior_averages import fit_or_posterior
from zijax.inference.scenarios import levels_of, require_by_name, require_used
from zijax.results.base import ModelResult
from zijax.results.wald import normal_quantile

_ADJUSTMENTS = ("holm", "bonferroni", "tukey", "none")
_MOST_CONTRASTS = 5000


def _compared_values(dataset: Dataset, variables: Any) -> dict[str, list[Any]]:
    """Each column to compare, with its values."""
    if not isinstance(dataset.recipe, FormulaRecipe):
        raise InputError("Levels need a formula. Give prediction_contrast two designs instead.")
    names = [variables] if isinstance(variables, str) else variables
    if not (isinstance(names, Mapping | list | tuple) and names):
        raise InputError(f"Expected a factor's name, a list of names or a dict, not {variables!r}.")
    found = {}
    for name in names:
        require_used(dataset.recipe, name, regroup=True)
        values = names[name] if isinstance(names, Mapping) else levels_of(dataset, name)
        if values is None or np.ndim(values) != 1:
            raise InputError(f"List the values of {name!r} to compare, as in {{{name!r}: [1, 2]}}.")
        found[name] = list(dict.fromkeys(values))
    return found


def _pairs(values: Mapping[str, list[Any]], reference: Any) -> list[tuple[tuple, tuple]]:
    """The cells of each contrast: a later one and an earlier, or any other and the reference."""
    count = math.prod(map(len, values.values()))
    contrasts = math.comb(count, 2) if reference is None else count - 1
    if not 0 < contrasts <= _MOST_CONTRASTS:
        raise InputError(
            f"{count:,} levels give {max(contrasts, 0):,} contrasts, and there must be from 1 to "
            f"{_MOST_CONTRASTS:,}. Choose some with a dict of values, or give reference=."
        )
    cells = list(itertools.product(*values.values()))
    if reference is None:
        return [(later, earlier) for earlier, later in itertools.combinations(cells, 2)]
    chosen = tuple(reference) if isinstance(reference, tuple | list) else (reference,)
    if chosen not in cells:
        advice = suggest(_label(chosen), list(map(_label, cells)))
        raise InputError(f"reference={reference!r} is not among the levels. {advice}")
    return [(cell, chosen) for cell in cells if cell != chosen]


def _label(cell: tuple) -> str:
    return ", ".join(map(str, cell))


def _range_distribution(contrasts: int) -> Any:
    """Of the range of as many standard normals as have this number of pairs."""
    from scipy.stats import studentized_range

    return studentized_range((1 + math.isqrt(1 + 8 * contrasts)) // 2, np.inf)


def _alpha_of_each(alpha: float, contrasts: int, adjust: str) -> float:
    """One less the level at which intervals hold together with the level 1 − alpha."""
    normal_quantile(alpha)
    if adjust == "tukey":
        return float(2 * special.ndtr(-_range_distribution(contrasts).isf(alpha) / math.sqrt(2)))
    return alpha if adjust == "none" else alpha / contrasts


def _adjusted(p_values: np.ndarray, adjust: str) -> np.ndarray:
    """(contrasts, families). A contrast with no p-value still counts in its family."""
    count = len(p_values)
    bonferroni = np.minimum(count * p_values, 1)
    if adjust == "tukey":
        found = _range_distribution(count).sf(-math.sqrt(2) * special.ndtri(p_values / 2))
        # That tail is found by subtraction, and these bounds hold where it has no digits left.
        return np.where(bonferroni < 1e-10, bonferroni, np.clip(found, p_values, bonferroni))
    if adjust != "holm":
        return p_values if adjust == "none" else bonferroni
    order, found = np.argsort(p_values, axis=0), np.empty_like(p_values)
    stepped = np.take_along_axis(p_values, order, 0) * np.arange(count, 0, -1)[:, None]
    np.put_along_axis(found, order, np.minimum(np.maximum.accumulate(stepped), 1), 0)
    return found


def pairwise_contrasts(
    fit: ModelResult,
    variables: str | Sequence[str] | Mapping[str, ArrayLike],
    *,
    reference: Any = None,
    which: str = "mean",
    ratio: bool = False,
    adjust: str = "holm",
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
    """`prediction_contrast` for each pair of a factor's levels, adjusted for their number.

    Every row is set to each level in turn, and the prediction is averaged. The contrasts within
    each group of `by` and each response are one family. For a posterior, the columns are the mean,
    standard deviation and equal-tailed interval over the draws, with no test.

    Args:
        fit: The result of `fit` or `fit_bayes`.
        variables: A factor's name; a list of names, whose levels are crossed; or a dict of the
            values to compare, as in `{"age": [20, 40, 60]}`.
        reference: A level to compare each other one with, in place of all pairs. For several
            variables it is a tuple.
        which: A single quantity of `predict`, such as `"mean"`, `"prob_zero"` or `"base_mean"`.
        ratio: Whether to divide, and to test a ratio of 1 on the log scale.
        adjust: `"holm"` or `"bonferroni"`, which both give Bonferroni's intervals; `"tukey"`, for
            all pairs, which is exact for independent averages of equal precision; or `"none"`.
        at: Other columns to change first, by name: each a value, an array, or a function of the old
            column. On a grid, a list of values is crossed with the rest.
        by: A column's name, a list of names, or a label for each row, for contrasts within each
            group.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
        alpha: One less the level at which a family's intervals hold together.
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
        A frame indexed by `contrast`, such as `"b - a"` or `"b / a"`, and then by any group and
        response. The columns are `estimate`, `std_error`, `z`, `p_value`, `lower` and `upper`, of
        which the last three are adjusted.

    Raises:
        InputError: There are no levels to compare, or a ratio is of averages that are not positive.

    Examples:
        The true mean in level c is twice that in the others:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> g = rng.choice(["a", "b", "c"], 500)
        >>> data = {"g": g, "y": rng.poisson(2 + 2 * (g == "c")) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ g", data, inflation="mixture")
        >>> table = zj.inference.pairwise_contrasts(fit, "g", ratio=True)
        >>> table.index[table["p_value"] < 0.05].tolist()
        ['c / a', 'c / b']
    """
    estimates = fit_or_posterior(fit)
    require_choice(adjust, _ADJUSTMENTS, "adjust")
    if adjust == "tukey" and reference is not None:
        raise InputError('adjust="tukey" is for all pairs. With reference=, use "holm".')
    values = _compared_values(estimates.dataset, variables)
    pairs = _pairs(values, reference)
    alpha = _alpha_of_each(alpha, len(pairs), adjust)
    require_by_name(at)
    for name in values.keys() & (at or {}):
        raise InputError(f"{name!r} is compared, so at= cannot set it too.")
    if grid is not None:
        names = by if isinstance(by, list | tuple) else [by]
        for name in values.keys() & {each for each in names if isinstance(each, str)}:
            raise InputError(f"{name!r} is compared, so on a grid by= cannot name it too.")
        # On a grid those columns need only one value, which each scenario then replaces.
        at = {**(at or {}), **{name: own[0] for name, own in values.items()}}
    extras = {"offset": offset, "exposure": exposure, "trials": trials}
    extras["variance_weights"] = variance_weights
    population = population_of(estimates, at, by, groups, data, grid, weights, extras)
    averager = averager_of(fit, population, which)
    levels = {
        cell: averager.level(population.scenario(dict(zip(values, cell, strict=True))))
        for cell in dict.fromkeys(itertools.chain(*pairs))
    }
    contrasts = [averager.contrast(levels[a], levels[b], ratio=ratio) for a, b in pairs]
    columns = averager.effect_columns(contrasts, alpha, ratio=ratio)
    if "p_value" in columns:
        columns["p_value"] = _adjusted(columns["p_value"].reshape(len(pairs), -1), adjust).ravel()
    labels = [(" / " if ratio else " - ").join(map(_label, pair)) for pair in pairs]
    return population.table(columns, which, pd.DataFrame({"contrast": labels}))
