"""A reference grid: every combination of the factors' levels, with the numbers at their means."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.limits import check_size
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.tables import Table
from zijax.inference.scenarios import (
    grouping_only,
    levels_of,
    numbers_in,
    require_by_name,
    require_used,
    used_columns,
)

WEIGHTINGS = ("equal", "proportional")


def formula_of(dataset: Dataset, subject: str) -> FormulaRecipe:
    """The recipe of a fit whose columns have a meaning apart from its designs."""
    if not isinstance(dataset.recipe, FormulaRecipe):
        raise InputError(f"{subject} needs a formula, and this is a fit to arrays. Use fit.")
    return dataset.recipe


def with_extras(dataset: Dataset, extras: Mapping[str, Any]) -> Dataset:
    """The fitted rows, for a grid that does not read the columns which `extras` replace."""
    recipe = formula_of(dataset, "A grid")
    return replace(dataset, recipe=replace(recipe, extras=recipe.extras.for_scenarios(**extras)))


def usual_values(dataset: Dataset, name: str) -> tuple[Any, ...]:
    """A column's fitted levels, or else its weighted mean alone."""
    recipe, column = formula_of(dataset, "A grid"), Table(dataset.frame)[name]
    if name in grouping_only(recipe):
        return tuple(pd.factorize(column, sort=True)[1])
    if (
        name not in recipe.extras.without_limits().columns
        and (levels := levels_of(dataset, name)) is not None
    ):
        return levels
    if column.dtype.kind in "mM":
        seconds = (column - column.min()).dt.total_seconds()
        return (column.min() + pd.Timedelta(seconds=np.average(seconds, weights=dataset.weights)),)
    mean = float(np.average(numbers_in(dataset, name), weights=dataset.weights))
    return (round(mean) if name == recipe.extras.arguments.get("trials=") else mean,)


def crossed(dataset: Dataset, values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each combination of some columns' values. The last column changes fastest."""
    sizes = [len(each) for each in values.values()]
    count, advice = math.prod(sizes), "Hold some factors at one level with at=."
    check_size(count * (dataset.width + len(sizes)), f"A grid of {count:,} rows", advice, copies=4)
    columns, table = {}, Table(dataset.frame)
    for place, (name, own) in enumerate(values.items()):
        column, old = pd.Series(list(own)), table[name]
        if isinstance(old.dtype, pd.CategoricalDtype) and column.isin(old.cat.categories).all():
            column = column.astype(old.dtype)
        columns[name] = column.array[np.arange(count) // math.prod(sizes[place + 1 :]) % len(own)]
    return pd.DataFrame(columns, pd.RangeIndex(count))


def given_values(dataset: Dataset, at: Any, *, regroup: bool) -> dict[str, list[Any]]:
    """`at=` on a grid, as a list of values for each column that it names."""
    require_by_name(at)
    recipe, table, found = formula_of(dataset, "A grid"), Table(dataset.frame), {}
    for name, value in (at or {}).items():
        require_used(recipe, name := table.find(name) or name, regroup=regroup)
        # A function takes the column's usual values, as it takes the old column in a scenario.
        own: Any = value(pd.Series(usual_values(dataset, name))) if callable(value) else value
        values = [own] if np.ndim(own) == 0 else list(own)
        if np.ndim(own) > 1 or not values or pd.isna(values).any():
            raise InputError(f"On a grid, give {name!r} one value or a list of them, with no gaps.")
        found[name] = values
    return found


def columns_needed(recipe: FormulaRecipe, named: Collection[str], *, regroup: bool) -> list[str]:
    """Those of a grid, which has a group term's levels only where the user has `named` it."""
    for name in (name for name in grouping_only(recipe) if regroup and name not in named):
        raise InputError(
            f'groups="fitted" needs a level of {name!r}. Name that column in by= or at=, or use '
            'groups="zero" or "average".'
        )
    unused = () if regroup else grouping_only(recipe)
    names = dict.fromkeys(used_columns(recipe))
    return [name for name in names if name not in unused]


def _frequencies(dataset: Dataset, grid: pd.DataFrame, factors: list[str]) -> np.ndarray:
    """For each row of a grid, the fitted weight of its combination of some factors' levels."""
    table, cells = Table(dataset.frame), np.zeros(len(grid) + dataset.size, np.intp)
    for name in factors:
        codes, levels = pd.factorize(
            np.concatenate([k[name].to_numpy(object) for k in (grid, table)])
        )
        cells = pd.factorize(cells * len(levels) + codes)[0]
    totals = np.bincount(cells[len(grid) :], dataset.row_weights, cells.max() + 1)
    return totals[cells[: len(grid)]]


def reference_grid(
    dataset: Dataset, weighting: str, at: Any, by: Any, *, regroup: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of a grid, and their positive weights."""
    recipe, values = formula_of(dataset, "A grid"), given_values(dataset, at, regroup=regroup)
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise InputError("On a grid, by= takes the name of a column, or a list of names.")
    for name in names:
        require_used(recipe, name, regroup=regroup)
    needed = columns_needed(recipe, [*names, *values], regroup=regroup)
    values = {name: values.get(name) or usual_values(dataset, name) for name in needed}
    if 0 in values.get(exposure := recipe.extras.arguments.get("exposure=", ""), ()):
        raise InputError(f"On a grid, the exposure {exposure!r} must be positive, and at= gives 0.")
    grid = crossed(dataset, values)
    if weighting == "equal":
        return grid, np.ones(len(grid))
    averaged = [name for name, own in values.items() if len(own) > 1 and name not in names]
    factors = [name for name in averaged if len(usual_values(dataset, name)) > 1]
    if not (weights := _frequencies(dataset, grid, factors)).any():
        raise InputError('No fitted row has the levels that at= gives. Use grid="equal".')
    return grid.loc[weights > 0].reset_index(drop=True), weights[weights > 0]
