"""The responses of new rows, which their log-likelihood needs."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.array_data import Input, read_matrix
from zijax.frames.censoring import check_limits
from zijax.frames.columns import as_numbers
from zijax.frames.compiling import parse_code
from zijax.frames.dataset import Dataset, Recipe
from zijax.frames.expressions import Expression
from zijax.frames.formulas import Factor
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.responses import check_response_count, checked_responses
from zijax.frames.rows import Selection, check_length, shared_index
from zijax.frames.tables import Table
from zijax.frames.variables import single_column
from zijax.models.base import Model
from zijax.models.limited import limits_in

_ELEMENTWISE = "I abs ceil clip exp floor log log10 log1p log2 maximum minimum round sqrt where"
_ADVICE = "Pass the responses of the new rows as y=."


def _is_elementwise(node: ast.AST) -> bool:
    """Whether code is arithmetic on each row's own columns.

    A fit keeps only the text of its response. Other code could depend on the other rows or on the
    caller's objects, and that of a loaded fit has not been vetted.
    """
    match node:
        case ast.Name() | ast.Constant(value=int() | float()):
            return True
        case ast.UnaryOp():
            return _is_elementwise(node.operand)
        case ast.Compare():
            return all(map(_is_elementwise, (node.left, *node.comparators)))
        case ast.BinOp(op=ast.MatMult()):
            return False
        case ast.BinOp():
            # Python's own integers have no limit, as in 9**9**9.
            has_column = any(isinstance(each, ast.Name) for each in ast.walk(node))
            is_bounded = has_column or isinstance(node.op, ast.Add | ast.Sub | ast.Div)
            return is_bounded and _is_elementwise(node.left) and _is_elementwise(node.right)
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(ast.Name(id="np"), name), keywords=[]):
            return name in _ELEMENTWISE.split() and all(map(_is_elementwise, node.args))
    return False


def _read_factor(factor: Factor, table: Table) -> np.ndarray:
    try:
        if factor.is_code and not _is_elementwise(parse_code(factor.source)[0].body):
            raise InputError("It is not plain arithmetic on each row's own columns.")
        response = Expression.bind(factor, table, {})
    except (InputError, SyntaxError) as error:
        raise InputError(f"Cannot read the response {factor.text!r}. {error} {_ADVICE}") from error
    rows, subject = Selection(table.frame.index), f"the response {factor.text!r}"
    numbers = {name: as_numbers(table[name], subject) for name in response.columns.values()}
    columns = {name: pd.Series(each, table.frame.index) for name, each in numbers.items()}
    values = as_numbers(
        single_column(response.evaluate(columns, {}, None), response, rows), subject
    )
    # An expression such as `y > 0` would hide a missing value.
    return np.where(np.isnan(list(numbers.values())).any(axis=0), np.nan, values)


def read_responses(recipe: Recipe, data: Any, y: Any) -> np.ndarray:
    """(rows, responses), with NaN for a gap: `y`, or else the formula's left side in the data."""
    is_formula = isinstance(recipe, FormulaRecipe)
    if y is None:
        if not (isinstance(recipe, FormulaRecipe) and recipe.responses):
            raise InputError(f"The fit had its responses as an array. {_ADVICE}")
        table = Table(data)
        return np.column_stack([_read_factor(factor, table) for factor in recipe.responses])
    if is_formula and isinstance(y, str):
        return _read_factor(Factor(y, False), Table(data))[:, None]
    designs = data if isinstance(data, dict) else {"the data": data}
    shared_index({**designs, "y=": y})
    return read_matrix(Input("y", y, "y")).values


def with_responses(model: Model, rows: Dataset, y: np.ndarray, names: tuple[str, ...]) -> Dataset:
    """New rows with their checked responses. A row whose response is missing is no longer kept."""
    check_length(len(y), len(rows.kept), "y=", "the data")
    check_response_count(model, y.shape[1])
    labels, present = rows.source_index, np.asarray(~np.isnan(y).any(axis=1))
    kept, unexposed = rows.kept & present, rows.usable & ~rows.kept & present
    for name, own in zip(names, y[unexposed].T, strict=True):
        problem = "is impossible, since the exposure is 0 there"
        Selection(labels, unexposed).refuse(own != 0, own, f"the response {name!r}", problem)
    narrowed = rows if present[rows.kept].all() else rows.take(np.flatnonzero(present[rows.kept]))
    own = y[kept].reshape(narrowed.size, *model.event_shape)
    if len(own):
        limits, selection = limits_in(narrowed.offsets), Selection(labels, kept)
        check_limits(model, limits, selection)
        own = checked_responses(model, own, narrowed.trials, limits, names, selection)
    aside = unexposed if unexposed.any() else None
    return replace(
        narrowed, y=own, responses=names, source_index=labels, kept=kept, unexposed=aside
    )
