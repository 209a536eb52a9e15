"""Text that stands for a value in any process. What has no such text raises `NotDescribable`."""

import abc
import dataclasses
import enum
import functools
import hashlib
import sys
from collections.abc import Callable, Iterable
from types import FunctionType, ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

_LITERALS = {type(None), type(...), bool, int, float, complex, str, bytes, range}
_CONTAINERS = {tuple, list, dict, set, frozenset}

# Code from anywhere else is the user's, and no version number says when it has changed.
_LIBRARIES = {
    *("equinox", "formulaic", "jax", "jaxlib", "jaxtyping", "narwhals", "numpy", "numpyro"),
    *("optax", "pandas", "scipy", "threadpoolctl", "tqdm", "typing_extensions", "zijax"),
    *sys.stdlib_module_names - {"unittest"},
}

# These run only on the host, and the last two hold the cache's own state.
_NOT_TRACED = ("zijax.frames", "zijax.running.cache", "zijax.running.programs")

# The functions that densities are made of. A version number does not show a patch of one.
_ARITHMETIC = ("jax.lax", "jax.numpy", "jax.random", "math", "numpy")

# The type of a compiled function belongs to the tool that built it, and not to its library.
_BINDERS = ("_cython", "nanobind", "pybind11")

# Where decorators keep the function that they were given.
_INNER = (
    "__wrapped__",
    "__func__",
    "fget",
    "fun",
    "func",
    "pyfunc",
    "args",
    "keywords",
    "jvp",
    "fwd",
    "bwd",
)


class NotDescribable(Exception):
    """A value is the user's own, or could differ from another that has the same description."""


def _is_ours(module: str | None) -> bool:
    return f"{module}.".startswith("zijax.")


def _function_of(program: Any) -> Any:
    return getattr(program, "__dict__", {}).get("function")


def _data(value: Any, describe: Callable[[Any], str]) -> str | None:
    """A number, string, array or container in full, and None for anything else."""
    kind = type(value)
    if kind in _LITERALS:
        return repr(value)
    if kind in _CONTAINERS:
        items = map(describe, value.items() if kind is dict else value)
        return f"{kind.__name__}({','.join(sorted(items) if kind in (set, frozenset) else items)})"
    if (kind is np.ndarray or issubclass(kind, np.generic)) and not value.dtype.hasobject:
        content = hashlib.sha256(value.tobytes()).hexdigest()
        return f"{kind.__name__}({value.dtype},{value.shape},{content})"
    if issubclass(kind, np.dtype):
        return repr(value)
    return None


def _fields(value: Any) -> Any:
    """All that an instance of one of zijax's classes holds."""
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, tuple):
        return tuple(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    bases = [each for each in type(value).__mro__ if each not in (object, abc.ABC)]
    if all(_is_ours(each.__module__) and "__slots__" not in vars(each) for each in bases):
        return vars(value)
    raise NotDescribable(type(value))


class Describer:
    """Describes a program's arguments exactly, and notes which modules define them."""

    def __init__(self) -> None:
        self.modules: set[str] = set()

    def __call__(self, value: Any) -> str:
        if (text := _data(value, self)) is not None:
            return text
        if isinstance(value, jax.tree_util.PyTreeDef):
            return f"node({self(value.node_data())},{self(value.children())})"
        if isinstance(value, type) and (value in _CONTAINERS or value is type(None)):
            return value.__name__
        if type(value) is functools.partial:
            return f"partial({self((value.func, value.args, value.keywords))})"
        if type(value).__module__.startswith("equinox.") and type(value).__name__ == "_Missing":
            return "Missing"  # It stands in a module's structure for a field that is not set.
        if hasattr(value, "__qualname__"):
            return self._name(value)
        return f"{self._name(type(value))}({self(_fields(value))})"

    def _name(self, value: Any) -> str:
        """A function or class of zijax's. A closure cannot be found by its name, and so fails."""
        module = getattr(value, "__module__", "")
        found = sys.modules.get(module) if _is_ours(module) else None
        for name in value.__qualname__.split("."):
            found = getattr(found, name, None)
        # Where `compiled` is a decorator, the name is bound to the function's program.
        if found is not value and _function_of(found) is not value:
            raise NotDescribable(value)
        self.modules.add(module)
        return f"{module}.{value.__qualname__}"


class _Namespace:
    """Describes what a module's names are bound to now, and notes which modules those are from.

    The source settles what a function does, so here it is enough to say which function it is.
    """

    def __init__(self, name: str) -> None:
        self.name, self.modules = name, set[str]()

    def members(self, owner: Any) -> str:
        return "\n".join(
            f"{name}={self(value)}"
            for name, value in list(vars(owner).items())
            if (name == "__call__" or not name.startswith(("__", "_abc_")))
            # A package gains a name for each of its modules that anything imports.
            and not (type(value) is ModuleType and value.__name__ == f"{self.name}.{name}")
        )

    def _origin(self, module: str) -> str:
        """A module's name, with the version of its library."""
        if (library := module.partition(".")[0]) not in _LIBRARIES:
            raise NotDescribable(module)
        if _is_ours(module) and not module.startswith(_NOT_TRACED):
            self.modules.add(module)
        return f"{module}@{getattr(sys.modules.get(library), '__dict__', {}).get('__version__')}"

    def __call__(self, value: Any) -> str:
        if type(value) is FunctionType:
            # A wrapper can copy a function's names, but not its globals.
            home, code = self._origin(value.__globals__.get("__name__", "")), value.__code__
            inner = self(value.__wrapped__) if hasattr(value, "__wrapped__") else ""  # pyright: ignore[reportFunctionMemberAccess]
            return f"{home}.{code.co_qualname}:{code.co_firstlineno}({inner})"
        if (text := _data(value, self)) is not None:
            return text
        if isinstance(value, ModuleType):
            return self._origin(value.__name__)
        if isinstance(value, type):
            return f"{self._origin(value.__module__)}.{value.__qualname__}"
        if type(value).__module__.startswith(_BINDERS):
            return f"{self._origin(value.__module__)}.{value.__name__}"
        kind = self(type(value))
        if type(value).__module__.startswith(_NOT_TRACED):
            return f"{kind}({self(_function_of(value))})"
        if type(value).__module__ == "typing":  # An alias, which only annotations use.
            return kind
        if _is_ours(type(value).__module__):
            return f"{kind}({self(_fields(value))})"
        if isinstance(value, jax.Array):
            return self(np.asarray(value))
        if isinstance(value, eqx.Module) and hasattr(value, "__wrapped__"):
            return f"{kind}({self(value.__wrapped__)})"  # pyright: ignore[reportAttributeAccessIssue]
        held = [self(getattr(value, name)) for name in _INNER if hasattr(value, name)]
        return f"{kind}({getattr(value, '__name__', '')},{held})"


def describe_arithmetic() -> dict[str, str | None]:
    """Which functions the libraries' names are bound to. None if one of them is the user's own."""

    def origin(value: Any) -> tuple[str, str]:
        if type(value) is FunctionType:
            return value.__globals__.get("__name__", ""), value.__code__.co_qualname
        home = getattr(value, "__module__", None) or type(value).__module__
        return home, getattr(value, "__name__", "")

    described = {}
    for name in _ARITHMETIC:
        found = {key: origin(v) for key, v in list(vars(sys.modules[name]).items()) if callable(v)}
        libraries = {home.partition(".")[0] for home, _ in found.values()}
        is_clean = libraries <= {*_LIBRARIES, "ml_dtypes"}
        described[name] = repr(found) if is_clean else None
    return described


def describe_modules(names: Iterable[str]) -> dict[str, str | None]:
    """The constants, functions and methods of some modules, and of all those that they use.

    A program holds their values as they were when it was traced, which after a monkeypatch are not
    those of the source. A module into which the user's code has been put has None.
    """
    described, waiting = {}, set(names)
    while waiting:
        namespace = _Namespace(name := waiting.pop())
        module = sys.modules[name]
        classes = [
            each
            for each in list(vars(module).values())
            if isinstance(each, type) and each.__module__ == name
        ]
        try:
            described[name] = "\n".join(map(namespace.members, [module, *classes]))
        except NotDescribable:
            described[name] = None
        waiting |= namespace.modules - described.keys()
    return described
