"""formulaic's polynomials and splines, with their size checked before any column is built."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.frames.limits import MAX_COEFFICIENTS, check_coefficients, check_memory

MAX_DEGREE = 100
"""Of `poly` and `bs`. Powers overflow soon after, and a B-spline's work grows as its square."""

_SUM_TOLERANCE = 1e-8
"""How far rounding can take the sum of a spline's basis functions from 1."""

_SIZES = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(("cr", "cs", "cc"), ("df", "knots")),
}
"""The arguments that follow `x`, as far as they set the number of columns."""


def _check_size(name: str, x: Any, given: dict[str, Any]) -> None:
    degree, df = (0 if given.get(each) is None else int(given[each]) for each in ("degree", "df"))
    if degree > MAX_DEGREE:
        raise InputError(f"The degree of {name}() is {degree:,}, and the limit is {MAX_DEGREE}.")
    if name in ("cr", "cs") and df == 2 and not given.get("constraints"):
        raise InputError(f"{name}() with df=2 is a straight line. Use the column, or df=3 or more.")
    width = df or degree + len(given.get("knots") or ())
    cause = f"Give {name}() {'a smaller df=' if df else 'fewer knots or a lower degree'}."
    check_coefficients(width, cause)
    check_memory(np.size(x), [width], cause)


def _marking_intercept(basis: Any) -> Any:
    """A cubic spline's functions add up to 1, unless it is constrained, so one is to spare."""
    from formulaic import FactorValues

    if not np.allclose(sum(basis.values()), 1, rtol=0, atol=_SUM_TOLERANCE):
        return basis
    return FactorValues(basis.__wrapped__, spans_intercept=True, drop_field=list(basis)[-1])


def _checked(name: str, transform: Callable[..., Any]) -> Callable[..., Any]:
    def checked(x: Any, *arguments: Any, **keywords: Any) -> Any:
        if np.ndim(x) != 1 and np.shape(x)[1:] != (1,):
            raise InputError(f"{name}() takes one column of numbers.")
        given = dict(zip(_SIZES[name], arguments, strict=False))
        rest = arguments[len(_SIZES[name]) :]
        if repeated := given.keys() & keywords.keys():
            raise InputError(f"{name}() was given {min(repeated)}= twice. It takes one column.")
        sizes = given | keywords
        if np.ndim(sizes.get("degree", 0)) or np.ndim(sizes.get("df", 0)):
            raise InputError(f"{name}() takes one column, and then one number for its size.")
        if isinstance(knots := sizes.get("knots"), Iterable):
            sizes["knots"] = list(itertools.islice(knots, MAX_COEFFICIENTS + 1))
        _check_size(name, x, sizes)
        leading = [sizes.pop(each) for each in given]
        basis = transform(x, *leading, *rest, **sizes)
        return _marking_intercept(basis) if name in ("cr", "cs", "cc") else basis

    checked.__is_stateful_transform__ = True  # pyright: ignore[reportFunctionMemberAccess]
    return checked


def basis_functions() -> dict[str, Callable[..., Any]]:
    """`poly`, `bs`, `cr`, `cs` and `cc`."""
    from formulaic.transforms import TRANSFORMS

    return {name: _checked(name, TRANSFORMS[name]) for name in _SIZES}
