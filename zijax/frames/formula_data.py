"""A formula and a frame, as a dataset."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import DataWarning, InputError, warn
from zijax.families.base import Distribution
from zijax.frames.binding import (
    bind_formula,
    doubt_subtractions,
    doubt_text_responses,
    read_responses,
    rows_to_fit,
)
from zijax.frames.categories import observed_levels
from zijax.frames.columns import as_numbers, is_text
from zijax.frames.dataset import Dataset, TermName, map_shared
from zijax.frames.doubts import WeightTotals, doubt_exposure, doubt_weights
from zijax.frames.exposure import set_aside_unexposed
from zijax.frames.expressions import Expression, columns_of
from zijax.frames.extras import Extras, Vector
from zijax.frames.formulas import Factor, Side, split_formula
from zijax.frames.layouts import Layout, plan_layout, widest_term
from zijax.frames.limits import check_coefficients, check_memory
from zijax.frames.responses import check_response_count, check_support, doubt_offsets
from zijax.frames.rows import Rows, all_finite, choose_rows, complete_rows, shared_index
from zijax.frames.tables import Table, subject_of
from zijax.frames.variables import Columns, Variable, learn_variable


@dataclass(frozen=True, eq=False)
class FormulaRecipe:
    """What a formula learnt from the fitted rows."""

    learnt: dict[Factor, Variable]
    layouts: dict[str, Layout]
    terms: dict[str, tuple[str, ...]]
    levels: dict[str, tuple[Any, ...]]
    numeric: frozenset[str]
    """The columns that held numbers. Text in their place would fail `k == 2` silently."""
    extras: Extras

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The frame's columns that each part's design uses, offsets aside."""
        return {
            part: columns_of(
                self.learnt[factor].expression for term in layout.side.terms for factor in term
            )
            for part, layout in self.layouts.items()
        }

    @property
    def column_terms(self) -> dict[str, tuple[TermName, ...]]:
        """For each part, the term that each column of its design belongs to."""
        return {part: layout.column_terms() for part, layout in self.layouts.items()}

    def build(
        self, data: Any, *, offset: Any = None, exposure: Any = None, trials: Any = None
    ) -> Dataset:
        """The new rows, with no response. Rows with a missing value are left out of `kept`."""
        extras = self.extras.for_new_rows(offset=offset, exposure=exposure, trials=trials)
        table = _open(data, extras)
        names = columns_of(variable.expression for variable in self.learnt.values())
        given = extras.read(table.frame.index, table)
        rows = complete_rows(table.frame.index, table.gaps(names) | given.gaps())
        rows = set_aside_unexposed(rows, given)
        checked = given.check(rows, copy=True)
        _check_size(self.layouts, rows)
        columns = table.kept_columns(names, rows)
        for name in names:
            if name in self.numeric:
                with table.naming_stray_text([name], rows):
                    as_numbers(columns[name], subject_of(name), rows)
        values = {
            factor: variable.evaluate(columns, rows) if rows.count else np.empty((0, 1))
            for factor, variable in self.learnt.items()
        }
        return Dataset(
            y=None,
            designs=self.designs(values, rows),
            terms=self.terms,
            offsets=checked.total_offsets(self.offset_terms(values)),
            weights=None,
            trials=checked.trials,
            responses=(),
            source_index=rows.labels,
            kept=rows.kept,
            recipe=self,
            frame=rows.select(table.frame),
            unexposed=rows.unexposed,
        )

    def designs(self, values: Mapping[Factor, np.ndarray], rows: Rows) -> dict[str, np.ndarray]:
        """Each part's design, from the values of the factors."""
        designs = map_shared(lambda each: each.fill(self.learnt, values, rows.count), self.layouts)
        for part, design in designs.items():
            has_products = any(len(term) > 1 for term in self.layouts[part].side.terms)
            if has_products and not all_finite(design):
                for name, column in zip(self.terms[part], design.T, strict=True):
                    rows.require_finite(column, f"the term {name!r}")
        return designs

    def offset_terms(self, values: Mapping[Factor, np.ndarray]) -> list[tuple[str, Vector]]:
        """The values of the `offset()` terms, each with its part."""
        return [
            (part, Vector(self.learnt[factor].expression.subject, values[factor][:, 0].copy()))
            for part, layout in self.layouts.items()
            for factor in layout.side.offsets
        ]


def from_formula(
    model: Distribution,
    formula: str,
    data: Any,
    *,
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    many: bool = False,
    all_rows: bool = True,
) -> Dataset:
    """Check a frame against `y ~ base terms | zero terms`, and build each part's design.

    An empty left side gives no response. With `many`, `y` has a column for each response, and
    they are left unchecked: one that is missing or not a number is NaN, and drops no row.
    `all_rows` is false for a sample of the data, which may lack the unused columns, and whose
    weights cannot be judged alone.
    """
    split, context = split_formula(formula), context or {}
    extras = Extras.for_model(
        model, weights=weights, offset=offset, exposure=exposure, trials=trials
    )
    table = _open(data, extras)
    if many and (model.event_shape or not split.responses):
        raise InputError("A batch needs a model of one response, and responses left of the '~'.")
    if split.responses and not many:
        check_response_count(model, len(split.responses))
    responses, sides, expressions = bind_formula(
        model, split, table, context, extras, dispersion=dispersion, tau=tau, parts=parts
    )
    for factor in split.responses:
        if factor in expressions and not many and len(responses) == 1:
            raise InputError(f"The response {factor.text!r} is also among its own covariates.")

    names = columns_of(expressions.values())
    given = extras.read(table.frame.index, table)
    gaps = table.gaps(names if many else (*columns_of(responses), *names)) | given.gaps()
    rows = choose_rows(table.frame.index, gaps, given.weights, missing)
    rows, unexposed_y = rows_to_fit(responses, table, rows, given, lenient=many)
    checked = given.check(rows, copy=True)
    response_names = tuple(response.text for response in responses)
    y = read_responses(responses, table, rows, lenient=many) if responses else None
    if y is not None and not many:
        y = y.reshape(rows.count, *model.event_shape)
        check_support(model, y, checked.trials, response_names, rows)

    notes = doubt_text_responses(responses, table) if many else []
    columns = table.kept_columns(names, rows)
    learnt, values = _learn(expressions, table, columns, rows, checked.weights, notes)
    notes += _doubt_arithmetic(sides, learnt, values)
    notes += doubt_subtractions(sides, table) if all_rows else []
    recipe = _plan(sides, learnt, columns, extras, rows)
    offset_terms = recipe.offset_terms(values)
    unlogged = [(part, term) for part, term in offset_terms if not _is_log(term.subject)]
    notes += doubt_offsets(model, [*checked.offsets, *unlogged], y, checked.weights)
    notes += doubt_exposure(model, exposure is not None)
    notes += doubt_weights(WeightTotals().including(checked.weights)) if all_rows else []
    dataset = Dataset(
        y=y,
        designs=recipe.designs(values, rows),
        terms=recipe.terms,
        offsets=checked.total_offsets(offset_terms),
        weights=checked.weights,
        trials=checked.trials,
        responses=response_names,
        source_index=rows.labels,
        kept=rows.kept,
        recipe=recipe,
        frame=rows.select(table.frame),
        notes=tuple(dict.fromkeys(notes)),
        weightless=rows.weightless,
        unexposed=rows.unexposed,
        unexposed_y=unexposed_y,
    )
    for note in dataset.notes:
        warn(note, DataWarning)
    return dataset


def _learn(
    expressions: Mapping[Factor, Expression],
    table: Table,
    columns: Columns,
    rows: Rows,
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


def _open(data: Any, extras: Extras) -> Table:
    table = Table(data)
    labelled = isinstance(data, pd.DataFrame) or (
        isinstance(data, Mapping) and any(isinstance(each, pd.Series) for each in data.values())
    )
    shared_index({"the data": table.frame if labelled else None, **extras.arguments})
    return table


def _plan(
    sides: Mapping[str, Side],
    learnt: dict[Factor, Variable],
    columns: Columns,
    extras: Extras,
    rows: Rows,
) -> FormulaRecipe:
    for side in sides.values():
        for variable in map(learnt.__getitem__, side.offsets):
            if variable.coding or len(variable.number_labels) != 1:
                subject = variable.expression.subject
                raise InputError(f"Expected one number for each row from {subject}.")
    planned = {side: plan_layout(side, learnt) for side in dict.fromkeys(sides.values())}
    layouts = {part: planned[side] for part, side in sides.items()}
    _check_size(layouts, rows)
    terms = map_shared(lambda layout: layout.names(learnt), layouts)
    numeric = frozenset(name for name, column in columns.items() if column.dtype.kind in "biuf")
    levels = _levels(learnt, columns)
    return FormulaRecipe(learnt, layouts, terms, levels, numeric, extras.remembered())


def _check_size(layouts: Mapping[str, Layout], rows: Rows) -> None:
    cause = widest_term(layouts.values())
    check_coefficients(sum(layout.width for layout in layouts.values()), cause)
    dense = {layout for layout in layouts.values() if not layout.is_constant}
    check_memory(rows.count, (layout.width for layout in dense), cause)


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
