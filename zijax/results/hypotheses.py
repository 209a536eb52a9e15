"""Linear hypotheses about the coefficients, from names, equations or matrices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.limits import MAX_COEFFICIENTS
from zijax.results.equations import FORMS, check_equation_count, read_equations
from zijax.results.fitted import Fitted
from zijax.results.term_names import TermNames

_MOST_CELLS = 10_000_000  # In a wide fit's hypothesis, which is dense and is factored.


class LinearHypothesis(NamedTuple):
    """matrix · β = values, for the user's coefficients."""

    matrix: np.ndarray
    values: np.ndarray
    sides: list[str]
    """Each row of the matrix, written out."""

    @property
    def label(self) -> str:
        return ", ".join(f"{a} = {b + 0.0:g}" for a, b in zip(self.sides, self.values, strict=True))


def _in_order(matrix: Any, index: pd.MultiIndex) -> Any:
    """A matrix or a row whose columns are labelled (part, term), in the order of the fit's."""
    table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not (isinstance(table, pd.DataFrame) and table.columns.nlevels == 2):
        return matrix
    return table[index] if table.columns.is_unique and set(table.columns) == set(index) else matrix


def _from_numbers(given: Any, index: pd.MultiIndex) -> np.ndarray:
    pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
    try:
        matrix = np.array(_in_order(given[0] if pair else given, index), float, ndmin=2)
        values = np.broadcast_to(np.asarray(given[1] if pair else 0, float), len(matrix))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"Cannot use the hypothesis {given!r}. {FORMS}") from None
    if matrix.shape[1:] != (len(index),):
        raise InputError(
            f"The hypothesis has shape {matrix.shape}, for {len(index)} coefficients. {FORMS}"
        )
    return np.column_stack([matrix, -values])


def _check_room(equations: int, width: int) -> None:
    check_equation_count(equations)
    if width > MAX_COEFFICIENTS and equations > (most := _MOST_CELLS // width):
        raise InputError(
            f"With {width:,} coefficients a hypothesis can have at most {most:,} equations, and "
            f"this has {equations:,}. To judge a whole wide factor, compare fits with and without."
        )


def _rows(given: Any, names: TermNames, aliased: np.ndarray) -> np.ndarray:
    """Rows of multipliers, with the constant last."""

    def rows_of(positions: list[int]) -> np.ndarray:
        # A factor with an empty level is tested through the others.
        positions = [k for k in positions if not aliased[k]] or positions
        _check_room(len(positions), len(aliased))
        rows = np.zeros((len(positions), len(aliased) + 1))
        rows[np.arange(len(positions)), positions] = 1
        return rows

    if isinstance(given, str):
        return read_equations(given, names, rows_of)
    if names.is_pair(given):
        part, name = given[0], str(given[1])
        if positions := names.in_part(part, name):
            return rows_of(positions)
        return read_equations(f"{part}: {name}", names, rows_of)
    if isinstance(given, Mapping):
        raise InputError(f"A hypothesis cannot be a dict. {FORMS}")
    items = list(given) if np.iterable(given) and not hasattr(given, "columns") else []
    if items and all(isinstance(k[0] if isinstance(k, tuple) and k else k, str) for k in items):
        found, count = [], 0
        for item in items:
            found.append(_rows(item, names, aliased))
            _check_room(count := count + len(found[-1]), len(aliased))
        return np.concatenate(found)
    return _from_numbers(given, names.index)


def _written_out(index: pd.MultiIndex, row: np.ndarray) -> str:
    used = np.flatnonzero(row)
    pieces = [
        f"{'-' if k < 0 else '+'} {'' if abs(k) == 1 else f'{abs(k):g}*'}{part}:{term}"
        for k, (part, term) in zip(row[used], index[used], strict=True)
    ]
    return " ".join(pieces).removeprefix("+ ")


def read_linear(given: Any, names: TermNames, aliased: np.ndarray) -> LinearHypothesis:
    """The rows of a hypothesis. A name or an expression that stands alone is set to zero."""
    rows = _rows(given, names, aliased)
    check_equation_count(len(rows))
    matrix = rows[:, :-1]
    if not (len(rows) and np.isfinite(rows).all() and matrix.any(axis=1).all()):
        raise InputError(f"Each row of a hypothesis must be finite and hold a coefficient. {FORMS}")
    for part, term in names.index[aliased & matrix.any(axis=0)]:
        raise InputError(f"The term {part}:{term} is aliased, and so has no estimate.")
    return LinearHypothesis(
        matrix, -rows[:, -1], [_written_out(names.index, row) for row in matrix]
    )


def read_hypothesis(fitted: Fitted, given: Any) -> LinearHypothesis:
    """A hypothesis about a fit's coefficients."""
    index, width = fitted.index, fitted.dataset.width
    linear = read_linear(given, TermNames.of(index, fitted.dataset), fitted.scaling.aliased)
    for place in np.flatnonzero(linear.matrix[:, width:].any(axis=0)):
        part, term = index.tolist()[width + place]
        raise InputError(
            f"{part}:{term} describes the spread of group effects, and this takes only "
            "coefficients. To test it, give lr_test a fit without it. conf_int() has its interval."
        )
    return linear
