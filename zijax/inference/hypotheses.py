"""Linear hypotheses about the coefficients, from names, equations or matrices."""

import ast
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import InputError, suggest
from zijax.fitting.fitted import Fitted, without_levels

_SLOT = "_slot"
_FORMS = (
    'Write a term such as "base:x", an equation such as "base:a - base:b = 1", a list of those, '
    "or a pair (matrix, values)."
)


class Linear(NamedTuple):
    """matrix · β = values, for the user's coefficients."""

    matrix: np.ndarray
    values: np.ndarray
    sides: list[str]
    """Each row of the matrix, written out."""

    @property
    def label(self) -> str:
        return ", ".join(f"{a} = {b + 0.0:g}" for a, b in zip(self.sides, self.values, strict=True))


def _names(fitted: Fitted) -> dict[str, list[int]]:
    """The coefficients that each name stands for. A factor stands for all of its columns."""
    exact: dict[str, list[int]] = {}
    factors: dict[str, list[int]] = {}
    for position, (part, term) in enumerate(fitted.index):
        for prefix in (f"{part}:", f"{part}: ", ""):
            if prefix or not term.replace(".", "").isdigit():
                exact.setdefault(prefix + term, []).append(position)
                factors.setdefault(prefix + without_levels(term), []).append(position)
    names, aliased = factors | exact, fitted.scaling.aliased
    return {name: [k for k in each if not aliased[k]] or each for name, each in names.items()}


def _evaluate(node: ast.expr, slots: list[np.ndarray], size: int) -> np.ndarray:
    """Rows of multipliers for an expression, with the constant last."""

    def is_number(rows: np.ndarray) -> bool:
        return not rows[:, :-1].any()

    match node:
        case ast.Constant(value=int() | float() as number):
            return np.append(np.zeros(size), number)[None]
        case ast.Name(id=name):
            return slots[int(name.removeprefix(_SLOT))]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _evaluate(node.operand, slots, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=op):
            left, right = _evaluate(node.left, slots, size), _evaluate(node.right, slots, size)
            if max(len(left), len(right)) > 1 and not (is_number(left) or is_number(right)):
                raise ValueError(
                    "a name in a sum stands for several coefficients, so give its part"
                )
            if isinstance(op, ast.Add | ast.Sub):
                return left + right if isinstance(op, ast.Add) else left - right
            if isinstance(op, ast.Mult) and (is_number(left) or is_number(right)):
                return left[0, -1] * right if is_number(left) else left * right[0, -1]
            if isinstance(op, ast.Div) and is_number(right) and right[0, -1]:
                return left / right[0, -1]
    raise ValueError("it is not linear in the coefficients")


def _parse(fitted: Fitted, text: str) -> np.ndarray:
    names, size, slots = _names(fitted), len(fitted.index), []

    def to_slot(found: re.Match) -> str:
        slots.append(np.eye(size + 1)[names[found.group()]])
        return f"{_SLOT}{len(slots) - 1}"

    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    code = re.sub(rf"(?<![\w.:])(?:{longest_first})(?![\w.:\[(])", to_slot, text)
    if unknown := re.search(rf"(?<![\w.])(?!{_SLOT}\d)[^\W\d][^\s=,+*/-]*", code):
        name = re.sub(rf"{_SLOT}\d+", "…", unknown.group())
        choices = [f"{part}:{term}" for part, term in fitted.index]
        raise InputError(f"The fit has no term {name!r}, in {text!r}. {suggest(name, choices)}")
    rows = []
    try:
        for equation in code.split(","):
            sides = [f"({side})" for side in re.split("==?", equation)]
            for left, right in itertools.pairwise(sides if len(sides) > 1 else [*sides, "0"]):
                rows.append(
                    _evaluate(ast.parse(f"{left} - {right}", mode="eval").body, slots, size)
                )
    except (SyntaxError, ValueError) as error:
        reason = error if isinstance(error, ValueError) else "it is not an equation"
        raise InputError(f"Cannot use the hypothesis {text!r}: {reason}. {_FORMS}") from None
    return np.concatenate(rows)


def _from_numbers(given: Any, size: int) -> np.ndarray:
    pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
    try:
        matrix = np.array(given[0] if pair else given, float, ndmin=2)
        values = np.broadcast_to(np.asarray(given[1] if pair else 0, float), len(matrix))
    except (TypeError, ValueError):
        raise InputError(f"Cannot use the hypothesis {given!r}. {_FORMS}") from None
    if matrix.shape[1:] != (size,):
        raise InputError(
            f"The hypothesis has shape {matrix.shape}, for {size} coefficients. {_FORMS}"
        )
    return np.column_stack([matrix, -values])


def _rows(fitted: Fitted, given: Any) -> np.ndarray:
    if isinstance(given, str):
        return _parse(fitted, given)
    pair = isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str)
    if pair and given[0] in fitted.model.parts:
        return _parse(fitted, f"{given[0]}:{given[1]}")
    items = list(given) if np.iterable(given) and not hasattr(given, "columns") else []
    if items and all(isinstance(k[0] if isinstance(k, tuple) and k else k, str) for k in items):
        return np.concatenate([_rows(fitted, item) for item in items])
    return _from_numbers(given, len(fitted.index))


def _written_out(fitted: Fitted, row: np.ndarray) -> str:
    pieces = [
        f"{'-' if k < 0 else '+'} {'' if abs(k) == 1 else f'{abs(k):g}*'}{part}:{term}"
        for k, (part, term) in zip(row, fitted.index, strict=True)
        if k
    ]
    return " ".join(pieces).removeprefix("+ ")


def read_hypothesis(fitted: Fitted, given: Any) -> Linear:
    """The rows of a hypothesis. A name or an expression that stands alone is set to zero."""
    rows = _rows(fitted, given)
    matrix = rows[:, :-1]
    if not (len(rows) and np.isfinite(rows).all() and matrix.any(axis=1).all()):
        raise InputError(
            f"Each row of a hypothesis must be finite and hold a coefficient. {_FORMS}"
        )
    for part, term in fitted.index[fitted.scaling.aliased & matrix.any(axis=0)]:
        raise InputError(f"The term {part}:{term} is aliased, and so has no estimate.")
    return Linear(matrix, -rows[:, -1], [_written_out(fitted, row) for row in matrix])
