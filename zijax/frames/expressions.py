"""A factor of a formula, tied to a frame's columns and evaluated on them."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.columns import is_text, reads_as_number
from zijax.frames.compiling import ADDEND, CALL, COPY, FUNCTION, Value, compile_code
from zijax.frames.formulas import Factor
from zijax.frames.names import (
    Name,
    capture_function,
    capture_value,
    has_member,
    is_standard,
    own_copy,
)
from zijax.frames.peers import PEER_CONSTANTS
from zijax.frames.quoting import normalised
from zijax.frames.rows import Selection
from zijax.frames.smooths import SMOOTH_FUNCTIONS
from zijax.frames.tables import Table

State = dict[int, dict[str, Any]]
"""What each call such as `scale(x)` has learnt, by its place in the expression."""


@dataclass(frozen=True, eq=False)
class Expression:
    """A factor whose names are tied to columns and to the caller's objects."""

    factor: Factor
    columns: dict[str, str]
    """The frame's column for each name in the code."""
    captured: dict[str, Name]

    @classmethod
    def bind(cls, factor: Factor, table: Table, context: Mapping[str, Any]) -> "Expression":
        """Look each name up in the frame, then in the context, then among the standard ones."""
        if not factor.is_code:
            return cls(factor, {factor.text: table.require(factor.text)}, {})
        code, columns = compile_code(factor.source), {}
        captured = {FUNCTION + name: capture_function(name, context) for name in code.functions}
        for key, value in code.values.items():
            if outside := _outside_frame(value, table, context):
                captured[key] = outside
            else:
                columns[key] = table.require(value.name)
        return cls(factor, columns, captured)

    @property
    def text(self) -> str:
        return self.factor.text

    @property
    def subject(self) -> str:
        """How messages refer to it."""
        return f"{'the term' if self.factor.is_code else 'column'} {self.text!r}"

    @property
    def plain_column(self) -> str | None:
        """The column, if the factor is just its name or `C(name)`."""
        name = compile_code(self.factor.source).marked if self.factor.is_code else self.text
        return None if name is None else self.columns.get(name)

    @property
    def calls_smooth(self) -> bool:
        """Whether it calls `s` or `te`, and not a function of the user's by that name."""
        return any(type(self.captured.get(FUNCTION + name)) is Name for name in SMOOTH_FUNCTIONS)

    def evaluate(
        self, columns: Mapping[str, pd.Series], state: State, rows: Selection | None
    ) -> Any:
        """The value on some columns. Transforms learn into `state` unless it is already filled."""
        if not self.factor.is_code:
            return columns[self.columns[self.text]]

        def call(place: int, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                keywords["_state"] = state.setdefault(place, {})
                # One bad value would spread to every row, and hide where it came from.
                data = np.asarray(arguments[0]) if arguments else np.empty(0)
                if rows is not None and data.dtype.kind == "f" and data.shape[:1] == (rows.count,):
                    rows.require_finite(data, f"the input of {self.subject}")
            return function(*arguments, **keywords)

        # A function may work in place, and NumPy's can write through a shallow copy.
        names = {name: columns[column].copy() for name, column in self.columns.items()}
        names |= {name: own_copy(value.resolve()) for name, value in self.captured.items()}
        names |= {CALL: call, ADDEND: _addend, COPY: own_copy}
        try:
            with np.errstate(all="ignore"):
                return eval(compile_code(self.factor.source).compiled, names)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"Cannot evaluate {self.subject}: {type(error).__name__}: {error}"
                + self._advice(columns)
            ) from error

    @contextlib.contextmanager
    def reading_value(self) -> Iterator[None]:
        """Code can give any object, such as a ragged list, and each fails in its own way."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
            raise InputError(f"Cannot read {self.subject} as numbers or levels: {error}") from error

    def _advice(self, columns: Mapping[str, pd.Series]) -> str:
        for name in SMOOTH_FUNCTIONS:
            if type(self.captured.get(FUNCTION + name, Name(name))) is not Name:
                return f" (Here {name}() is your own function of that name, and not a smooth.)"
        for name in self.columns.values():
            if is_text(columns[name]):
                words = (each for each in columns[name] if not reads_as_number(each))
                example = next(words, columns[name].iloc[0])
                return f" (Column {name!r} holds text, such as {example!r}.)"
        return " (A power is written **, not ^.)" if "^" in self.text else ""


def _outside_frame(value: Value, table: Table, context: Mapping[str, Any]) -> Name | None:
    """What a name stands for, unless that is a column."""
    if value.quoted:
        return None
    name, is_column = normalised(value.name), table.find(value.name) is not None
    if is_column and not (
        (value.is_option and is_standard(name))
        or (value.member and has_member(name, value.member, context))
    ):
        return None
    found = capture_value(name, context, len(table.frame))
    if found is None and name in PEER_CONSTANTS:
        raise InputError(f"The data have no column {name!r}. R's {name} is {PEER_CONSTANTS[name]}.")
    return found


def columns_of(expressions: Iterable[Expression]) -> tuple[str, ...]:
    """The frame's columns that some expressions read, each once."""
    return tuple(dict.fromkeys(name for each in expressions for name in each.columns.values()))


def _addend(value: Any) -> Any:
    """Booleans as numbers, since NumPy makes the sum of two of them a logical or."""
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.dtype(bool) else value
