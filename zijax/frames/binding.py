"""A formula tied to a model's parts and a frame's columns, before it learns from any rows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from zijax.engine.arguments import assign, with_role
from zijax.errors import InputError, suggest
from zijax.families.base import Distribution
from zijax.frames.censoring import check_limits
from zijax.frames.columns import as_numbers, is_text, numbers_or_nan, reads_as_number, standardise
from zijax.frames.expressions import Expression, columns_of
from zijax.frames.extras import (
    CheckedExtras,
    Extras,
    require_exposed,
    require_zeros,
    set_aside_unexposed,
    unexposed_rows,
)
from zijax.frames.formulas import CONSTANT, Factor, Formula, Side, one_sided
from zijax.frames.responses import checked_responses
from zijax.frames.rows import RowError, Selection, choose_rows
from zijax.frames.tables import Table
from zijax.frames.terms import parse_side
from zijax.frames.variables import single_column
from zijax.models.limited import as_recorded


class BoundFormula(NamedTuple):
    """A formula's responses, each part's terms, and the factors of those terms."""

    responses: list[Expression]
    sides: dict[str, Side]
    expressions: dict[Factor, Expression]


class OpenRows(NamedTuple):
    """A frame whose rows have been chosen, with all but its covariates read and checked."""

    table: Table
    rows: Selection
    extras: CheckedExtras
    responses: tuple[str, ...]
    y: np.ndarray | None
    unexposed_y: np.ndarray | None


def bind_formula(
    model: Distribution,
    formula: Formula,
    table: Table,
    context: Mapping[str, Any],
    extras: Extras,
    *,
    dispersion: str | None,
    tau: str | None,
    parts: Mapping[str, str] | None,
    with_groups: bool = False,
) -> BoundFormula:
    """Give each part its terms, and settle which names are columns. No row is read."""
    responses = [Expression.bind(factor, table, context) for factor in formula.responses]
    taken = [*columns_of(responses), *extras.columns]
    sides = _sides(model, formula, dispersion, tau, parts, table, taken)
    groups = [term for side in sides.values() for term in side.groups]
    if groups and not with_groups:
        raise InputError(
            f"Group terms such as (1 | {groups[0].name}) work in fit, fit_many, study and "
            "fit_bayes, and not in this call. Streams, shards and the classical algorithms do not "
            "take them."
        )
    factors = [factor for side in sides.values() for factor in side.factors]
    factors += [factor for group in groups for term in group.terms for factor in term]
    expressions = {factor: Expression.bind(factor, table, context) for factor in factors}
    for each in (each for each in expressions.values() if each.calls_smooth and not with_groups):
        raise InputError(
            f"Smooths such as {each.text} work in fit, fit_many, study and fit_bayes, and not in "
            "this call. Use an unpenalised spline here, such as cr(x, df=5)."
        )
    return BoundFormula(responses, sides, expressions)


def _sides(
    model: Distribution,
    formula: Formula,
    dispersion: str | None,
    tau: str | None,
    overrides: Mapping[str, str] | None,
    table: Table,
    taken: Iterable[str],
) -> dict[str, Side]:
    """Each part's terms. A `.` stands for the columns that are not `taken`."""
    zero = None if formula.zero == "1" and not with_role(model.parts, "zero") else formula.zero
    by_role = {
        "base": ("A formula", formula.base),
        "zero": (f"'| {zero}'", zero),
        "dispersion": ("dispersion=", dispersion),
        "tau": ("tau=", tau),
    }
    taken = set(taken)
    others = [name for name in table.names if name not in taken]
    return {
        part: CONSTANT if text is None else parse_side(one_sided(text, part), others)
        for part, text in assign(model, by_role, overrides).items()
    }


def doubt_subtractions(sides: Mapping[str, Side], table: Table) -> list[str]:
    """A note for each `. - misspelt`, which leaves the column that was meant in the model."""
    names = dict.fromkeys(name for side in sides.values() for name in side.subtracted)
    return [
        f"The formula subtracts {name!r}, which is not a column, so nothing was removed. "
        + suggest(name, table.names)
        for name in names
        if table.find(name) is None
    ]


def open_rows(
    model: Distribution,
    table: Table,
    responses: Sequence[Expression],
    covariates: Sequence[str],
    extras: Extras,
    missing: str,
    *,
    many: bool = False,
) -> OpenRows:
    """Choose the rows to fit, given the columns that must have no gap, and check the response.

    With `many`, each response belongs to a fit of its own, and is left unchecked.
    """
    given, names = extras.read(table.frame.index, table), tuple(each.text for each in responses)
    gaps = table.gaps(covariates if many else (*columns_of(responses), *covariates)) | given.gaps()
    rows = set_aside_unexposed(choose_rows(table.frame.index, gaps, given.weights, missing), given)
    y = unexposed_y = None
    if responses and (unexposed := unexposed_rows(rows)):
        unexposed_y = _read_responses(responses, table, unexposed, lenient=many)
        if not many:
            require_zeros(unexposed_y, names, unexposed, given)
    require_exposed(rows)
    checked = given.check(rows, copy=True)
    check_limits(model, checked.limits, rows)
    if responses:
        y = _read_responses(responses, table, rows, lenient=many)
    if y is not None and not many:
        y = y.reshape(rows.count, *model.event_shape)
        y = checked_responses(model, y, checked.trials, checked.limits, names, rows)
    elif y is not None:
        y = as_recorded(y.T, checked.limits).T
    return OpenRows(table, rows, checked, names, y, unexposed_y)


def _read_responses(
    responses: Sequence[Expression], table: Table, rows: Selection, *, lenient: bool
) -> np.ndarray:
    """A column for each response. If `lenient`, a value that is not a number becomes NaN."""
    y = np.empty((rows.count, len(responses)), order="F")
    for column, response in zip(y.T, responses, strict=True):
        inputs = {name: rows.select(table[name]) for name in response.columns.values()}
        if response.factor.is_code:
            inputs = {name: standardise(values) for name, values in inputs.items()}
        subject = f"the response {response.text!r}"
        with table.naming_stray_text(inputs, rows):
            value = single_column(response.evaluate(inputs, {}, None), response, rows)
            column[:] = numbers_or_nan(value) if lenient else as_numbers(value, subject, rows)
        # An expression such as `y > 0` would hide a missing value.
        for values in inputs.values() if lenient and response.factor.is_code else ():
            column[values.isna().to_numpy()] = np.nan
    return y


def doubt_text_responses(responses: list[Expression], table: Table) -> list[str]:
    """For a batch, a note on the first response whose numbers a file reader has left as text."""
    for response in responses:
        if not response.factor.is_code and table[response.text].dtype.kind not in "biuf":
            values = table[response.text].dropna().astype(object)
            if is_text(values) and any(map(reads_as_number, values.unique())):
                try:
                    as_numbers(table[response.text], f"the response {response.text!r}")
                except RowError as error:
                    return [f"{error} A fit has no rows if all of its column is text."]
    return []
