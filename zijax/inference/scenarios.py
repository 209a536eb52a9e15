"""The fitted rows, or new ones, as they would be if some variables had other values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.errors import InputError, suggest
from zijax.frames import Dataset, Recipe
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.columns import as_numbers
from zijax.frames.extras import Forgotten
from zijax.frames.limits import check_size
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.rows import shared_index
from zijax.frames.tables import Table
from zijax.frames.wide import as_csr
from zijax.models.limited import without_limits
from zijax.results.group_predictors import build_rows

_COPIES = 8  # Of a sparse design, with its places and gradients.


def _refuse_other_order(dataset: Dataset, given: Any, subject: str) -> None:
    """The data's own labels in another order could be meant to match by label or by position."""
    if isinstance(given, pd.Series | pd.DataFrame):
        labels = dataset.index if len(given) == len(dataset.index) else dataset.source_index
        if not given.index.equals(labels) and set(given.index) == set(labels):
            shared_index({"the data": pd.DataFrame(index=labels), subject: given})


def _as_wide(given: Any, subject: str, shape: tuple[int, int]) -> sparse.csr_array:
    """A whole design, or one row for all, without a dense copy of either."""
    values = given if sparse.issparse(given) else np.atleast_2d(as_numbers(given, subject))
    values = values.reshape(1, -1) if values.ndim == 1 else values
    design = as_csr(values, subject) if values.shape in (shape, (1, shape[1])) else None
    if design is None or not np.isfinite(design.data).all():
        raise InputError(f"Expected {subject} to be finite, with shape {shape} or {shape[1:]}.")
    if design.shape == shape:
        return design
    check_size(shape[0] * design.nnz, "That row, repeated,", "Give it more zeros.", copies=_COPIES)
    return design[np.zeros(shape[0], np.intp)]


def _with_designs(dataset: Dataset, recipe: ArrayRecipe, changes: Mapping[str, Any]) -> Dataset:
    designs = dict(dataset.designs)
    for part, key in recipe.keys_in(changes, "at=").items():
        if (given := changes.get(key)) is None:
            continue
        names = recipe.given_names(part)
        if isinstance(given, pd.DataFrame):
            _refuse_other_order(dataset, given, f"the design for {part!r}")
            if sorted(map(str, given.columns)) == sorted(names):
                given = given.rename(columns=str)[list(names)]
        subject, shape = f"the design for {part!r}", (dataset.size, len(names))
        if sparse.issparse(designs[part]):
            designs[part] = _as_wide(given, subject, shape)
            continue
        values = as_numbers(given, subject)
        if values.shape not in (shape, shape[1:]) or not np.isfinite(values).all():
            raise InputError(
                f"The design for {part!r} must be finite, with shape {shape} or {shape[1:]}."
            )
        designs[part] = recipe.kept(part, np.broadcast_to(values, shape))
    return replace(dataset, designs=designs)


def _new_column(dataset: Dataset, old: pd.Series, value: Any) -> Any:
    value = value(old) if callable(value) else value
    if np.ndim(value) == 0:
        keeps_type = isinstance(old.dtype, pd.CategoricalDtype) and value in old.cat.categories
        return pd.Series(value, old.index, dtype=old.dtype if keeps_type else None).array
    if np.shape(value) not in (old.shape, dataset.kept.shape):
        raise InputError(f"Give {old.name!r} one value, or one for each of the {len(old):,} rows.")
    _refuse_other_order(dataset, value, f"the values for {old.name!r}")
    values = pd.Series(value).array
    return values if len(values) == len(old) else values[dataset.kept]


def without_exposure(rows: Dataset) -> np.ndarray:
    """Flags for the rows of a scenario whose exposure it has set to 0."""
    name = _exposure_column(rows.recipe)
    if name is None or rows.frame is None:
        return np.zeros(len(rows.index), bool)
    return numbers_in(rows, name) == 0


def _exposure_column(recipe: Recipe) -> str | None:
    given = recipe.extras.arguments.get("exposure=") if isinstance(recipe, FormulaRecipe) else None
    return given if isinstance(given, str) else None


def _rebuilt(recipe: FormulaRecipe, frame: pd.DataFrame, groups: str) -> Dataset:
    """Every row of a frame. An exposure of 1 stands in for 0, so that the row keeps its place."""
    if (name := _exposure_column(recipe)) is None:
        return build_rows(recipe, groups, frame)
    exposure = as_numbers(Table(frame)[name], f"column {name!r}")
    return build_rows(recipe, groups, frame, exposure=np.where(exposure == 0, 1, exposure))


def columns_across_rows(recipe: Recipe) -> dict[str, str]:
    """The columns behind terms such as `I(x - x.mean())`, each with its term."""
    learnt = recipe.learnt.values() if isinstance(recipe, FormulaRecipe) else ()
    expressions = [each.expression for each in learnt if not each.rowwise]
    return {name: each.text for each in expressions for name in each.columns.values()}


def used_columns(recipe: FormulaRecipe) -> list[str]:
    """Those that a prediction reads, which leaves out any limits."""
    return [*recipe.covariates, *recipe.extras.without_limits().columns]


def grouping_only(recipe: FormulaRecipe) -> list[str]:
    """The columns that do nothing but group the rows."""
    others = set(recipe.extras.without_limits().columns).union(*recipe.variables.values())
    return [name for each in recipe.groups for name in each.columns if name not in others]


def require_used(recipe: FormulaRecipe, name: str, *, regroup: bool) -> None:
    """Refuse a column that cannot change a prediction. Levels of group terms can if `regroup`."""
    if name not in (used := used_columns(recipe)):
        raise InputError(f"The model does not use a column {name!r}. {suggest(name, used)}")
    if not regroup and name in grouping_only(recipe):
        raise InputError(f'{name!r} only groups the rows, which matters under groups="fitted".')


def levels_of(dataset: Dataset, name: str) -> tuple[Any, ...] | None:
    """Those of a factor, a boolean or a 0/1 column in the fitted rows. Others have None."""
    levels = dataset.recipe.levels.get(name)
    if levels is not None or Table(dataset.frame)[name].dtype.kind in "mM":
        return levels
    return (0, 1) if np.array_equal(np.unique(numbers_in(dataset, name)), [0, 1]) else None


def require_by_name(values: Any) -> None:
    """Refuse values for some columns that are neither a mapping nor None."""
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f'Expected values by name, such as {{"age": 40}}, not {values!r}.')


def altered(
    dataset: Dataset, changes: Mapping[str, Any] | None, *, regroup: bool = False
) -> Dataset:
    """The fitted rows with some columns set to a value, an array, or a function of the old column.

    For a fit to arrays, `changes` holds designs by part. The predictors mean nothing in the rows
    that `without_exposure` flags. Rows stay in their levels of any group terms, unless `regroup`.
    """
    require_by_name(changes)
    if not changes:
        return dataset
    recipe = dataset.recipe
    if isinstance(recipe, ArrayRecipe):
        return _with_designs(dataset, recipe, changes)
    assert isinstance(recipe, FormulaRecipe)
    assert dataset.frame is not None
    table = Table(dataset.frame)
    frame = dataset.frame.rename(columns=str)
    for name, value in changes.items():
        require_used(recipe, table.find(name) or name, regroup=regroup)
        frame[table.require(name)] = _new_column(dataset, table[name], value)

    if columns_across_rows(recipe).keys().isdisjoint(map(table.require, changes)):
        recipe = recipe.across_all_rows()
    # Offsets and trials that came as arrays cannot be rebuilt, so only their changes are.
    stand_ins = {k: 1 if v is Forgotten.ARRAY else v for k, v in recipe.extras.arguments.items()}
    recipe = replace(recipe, extras=replace(recipe.extras, arguments=stand_ins))
    after = _rebuilt(recipe, frame, "fitted" if regroup else "average")
    if not after.kept.all():
        raise InputError(f"The values given for {', '.join(map(repr, changes))} have gaps.")
    has_extras = dataset.offsets or after.trials is not None
    before = _rebuilt(recipe, dataset.frame, "zero") if has_extras else after
    offsets = dict(dataset.offsets)
    for part in without_limits(offsets):
        offsets[part] = offsets[part] + (after.offsets[part] - before.offsets[part])
    trials = dataset.trials
    if trials is not None and after.trials is not None and before.trials is not None:
        trials = trials + (after.trials - before.trials)
    groups = after.groups
    if not regroup:
        pairs = zip(dataset.groups, groups, strict=True)
        groups = tuple(replace(old, values=new.values) for old, new in pairs)
    changed = {"designs": after.designs, "offsets": offsets, "trials": trials, "groups": groups}
    return replace(dataset, frame=frame, **changed)


def numbers_in(dataset: Dataset, name: str) -> np.ndarray:
    """A numeric column of the frame."""
    return as_numbers(Table(dataset.frame)[name], f"column {name!r}")
