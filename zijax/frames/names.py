"""The names in a formula that are not columns, kept in a form that pickles."""

import builtins
import importlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import DataWarning, InputError, suggest, warn
from zijax.frames.bases import basis_functions
from zijax.frames.categories import mark_categorical
from zijax.frames.peers import PEER_FUNCTIONS, unknown_function
from zijax.frames.smooths import SMOOTH_FUNCTIONS

_FROM_NUMPY = "abs cos exp exp2 expm1 log log10 log1p log2 pi sin sqrt tan tanh"
_FROM_FORMULAIC = "center contr scale standardize Diff Helmert Poly Sum Treatment"
# A missing column named `id` or `type` must not turn into Python's function.
_BUILTIN_VALUES = ("bool", "float", "int", "str")
# Short names are all near each other, so the nearest is another function and not the one meant.
_LONGEST_ABBREVIATION = 3


@cache
def _standard_names() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {
        **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
        **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
        **basis_functions(),
        **dict.fromkeys(("C", "factor"), mark_categorical),
        **dict.fromkeys(("I", "offset"), lambda values: values),
        "np": np,
        "pd": pd,
    }


@dataclass(frozen=True)
class Name:
    """A name that every formula has."""

    name: str

    def resolve(self) -> Any:
        """The object that it stands for."""
        own = _standard_names().get(self.name) or SMOOTH_FUNCTIONS.get(self.name)
        return own or getattr(builtins, self.name)


class _Module(Name):
    def resolve(self) -> Any:
        return importlib.import_module(self.name)


class _Lost(Name):
    def resolve(self) -> Any:
        raise InputError(
            f"The formula uses {self.name!r}, which could not be pickled with the fit, so new rows "
            "cannot be built. Define it with def at the top level of a module, and fit again."
        )


@dataclass(frozen=True, eq=False)
class _CallersObject(Name):
    value: Any

    def resolve(self) -> Any:
        return self.value

    def __deepcopy__(self, memo: Any) -> "_CallersObject":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.value)
        except (pickle.PicklingError, AttributeError, TypeError):
            warn(
                f"The formula uses {self.name!r}, which cannot be pickled. The copy keeps its "
                "estimates but cannot predict on new rows. Define it with def at the top level of "
                "a module.",
                DataWarning,
            )
            return _Lost, (self.name,)
        return _CallersObject, (self.name, self.value)


def capture_function(name: str, context: Mapping[str, Any]) -> Name:
    """What a name that is called stands for: the caller's function, or else a standard one."""
    if callable(context.get(name)):
        return _CallersObject(name, context[name])
    if name in _standard_names() or name in SMOOTH_FUNCTIONS or hasattr(builtins, name):
        return Name(name)
    if name in PEER_FUNCTIONS:
        advice = PEER_FUNCTIONS[name]
    elif isinstance(vars(np).get(name), np.ufunc):
        advice = f"Write np.{name}(...)."
    elif len(name) <= _LONGEST_ABBREVIATION:
        advice = "Define or import it, or make the term a column of the frame."
    else:
        known = {**_standard_names(), **context}
        advice = suggest(name, [key for key, value in known.items() if callable(value)])
    raise InputError(unknown_function(name, advice))


def has_member(name: str, member: str, context: Mapping[str, Any]) -> bool:
    """Whether `name.member` can be found in a module, or among the contrasts."""
    owner = context.get(name, _standard_names().get(name))
    return isinstance(owner, ModuleType | type) and member in dir(owner)


def is_standard(name: str) -> bool:
    """Whether every formula can read this name."""
    return name in _standard_names() or name in _BUILTIN_VALUES


def own_copy(value: Any) -> Any:
    """A value that a function can change in place, and harm nothing."""
    mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
    return value.copy() if mutable else value


def capture_value(name: str, context: Mapping[str, Any], rows: int) -> Name | None:
    """What a name that is not a column stands for, if anything."""
    if name not in context:
        return Name(name) if is_standard(name) else None
    value = context[name]
    if isinstance(value, ModuleType):
        return _Module(value.__name__)
    if isinstance(value, pd.Series | pd.DataFrame) and len(value) == rows:
        raise InputError(
            f"The formula takes {name!r} from outside the data, so its rows may not match. "
            "Use a column of the frame."
        )
    return _CallersObject(name, own_copy(value))
