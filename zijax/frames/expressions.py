"""The Python code in a formula: the names that it uses, and its value."""

import ast
import builtins
import copy
import importlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError, suggest
from zijax.frames.categories import mark_categorical
from zijax.frames.columns import is_text
from zijax.frames.formulas import QUOTED, Factor
from zijax.frames.rows import Rows
from zijax.frames.tables import Table

_CALL, _FUNCTION, _COLUMN = "_zijax_call", "_zijax_function_", "_zijax_column_"
_FROM_NUMPY = "abs cos exp exp2 expm1 log log10 log1p log2 pi sin sqrt tan tanh"
_FROM_FORMULAIC = "bs cc center contr cr cs poly scale standardize Diff Helmert Poly Sum Treatment"

State = dict[int, dict[str, Any]]
"""What each call such as `scale(x)` has learnt, by its place in the expression."""


@cache
def _standard_names() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {
        **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
        **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
        **dict.fromkeys(("C", "factor"), mark_categorical),
        **dict.fromkeys(("I", "offset"), lambda values: values),
        "np": np,
        "pd": pd,
    }


class _Code(NamedTuple):
    compiled: CodeType
    functions: tuple[str, ...]
    values: tuple[str, ...]
    quoted: dict[str, str]
    marked: str | None
    """The name `x`, if the code is `C(x, ...)`."""


class _Rewriter(ast.NodeTransformer):
    """Routes calls through one hook, and keeps functions' names apart from columns'."""

    def __init__(self) -> None:
        self.functions: list[str] = []
        self.values: list[str] = []
        self.local: set[str] = set()
        self.quoted: dict[str, str] = {}
        self.calls = 0

    def alias(self, column: str) -> str:
        name = f"{_COLUMN}{len(self.quoted)}"
        self.quoted[name] = column
        return name

    def unquote(self, quoted: re.Match[str]) -> str:
        return f" {self.alias(quoted[0][1:-1])} " if quoted[0][0] == "`" else quoted[0]

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if isinstance(node.ctx, ast.Load):
            self.values.append(node.id)
        else:
            self.local.add(node.id)
        return node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        self.local.add(node.arg)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(column))]):
                return self.visit(ast.Name(self.alias(column), ast.Load()))
            case ast.Call(func=ast.Name(id=name)):
                self.functions.append(name)
                function = ast.Name(_FUNCTION + name, ast.Load())
            case _:
                function = self.visit(node.func)
        self.calls += 1
        arguments = [ast.Constant(self.calls), function, *map(self.visit, node.args)]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(ast.Name(_CALL, ast.Load()), arguments, keywords)


@lru_cache(maxsize=1024)
def _compile(text: str) -> _Code:
    rewriter = _Rewriter()
    try:
        tree = rewriter.visit(ast.parse(QUOTED.sub(rewriter.unquote, text).strip(), mode="eval"))
        compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except SyntaxError as error:
        raise InputError(
            f"Cannot read {text!r} in the formula: {error.msg}. "
            "(A name with spaces or symbols goes in backticks, as in `my column`.)"
        ) from error
    values = dict.fromkeys(name for name in rewriter.values if name not in rewriter.local)
    marked = None
    match tree.body:
        case ast.Call(args=[_, ast.Name(id=function), ast.Name(id=name), *_]):
            marked = name if function.removeprefix(_FUNCTION) in ("C", "factor") else None
    return _Code(compiled, tuple(rewriter.functions), tuple(values), rewriter.quoted, marked)


class _Module(NamedTuple):
    """A module by its name, since a module does not pickle."""

    name: str


class _Standard(NamedTuple):
    """A name that every formula has."""

    name: str


def _capture(name: str, context: Mapping[str, Any], *, called: bool) -> Any:
    """What a name outside the frame stands for, in a form that pickles. Raises KeyError."""
    if name in context and (callable(context[name]) or not called):
        value = context[name]
        if isinstance(value, ModuleType):
            return _Module(value.__name__)
        return copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value
    if name in _standard_names():
        return _Standard(name)
    # A missing column named `id` or `type` must not turn into Python's function.
    if called or name in ("bool", "float", "int", "str"):
        return vars(builtins)[name]
    raise KeyError(name)


def _restore(value: Any) -> Any:
    if isinstance(value, _Module):
        return importlib.import_module(value.name)
    return _standard_names()[value.name] if isinstance(value, _Standard) else value


@dataclass(frozen=True, eq=False)
class Expression:
    """A factor whose names are tied to columns and to the caller's objects."""

    factor: Factor
    columns: dict[str, str]
    """The frame's column for each name in the code."""
    captured: dict[str, Any]

    @classmethod
    def bind(cls, factor: Factor, table: Table, context: Mapping[str, Any]) -> "Expression":
        """Look each name up in the frame, then in the context, then among the standard ones."""
        if not factor.is_code:
            return cls(factor, {factor.text: table.require(factor.text)}, {})
        code, columns, captured = _compile(factor.text), {}, {}
        for name in code.functions:
            try:
                captured[_FUNCTION + name] = _capture(name, context, called=True)
            except KeyError:
                known = [*_standard_names(), *(key for key in context if callable(context[key]))]
                raise InputError(
                    f"The formula calls {name!r}, which is not a known function. "
                    + suggest(name, known)
                ) from None
        for name in code.values:
            outside = name in context or name in _standard_names() or hasattr(builtins, name)
            if outside and table.find(name) is None:
                try:
                    captured[name] = _capture(name, context, called=False)
                    continue
                except KeyError:
                    pass
            columns[name] = table.require(code.quoted.get(name, name))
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
        name = _compile(self.text).marked if self.factor.is_code else self.text
        return None if name is None else self.columns.get(name)

    def evaluate(self, columns: Mapping[str, pd.Series], state: State, rows: Rows | None) -> Any:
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

        # Shallow copies keep a function that works in place from changing other terms.
        names = {name: columns[column].copy(deep=False) for name, column in self.columns.items()}
        names |= {name: _restore(value) for name, value in self.captured.items()}
        try:
            with np.errstate(all="ignore"):
                return eval(_compile(self.text).compiled, {**names, _CALL: call})
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"Cannot evaluate {self.subject}: {type(error).__name__}: {error}"
                + self._advice(columns)
            ) from error

    def _advice(self, columns: Mapping[str, pd.Series]) -> str:
        for name in self.columns.values():
            if is_text(columns[name]):
                return f" (Column {name!r} holds text, such as {columns[name].iloc[0]!r}.)"
        return " (A power is written **, not ^.)" if "^" in self.text else ""
