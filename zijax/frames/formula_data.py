"""A formula and a frame, as a dataset."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError, warned
from zijax.families.base import Distribution
from zijax.frames.binding import (
    BoundFormula,
    OpenRows,
    bind_formula,
    doubt_subtractions,
    doubt_text_responses,
    open_rows,
)
from zijax.frames.categories import observed_levels
from zijax.frames.censoring import Censoring, Truncation, judge_limits
from zijax.frames.columns import is_text
from zijax.frames.dataset import Dataset, map_shared
from zijax.frames.doubts import WeightTotals, doubt_exposure, doubt_weights
from zijax.frames.expressions import Expression, columns_of
from zijax.frames.extras import Extras, Offsets, RowValues, reusable
from zijax.frames.formulas import Factor, Side, split_formula
from zijax.frames.group_terms import check_groupings, plan_groupings
from zijax.frames.groups import take_groupings, with_group_doubts
from zijax.frames.layouts import plan_layout
from zijax.frames.limits import check_coefficients, check_memory
from zijax.frames.recipe import FormulaRecipe, check_layouts, columns_read, open_table
from zijax.frames.responses import check_response_count, doubt_offsets
from zijax.frames.rows import Selection
from zijax.frames.smooth_terms import check_smooths
from zijax.frames.tables import Frame, Table
from zijax.frames.variables import Columns, Variable, learn_variable


def from_formula(
    model: Distribution,
    formula: str,
    data: Frame,
    *,
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    many: bool = False,
    all_rows: bool = True,
    with_groups: bool = False,
    wide: bool = False,
) -> Dataset:
    """Check a frame against `y ~ base terms | zero terms`, and build each part's design.

    An empty left side gives no response. With `many`, `y` has a column for each response, and
    they are left unchecked: one that is missing or not a number is NaN, and drops no row.
    `all_rows` is false for a sample of the data, which may lack the unused columns, and whose
    weights cannot be judged alone. With `wide`, a design that has a wide factor is sparse, unless
    the formula has group terms.
    """
    split, context = split_formula(formula), context or {}
    extras = Extras.for_model(
        model,
        weights=weights,
        offset=offset,
        exposure=exposure,
        trials=trials,
        variance_weights=variance_weights,
        censored=censored,
        truncated=truncated,
    )
    table = open_table(data, extras)
    if many and (model.event_shape or not split.responses):
        raise InputError("A batch needs a model of one response, and responses left of the '~'.")
    if split.responses and not many:
        check_response_count(model, len(split.responses))
    by_role = {"dispersion": dispersion, "tau": tau}
    bound = bind_formula(
        model, split, table, context, extras, **by_role, parts=parts, with_groups=with_groups
    )
    responses, sides, expressions = bound
    for factor in split.responses:
        if factor in expressions and not many and len(responses) == 1:
            raise InputError(f"The response {factor.text!r} is also among its own covariates.")
    groups = (term for side in sides.values() for term in side.groups)
    covariates = columns_read(expressions.values(), groups)
    opened = open_rows(model, table, responses, covariates, extras, missing, many=many)
    rows, checked = opened.rows, opened.extras

    notes = doubt_text_responses(responses, table) if many else []
    columns = table.kept_columns(columns_of(expressions.values()), rows)
    learnt, values = _learn(expressions, table, columns, rows, checked.weights, notes)
    notes += check_smooths(sides.values(), learnt)
    notes += _doubt_arithmetic(sides, learnt, values)
    notes += doubt_subtractions(sides, table) if all_rows else []
    recipe = _plan(bound, learnt, columns, extras, opened, wide=wide)
    unlogged = [(k, term) for k, term in recipe.offset_terms(values) if not _is_log(term.subject)]
    notes += doubt_offsets(model, [*checked.offsets, *unlogged], opened.y, checked.weights)
    notes += doubt_exposure(model, exposure is not None)
    notes += doubt_weights(WeightTotals().including(checked.weights)) if all_rows else []
    if all_rows and opened.y is not None:
        notes += judge_limits(model, opened.y, checked.limits)
    notes = with_group_doubts(notes, recipe.groups, table, rows)
    notes, dataset = warned(notes), recipe.dataset(opened, values)
    check_groupings(dataset.groups)
    recipe = replace(recipe, groups=take_groupings(dataset.groups, slice(0)))
    return replace(dataset, recipe=recipe, notes=notes)


def _learn(
    expressions: Mapping[Factor, Expression],
    table: Table,
    columns: Columns,
    rows: Selection,
    weights: np.ndarray | None,
    notes: list[str],
) -> tuple[dict[Factor, Variable], dict[Factor, np.ndarray]]:
    """Each factor and its values. It stops as soon as they are too many for any design."""
    learnt, values, fewest = {}, {}, 0
    for factor, expression in expressions.items():
        # C() declares that its column is text on purpose.
        declared = factor.is_code and expression.plain_column
        names, doubts = () if declared else columns_of([expression]), []
        with table.naming_stray_text(names, rows):
            variable, values[factor] = learn_variable(expression, columns, rows, weights, doubts)
        if doubts and not factor.is_code and (stray := table.stray_text(factor.text, rows)):
            doubts = [f"{stray} Its values were taken as categories."]
        learnt[factor] = variable
        notes += doubts
        # One column may be the intercept's, and one be shared in an interaction.
        fewest += max(len(variable.number_labels) - 2, 0)
        cause = f"That is the count as far as {expression.subject}."
        check_coefficients(fewest, cause)
        check_memory(rows.count, [fewest], cause)
    return learnt, values


def _doubt_arithmetic(
    sides: Mapping[str, Side],
    learnt: Mapping[Factor, Variable],
    values: Mapping[Factor, np.ndarray],
) -> list[str]:
    """A note for each `x**2` or `x:x` outside `I()`. Categories and flags are their own powers."""

    def is_indicator(factor: Factor) -> bool:
        return bool(learnt[factor].coding or np.isin(values[factor], (0, 1)).all())

    notes = []
    for side in sides.values():
        for factor, pattern in side.arithmetic:
            if factor in learnt and is_indicator(factor):
                continue
            code = factor.source
            meant = pattern.format(f"({code})" if factor.is_code and " " in code else code)
            notes.append(
                f"Outside I(), the operators of a formula make interactions, so {code} was used "
                f"as it is, and not as {meant}. For arithmetic, write I({meant})."
            )
    return notes


def _is_log(term: str) -> bool:
    return "log(" in term or "log1p(" in term


def _plan(
    bound: BoundFormula,
    learnt: dict[Factor, Variable],
    columns: Columns,
    extras: Extras,
    opened: OpenRows,
    *,
    wide: bool,
) -> FormulaRecipe:
    # Parts that differ only in their group terms share a design.
    sides = {part: side._replace(groups=()) for part, side in bound.sides.items()}
    for side in sides.values():
        for variable in map(learnt.__getitem__, side.offsets):
            if variable.coding or len(variable.number_labels) != 1:
                subject = variable.expression.subject
                raise InputError(f"Expected one number for each row from {subject}.")
    planned = {side: plan_layout(side, learnt) for side in dict.fromkeys(sides.values())}
    layouts = {part: planned[side] for part, side in sides.items()}
    wide &= any(layout.is_wide(learnt) for layout in planned.values())
    wide &= not any(side.groups for side in bound.sides.values())
    check_layouts(layouts, learnt, opened.rows, wide=wide)
    return FormulaRecipe(
        learnt,
        layouts,
        terms=map_shared(lambda layout: layout.names(learnt), layouts),
        levels=_levels(learnt, columns),
        numeric=frozenset(name for name, each in columns.items() if each.dtype.kind in "biuf"),
        extras=extras.remembered(),
        groups=plan_groupings(bound.sides, learnt),
        responses=tuple(each.factor for each in bound.responses),
        weights=reusable(extras.arguments.get("weights=")),
        wide=wide,
    )


def _levels(learnt: Mapping[Factor, Variable], columns: Columns) -> dict[str, tuple[Any, ...]]:
    """The levels of each column that is coded as it stands, or that does not hold numbers."""
    levels = {}
    for variable in learnt.values():
        if variable.coding and (name := variable.expression.plain_column):
            levels.setdefault(name, variable.coding.seen)
    for name, column in columns.items():
        discrete = column.dtype == bool or isinstance(column.dtype, pd.CategoricalDtype)
        if name not in levels and (discrete or is_text(column)):
            levels[name] = tuple(observed_levels(column))
    return levels
