"""Linear equations in the coefficients, read from text.

    equations := equation ("," equation)*
    equation  := sum ("=" sum)* | "(" sum ("=" sum)+ ")"
    sum       := product (("+" | "-") product)*
    product   := operand (("*" | "/") operand)*
    operand   := ("+" | "-")* (name | number | "(" sum ")")

A name may hold any character, so it is matched against the model's own names, and only where an
operand is due. An expression is held as rows of multipliers, with the constant last. It has
several rows if it names several coefficients, as a factor does.
"""

import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from zijax.errors import InputError, excerpt
from zijax.results.term_names import TermNames

FORMS = (
    'Write a term such as "base:x", an equation such as "base:a - base:b = 1", a list of those, '
    "or a pair (matrix, values)."
)

MAX_DEPTH = 50
"""Of nested brackets. Each level recurses."""

MAX_EQUATIONS = 10_000
"""Five times the limit on coefficients, beyond which equations can only repeat each other."""

_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_END_OF_OPERAND = re.compile(r"[\s=,+*/)<>!^-]|\Z")
_SPACE = re.compile(r"\s*")
_WORD = re.compile(r"(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)|: |[^\s=,+*/)-])+")
_NOT_LINEAR = "it is not linear in the coefficients"


def check_equation_count(count: int) -> None:
    """Refuse a hypothesis of too many rows."""
    if count > MAX_EQUATIONS:
        raise InputError(f"A hypothesis can have at most {MAX_EQUATIONS:,} equations.")


def _is_number(rows: np.ndarray) -> bool:
    return not rows[:, :-1].any()


class _Reader:
    def __init__(
        self, text: str, names: TermNames, rows_of: Callable[[list[int]], np.ndarray]
    ) -> None:
        self.text, self.names, self.rows_of, self.place = text, names, rows_of, 0

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"Cannot use the hypothesis {excerpt(self.text)}: {reason}. {FORMS}")

    def skip_space(self) -> None:
        self.place = _SPACE.match(self.text, self.place).end()  # pyright: ignore[reportOptionalMemberAccess]

    def take(self, *symbols: str) -> str | None:
        """Move past the next symbol, if it is one of these."""
        self.skip_space()
        for symbol in symbols:
            if self.text.startswith(symbol, self.place):
                self.place += len(symbol)
                return symbol
        return None

    def ends_operand(self, length: int) -> bool:
        return bool(_END_OF_OPERAND.match(self.text, self.place + length))

    def equations(self) -> np.ndarray:
        found, count = [], 0
        while not found or self.take(","):
            found.append(self.equation())
            check_equation_count(count := count + len(found[-1]))
        if self.take("<", ">", "!", "^"):
            self.refuse(f"{_NOT_LINEAR}, or is not an equality")
        if self.place < len(self.text):
            self.refuse(f"an operator is due before {excerpt(self.text[self.place :], 20)}")
        return np.concatenate(found)

    def equation(self) -> np.ndarray:
        # Only what follows its first sum shows whether a bracket holds a whole equation.
        start = self.place
        if self.name_length() == 0 and self.take("("):
            left = self.sum(1)
            if (rows := self.equalities(left)) is not left:
                self.close_bracket()
                return rows
        self.place = start
        return self.equalities(self.sum(0))

    def equalities(self, left: np.ndarray) -> np.ndarray:
        """The rows of `left = a = b`, or `left` itself if it stands alone."""
        found, count = [], 0
        while self.take("==", "="):
            right = self.sum(0)
            found.append(self.combine(left, "-", right))
            check_equation_count(count := count + len(found[-1]))
            left = right
        return np.concatenate(found) if found else left

    def close_bracket(self) -> None:
        if not self.take(")"):
            self.refuse("a bracket is not closed")

    def sum(self, depth: int) -> np.ndarray:
        rows = self.product(depth)
        while operator := self.take("+", "-"):
            rows = self.combine(rows, operator, self.product(depth))
        return rows

    def product(self, depth: int) -> np.ndarray:
        rows = self.operand(depth)
        while operator := self.take("**", "*", "/"):
            rows = self.combine(rows, operator, self.operand(depth))
        return rows

    def combine(self, left: np.ndarray, operator: str, right: np.ndarray) -> np.ndarray:
        sizes = sorted((len(left), len(right)))
        if sizes[1] > 1 and not any(len(k) == 1 and _is_number(k) for k in (left, right)):
            self.refuse("a name in a sum stands for several coefficients: give its part or level")
        if operator in ("+", "-"):
            return left + right if operator == "+" else left - right
        if operator == "*" and (_is_number(left) or _is_number(right)):
            return left[:, -1:] * right if _is_number(left) else left * right[:, -1:]
        if operator == "/" and _is_number(right):
            if not right[:, -1].all():
                self.refuse("it divides by zero")
            return left / right[:, -1:]
        self.refuse(_NOT_LINEAR)

    def operand(self, depth: int) -> np.ndarray:
        sign = 1
        while (rows := self.name_or_number()) is None and (symbol := self.take("+", "-")):
            sign = -sign if symbol == "-" else sign
        if rows is not None:
            return sign * rows
        if not self.take("("):
            self.refuse_operand()
        if depth == MAX_DEPTH:
            self.refuse(f"its brackets are over {MAX_DEPTH} deep")
        rows = self.sum(depth + 1)
        self.close_bracket()
        return sign * rows

    def name_length(self) -> int:
        """The length of the name that comes next, or 0."""
        # A name may itself start with a space.
        for _ in range(2):
            for name in self.names.starting_at(self.text, self.place):
                # Within an equation, a column called 2020 needs its part or backticks.
                is_symbol = _NUMBER.fullmatch(name.strip("+-( \t")) or not name.strip("+-( \t")
                if self.ends_operand(len(name)) and not is_symbol:
                    return len(name)
            self.skip_space()
        return 0

    def name_or_number(self) -> np.ndarray | None:
        if length := self.name_length():
            self.place += length
            return self.rows_of(self.names.positions(self.text[self.place - length : self.place]))
        number = _NUMBER.match(self.text, self.place)
        if number is None or not self.ends_operand(len(number[0])):
            return None
        self.place = number.end()
        return np.append(np.zeros(len(self.names.index)), float(number[0]))[None]

    def refuse_operand(self) -> NoReturn:
        if (word := _WORD.match(self.text, self.place, self.place + 200)) is None:
            self.refuse("it is not an equation")
        raise InputError(
            f"The fit has no term {word[0]!r}, in {excerpt(self.text)}. "
            f"{self.names.suggest(word[0])}"
        )


def read_equations(
    text: str, names: TermNames, rows_of: Callable[[list[int]], np.ndarray]
) -> np.ndarray:
    """The rows of some equations. `rows_of` gives those that set some coefficients to zero."""
    if text in names:
        return rows_of(names.positions(text))
    # An overflow leaves a row that is not finite, which the caller refuses.
    with np.errstate(all="ignore"):
        return _Reader(text, names, rows_of).equations()
