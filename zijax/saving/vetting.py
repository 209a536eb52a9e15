"""The code that a formula in a file may hold, judged by its syntax tree before it is compiled."""

import ast
import builtins
import math
import numbers
import operator
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from zijax.errors import InputError, excerpt
from zijax.frames.compiling import parse_code
from zijax.frames.names import Name, has_member, is_standard
from zijax.frames.quoting import normalised
from zijax.frames.smooths import SMOOTH_FUNCTIONS
from zijax.frames.tables import Table

MAX_ITEMS = 2_000
"""In a constant or a range: as many as a model has coefficients. More would be data."""

_NUMPY = """
    all any arange around array asarray average clip column_stack digitize e float32 float64 inf
    int32 int64 interp isclose isin linspace max mean median min nan nan_to_num percentile pi
    quantile round select sinc std sum timedelta64 var where
"""
_PANDAS = "Categorical Timedelta Timestamp cut isna notna qcut to_datetime to_numeric to_timedelta"
_CONTRASTS = "SAS custom diff helmert poly sum treatment"
_BUILTINS = "abs bool float int len max min range round str"
# None takes the name of a method, a path or a format. `apply` would, and has a rule of its own.
_METHODS = """
    abs astype between clip contains day_name div endswith eq fillna ge gt isin isna le len lower lt
    map mask max mean median min month_name ne notna pow quantile rank replace round slice
    startswith std strip sum to_numpy total_seconds upper var where
"""
_PROPERTIES = """
    cat codes date day day_of_week day_of_year dayofweek dayofyear days dt hour minute month
    quarter str values weekday year
"""

LIBRARY = {
    "numpy": np,
    "pandas": pd,
    **{f"numpy.{k}": v for k, v in vars(np).items() if isinstance(v, np.ufunc) and k[0] != "_"},
    **{f"numpy.{name}": getattr(np, name) for name in _NUMPY.split()},
    **{f"pandas.{name}": getattr(pd, name) for name in _PANDAS.split()},
}
"""All that a file can name without the user's passing it in."""

_LIBRARY_PACKAGES = {"numpy", "pandas", "formulaic", "zijax", "builtins"}
_VALUE_PACKAGES = {"numpy", "pandas", "builtins", "collections", "datetime", "decimal", "uuid"}
_ARITHMETIC = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    ast.Pow: math.pow,
}
_PLAIN_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice),
    *(ast.UnaryOp, ast.BinOp, ast.Compare, ast.unaryop, ast.cmpop, ast.Load),
    *(*_ARITHMETIC, ast.BitAnd, ast.BitOr, ast.BitXor),
)
_DATA = object()
"""A column, or anything that is computed."""


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return (name or type(thing).__module__).partition(".")[0]


def is_data(thing: Any) -> bool:
    """Whether something is a value, and not a function, a module or an object of the user's."""
    plain = not (callable(thing) or isinstance(thing, ModuleType))
    return plain and _package(type(thing)) in _VALUE_PACKAGES


def library_name(thing: Any) -> str | None:
    """The name of a module or function in `LIBRARY`."""
    return next((name for name, each in LIBRARY.items() if each is thing), None)


def vet_code(code: str, table: Table, context: Mapping[str, Any], advice: str) -> list[str]:
    """Refuse code that is not on the allow-list. Gives its pieces that use the user's objects.

    Names are looked up as `Expression.bind` does. `advice` ends the error.
    """
    try:
        tree = parse_code(code)[0]
    except SyntaxError as error:
        raise InputError(f"Cannot read {excerpt(code)} in the formula. {advice}") from error
    vetter = _Vetter(code, table, context, advice)
    vetter.value(tree.body)
    return vetter.own_pieces


class _Vetter:
    def __init__(self, code: str, table: Table, context: Mapping[str, Any], advice: str) -> None:
        self.code, self.table, self.context, self.advice = code, table, context, advice
        self.own_pieces: list[str] = []
        self._own = [each for each in context.values() if not (is_data(each) or library_name(each))]

    def _refuse(self, node: ast.AST, problem: str = "is not allowed") -> NoReturn:
        raise InputError(
            f"In {excerpt(self.code)}, {excerpt(ast.unparse(node))} {problem} in the formula of a "
            f"saved model. {self.advice}"
        )

    def value(self, node: ast.AST) -> Any:
        """What an operand or argument stands for. A module cannot be passed around."""
        found = self._visit(node)
        if isinstance(found, ModuleType):
            self._refuse(node)
        return found

    def _visit(self, node: ast.AST) -> Any:
        """The object that a node stands for, where that is known without running anything."""
        match node:
            case ast.Name():
                return self._name(node)
            case ast.Attribute():
                return self._attribute(node, _PROPERTIES)
            case ast.Call():
                return self._call(node)
            case ast.Constant():
                return node.value
        if not isinstance(node, _PLAIN_SYNTAX):
            self._refuse(node)
        if isinstance(node, ast.BinOp):
            return self._arithmetic(node)
        found = [self.value(child) for child in ast.iter_child_nodes(node)]
        if isinstance(node, ast.UnaryOp) and isinstance(found[1], numbers.Real):
            return -float(found[1]) if isinstance(node.op, ast.USub) else found[1]
        return [] if isinstance(node, ast.List | ast.Tuple) else _DATA

    def _name(self, node: ast.Name, member: str | None = None) -> Any:
        name = normalised(node.id)
        if name.startswith(("__", "_zijax")):
            self._refuse(node)
        if name.startswith("`"):
            return _DATA
        if self.table.find(node.id) is not None:
            if not (member and has_member(name, member, self.context)):
                return _DATA
            # It may yet mean the column, as in `np.abs()`.
            if hasattr(pd.Series, member) and member not in _METHODS.split():
                self._refuse(node)
        if name in self.context:
            return self.context[name]
        return Name(name).resolve() if is_standard(name) else _DATA

    def _attribute(self, node: ast.Attribute, allowed: str) -> Any:
        inner, name = node.value, node.attr
        owner = self._name(inner, name) if isinstance(inner, ast.Name) else self._visit(inner)
        if owner is np or owner is pd:
            found = LIBRARY.get(f"{owner.__name__}.{name}")
        elif owner is Name("contr").resolve():
            found = getattr(owner, name) if name in _CONTRASTS.split() else None
        elif owner is _DATA or is_data(owner):
            found = _DATA if name in allowed.split() else None
        else:
            found = self._own_member(node, owner)
        return self._refuse(node) if found is None else found

    def _own_member(self, node: ast.Attribute, owner: Any) -> Any:
        """A member of the user's module or object, but nothing that it has imported."""
        if node.attr.startswith("_") or _package(owner) in _LIBRARY_PACKAGES:
            return None
        found = getattr(owner, node.attr, None)
        if is_data(found):
            self.own_pieces.append(ast.unparse(node))
            return found
        self._own.append(found)
        return found if isinstance(found, np.ufunc) or _package(found) == _package(owner) else None

    def _function(self, node: ast.expr) -> Any:
        match node:
            case ast.Attribute():
                return self._attribute(node, f"{_METHODS} apply")
            case ast.Name(id=name) if callable(self.context.get(name)):
                return self.context[name]
            case ast.Name(id=name) if is_standard(name) or name in ("Q", *SMOOTH_FUNCTIONS):
                return _DATA
            case ast.Name(id=name) if name in _BUILTINS.split():
                return getattr(builtins, name)
        self._refuse(node, "is not a known function, nor one in objects=, so is not allowed")

    def _call(self, node: ast.Call) -> Any:
        function, arguments = self._function(node.func), [*map(self.value, node.args)]
        keywords = {each.arg: self.value(each.value) for each in node.keywords}
        applies = function is _DATA and getattr(node.func, "attr", "") == "apply"
        if applies and not (arguments and callable(arguments[0])):
            self._refuse(node)
        if any(name is None or name.startswith("_") for name in keywords):
            self._refuse(node)
        if _length(function, arguments, keywords) > MAX_ITEMS:
            self._refuse(node, f"must plainly have at most {MAX_ITEMS:,} items")
        if any(
            each is own for each in (function, *arguments, *keywords.values()) for own in self._own
        ):
            self.own_pieces.append(ast.unparse(node))
        return _DATA

    def _arithmetic(self, node: ast.BinOp) -> Any:
        """Constants are worked out in floats, which overflow where Python's integers would grow."""
        left, right, kind = self.value(node.left), self.value(node.right), type(node.op)
        if not isinstance(node.op, _PLAIN_SYNTAX):
            self._refuse(node)
        if any(isinstance(each, list | tuple | str | bytes) for each in (left, right)):
            return [] if kind is ast.Add else self._refuse(node)
        if kind in _ARITHMETIC and all(isinstance(each, numbers.Real) for each in (left, right)):
            try:
                return _ARITHMETIC[kind](float(left), float(right))
            except (ArithmeticError, ValueError):
                self._refuse(node, "is not a finite number, so is not allowed")
        return _DATA


def _length(function: Any, arguments: list[Any], keywords: Mapping[Any, Any]) -> float:
    """The number of items that a call makes from nothing. It is infinite if that is not plain."""
    if function is np.linspace:
        count = keywords.get("num", arguments[2] if arguments[2:] else 0)
        return float(count) if isinstance(count, numbers.Real) else math.inf
    if function is not range and function is not np.arange:
        return 0
    if keywords or not arguments or not all(isinstance(each, numbers.Real) for each in arguments):
        return math.inf
    start, stop, step = (0, *arguments, 1) if len(arguments) == 1 else (*arguments, 1)[:3]
    return (stop - start) / step if step else math.inf
