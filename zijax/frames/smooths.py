"""A formula's `s()` and `te()`: what they ask for, what they learn, and their columns.

Each margin's roughness is a weighted sum of its squared coefficients, and so is that of a tensor
product in any one direction. At a given smoothness, a smooth is therefore a ridge penalty.
"""

import functools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.errors import InputError, require_choice
from zijax.frames.categories import Coding
from zijax.frames.limits import check_coefficients, check_memory
from zijax.frames.smooth_bases import Margin, distinct_values, margin_through
from zijax.terms.spreads import triangle

_DEFAULT_SIZES = {"s": 10, "te": 5}
_DEFAULT_BASES = {"s": "thin_plate", "te": "cubic"}
_FEWEST_KNOTS, _MOST_MARGINS = 3, 4
_QUARTILES = (0, 0.25, 0.75, 1)
_LEAST_SPREAD = 2e-6  # Of a covariate's range, for its middle half. Rounding hides a curve in less.

_FROM_MGCV = {
    "bs": "mgcv's 'tp', 'cr' and 'cc' are basis='thin_plate', 'cubic' and 'cyclic', and its 're' "
    "is a group term such as (1 | g).",
    "fx": "An unpenalised spline is cr(x, df=5), or cc(x, df=4) if it is cyclic.",
    "df": "k= sets the size of the basis, and the data choose how much of it is used.",
}


class SmoothCall(NamedTuple):
    """The value of `s(...)` or `te(...)` in a formula. Options have an entry for each covariate."""

    function: str
    covariates: tuple[Any, ...]
    sizes: tuple[int | None, ...]
    bases: tuple[str, ...]
    periods: tuple[float | None, ...]
    by: Any


def _for_each(value: Any, count: int, argument: str) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple):
        return (value,) * count
    if len(value) != count:
        raise InputError(f"{argument}= takes one value, or one for each of the {count} covariates.")
    return tuple(value)


def _mark(
    function: str,
    *covariates: Any,
    k: Any = None,
    basis: Any = None,
    period: Any = None,
    by: Any = None,
    **unknown: Any,
) -> SmoothCall:
    for name in unknown:
        advice = _FROM_MGCV.get(name, "Its options are k=, basis=, period= and by=.")
        raise InputError(f"{function}() has no {name}=. {advice}")
    count = len(covariates)
    if function == "s" and count != 1:
        raise InputError(
            "s() takes one covariate, and then options by name, as in s(x, k=5). A surface is "
            "te(x, z)."
        )
    if not 1 <= count <= _MOST_MARGINS:
        raise InputError(f"te() takes up to {_MOST_MARGINS} covariates, as in te(x, z).")
    basis = _DEFAULT_BASES[function] if basis is None else basis
    given = {"k": k, "basis": basis, "period": period}
    sizes, bases, periods = (_for_each(value, count, name) for name, value in given.items())
    for size in (size for size in sizes if size is not None):
        if not (isinstance(size, numbers.Integral) and size >= _FEWEST_KNOTS):  # pyright: ignore[reportOperatorIssue]
            raise InputError(f"k= must be a whole number of at least {_FEWEST_KNOTS}, not {k!r}.")
    for each in bases:
        require_choice(each, ("thin_plate", "cubic", "cyclic"), "basis")
    for length in (length for length in periods if length is not None):
        if not (isinstance(length, numbers.Real) and 0 < float(length) < math.inf):
            raise InputError(f"period= is the length of a cycle, such as 24, not {period!r}.")
    if period is not None and "cyclic" not in bases:
        raise InputError("period= goes with basis='cyclic'.")
    return SmoothCall(function, covariates, sizes, bases, periods, by)


SMOOTH_FUNCTIONS = {name: functools.partial(_mark, name) for name in _DEFAULT_SIZES}


class SmoothInputs(NamedTuple):
    """A smooth's covariates in some rows."""

    covariates: tuple[Float[np.ndarray, " n"], ...]
    by: np.ndarray | None
    """Numbers that multiply the curve, or each row's place among the levels of a factor."""


def tensor_product(margins: Sequence[Margin], covariates: Sequence[np.ndarray]) -> np.ndarray:
    """(rows, functions): each product of one function from every margin, the last fastest."""
    products, *others = (each.at(x) for each, x in zip(margins, covariates, strict=True))
    for values in others:
        products = (products[:, :, None] * values[:, None, :]).reshape(len(values), -1)
    return products


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """One curve or surface, or one for each level of a factor, which share a basis."""

    margins: tuple[Margin, ...]
    coding: Coding | None
    """Of a factor in `by=`."""
    centres: Float[np.ndarray, " width"] | None
    """The functions' means, which are taken off with the constant, so that the curve averages 0.
    A curve that multiplies a number keeps its level, and has None."""
    roots: Float[np.ndarray, "curves width width"]
    """For each curve, the triangle R whose RᵀR is the mean product of its columns."""

    @property
    def _kept(self) -> slice:
        return slice(0 if self.centres is None else 1, None)

    @property
    def roughness(self) -> Float[np.ndarray, "margins width"]:
        """For each margin, the weight of each coefficient in the roughness along it."""
        grids = np.meshgrid(*(each.roughness for each in self.margins), indexing="ij")
        return np.array([grid.ravel()[self._kept] for grid in grids])

    @property
    def curve_labels(self) -> tuple[str, ...]:
        """What follows the term's name in the name of each curve."""
        return ("",) if self.coding is None else self.coding.labels(False)

    @property
    def labels(self) -> tuple[str, ...]:
        """What follows the term's name in the name of each column."""
        numbers = range(1, self.roughness.shape[1] + 1)
        return tuple(f"{curve}[{number}]" for curve in self.curve_labels for number in numbers)

    def basis(self, covariates: Sequence[np.ndarray]) -> Float[np.ndarray, "n width"]:
        """The functions that one curve is a sum of."""
        functions = tensor_product(self.margins, covariates)[:, self._kept]
        return functions if self.centres is None else functions - self.centres

    def multipliers(self, inputs: SmoothInputs) -> list[np.ndarray]:
        """What multiplies each curve in each row."""
        if inputs.by is None:
            return [np.ones(len(inputs.covariates[0]))]
        if self.coding is None:
            return [inputs.by]
        return [inputs.by == code for code in range(len(self.coding.levels))]

    def columns(self, inputs: SmoothInputs) -> np.ndarray:
        """Each curve's columns in turn."""
        basis = self.basis(inputs.covariates).T.copy()
        return np.concatenate([basis * each for each in self.multipliers(inputs)]).T


def _period_of(x: np.ndarray) -> float:
    """Whole numbers, such as months, take one more step to come round. Others close their range."""
    values = np.unique(x)
    if len(values) > 1 and (values == values.round()).all():
        return float(np.ptp(values) + np.diff(values).min())
    return float(np.ptp(values)) or 1.0


def _learn_margin(call: SmoothCall, place: int, x: np.ndarray, subject: str) -> Margin:
    basis, (least, *quartiles, most) = call.bases[place], np.quantile(np.unique(x), _QUARTILES)
    if basis != "cyclic" and np.ptp(quartiles) < _LEAST_SPREAD * (most - least):
        raise InputError(
            f"A covariate of {subject} runs from {least:g} to {most:g}, with most of its values in "
            "a sliver of that, where no curve can bend. Check for codes of missing values, or take "
            "its log."
        )
    period = float(call.periods[place] or _period_of(x)) if basis == "cyclic" else None
    distinct, size = distinct_values(x, period), call.sizes[place]
    count = f"{len(distinct):,} distinct value{'s' * (len(distinct) != 1)}"
    if len(distinct) < _FEWEST_KNOTS:
        raise InputError(
            f"A covariate of {subject} has {count}, and a curve needs {_FEWEST_KNOTS}. Use it as "
            "it is, or give it to a smooth as by=."
        )
    if size is not None and size > len(distinct):
        raise InputError(f"A covariate of {subject} has {count}, so k= cannot be {size:,}.")
    size = size or min(_DEFAULT_SIZES[call.function], len(distinct))
    return margin_through(distinct, size, period, thin_plate=basis == "thin_plate")


def learn_smooth(
    call: SmoothCall,
    inputs: SmoothInputs,
    coding: Coding | None,
    weights: np.ndarray | None,
    subject: str,
) -> SmoothTerm:
    """The smooth whose knots and centres come from some rows."""
    rows, curves = len(inputs.covariates[0]), 1 if coding is None else len(coding.levels)
    width = curves * math.prod(size or _DEFAULT_SIZES[call.function] for size in call.sizes)
    cause = f"Give {subject} a smaller k={' or fewer levels in by=' * (curves > 1)}."
    check_coefficients(width, cause)
    check_memory(rows, [width], cause)

    margins = tuple(_learn_margin(call, *each, subject) for each in enumerate(inputs.covariates))
    shares = np.full(rows, 1 / rows) if weights is None else weights / weights.sum()
    basis, centres = tensor_product(margins, inputs.covariates), None
    if inputs.by is None or coding is not None:
        centres = shares @ basis[:, 1:]
        basis = basis[:, 1:] - centres
    smooth = SmoothTerm(margins, coding, centres, np.empty((0, 0, 0)))
    scales = (np.sqrt(shares) * each for each in smooth.multipliers(inputs))
    roots = [triangle(basis[each != 0] * each[each != 0, None]) for each in scales]
    return replace(smooth, roots=np.array(roots))
