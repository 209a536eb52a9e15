"""`Groups`: the group terms of `solve`, and their place in a problem."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from zijax.engine.arguments import by_part
from zijax.engine.exporting import exportable
from zijax.engine.mixed.crossing import check_crossing
from zijax.engine.problem import Problem
from zijax.errors import InputError
from zijax.models.arguments import as_array
from zijax.models.base import Model
from zijax.terms.designs import Grouped
from zijax.terms.structure import Structure

Correlated = Literal["within_parts", "all", "none"]

_INTERCEPT = object()  # Stands for None, which `by_part` leaves out.


def _number_of_levels(levels: Any) -> int:
    try:
        count = operator.index(levels)
    except TypeError:
        count = 0
    if isinstance(levels, bool) or not 1 <= count < 2**31:
        raise InputError(
            f"levels must be a whole number of at least 1 that is known under jit, not {levels!r}."
        )
    return count


@exportable
class Groups(eqx.Module):
    """One grouping factor for `solve`, with the effects that vary by its levels. It is a pytree.

    The effects run in the order of the model's parts, and then of each design's columns.

    Args:
        codes: Each row's level, as an integer from 0 to `levels` − 1. It may be traced.
        levels: The number of levels, as a Python integer. A level may have no rows.
        designs: For each part that varies, a (rows, effects) matrix, or None for an intercept.
            Include a column of ones in a matrix for an intercept. By default the base part has one.
        correlated: Which effects are correlated: `"within_parts"`, `"all"` or `"none"`.

    Examples:
        The counterpart of `y ~ x + (1 | site)`, where the sites' standard deviation is 0.5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> site, x = np.arange(600) % 60, rng.uniform(-1, 1, 600)
        >>> y = rng.poisson(np.exp(1 + x + rng.normal(0, 0.5, 60)[site]))
        >>> X = np.column_stack([np.ones(600), x])
        >>> solution = zj.solve(y, X, inflation="none", groups=zj.Groups(site, 60))
        >>> print(np.asarray(solution.sd[0]).round(1), solution.modes[0].shape)
        [0.5] (60, 1)
    """

    codes: ArrayLike
    levels: int = eqx.field(static=True, converter=_number_of_levels)
    designs: Mapping[str, ArrayLike | None] | None = None
    correlated: Correlated = eqx.field(static=True, default="within_parts")

    def __check_init__(self) -> None:
        if not (isinstance(self.correlated, str) and self.correlated in get_args(Correlated)):
            raise InputError(
                f'correlated= takes "within_parts", "all" or "none", not {self.correlated!r}.'
            )


def _checked_codes(
    factor: Groups, count: int, name: str
) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
    """Codes that are all in range, as the gathers are promised; and which were so already."""
    codes = factor.codes if isinstance(factor.codes, jax.Array) else np.asarray(factor.codes)
    if not jnp.issubdtype(codes.dtype, jnp.integer):
        raise InputError(f"The codes of {name} must be integers, not {codes.dtype}.")
    if codes.shape != (count,):
        raise InputError(f"The codes of {name} have shape {codes.shape}; y has {count} rows.")
    narrow = codes.astype(np.int32)
    in_range = (narrow.astype(codes.dtype) == codes) & (narrow >= 0) & (narrow < factor.levels)
    return jnp.where(in_range, narrow, 0), jnp.asarray(in_range)


def _effects(
    model: Model, problem: Problem, factor: Groups, name: str
) -> list[tuple[str, Array | None]]:
    """Each effect's part and column. An intercept has no column."""
    designs = {"base": None} if factor.designs is None else factor.designs
    count = problem.y.shape[0]
    if isinstance(designs, Mapping):
        designs = {part: _INTERCEPT if each is None else each for part, each in designs.items()}
    effects: list[tuple[str, Array | None]] = []
    for part, design in by_part(designs, model.parts, f"designs= of {name}").items():
        if design is _INTERCEPT:
            effects.append((part, None))
            continue
        subject = f"The {part!r} design of {name}"
        matrix = as_array(design, subject).astype(problem.y.dtype)
        if matrix.ndim not in (1, 2) or matrix.shape[0] != count:
            raise InputError(f"{subject} has shape {matrix.shape}; y has {count} rows.")
        effects += [(part, column) for column in jnp.atleast_2d(matrix.T)]
    if not effects:
        raise InputError(f"{name} has no effects. Leave out designs= for an intercept.")
    return effects


def _listed(groups: Any) -> Sequence[Groups]:
    factors = () if groups is None else groups if isinstance(groups, list | tuple) else [groups]
    for other in (each for each in factors if not isinstance(each, Groups)):
        raise InputError(
            f"groups= takes zj.Groups(codes, levels) or a list of them, not {type(other).__name__}."
        )
    return factors


def with_groups(
    model: Model, problem: Problem, groups: Groups | Sequence[Groups] | None
) -> tuple[Problem, Structure | None]:
    """The problem with a term for each effect, and their structure if there are any.

    A row with a wrong code or slope gets a NaN response, and so is invalid if it has weight.
    """
    if not (factors := _listed(groups)):
        return problem, None
    names = [f"groups[{number}]" for number in range(len(factors))]
    terms, owners, blocks, numbers = [], [], [], {}
    is_sound = jnp.ones(problem.weights.shape, bool)
    for number, (factor, name) in enumerate(zip(factors, names, strict=True)):
        codes, in_range = _checked_codes(factor, problem.y.shape[0], name)
        is_sound &= in_range
        for part, column in _effects(model, problem, factor, name):
            if column is not None:
                is_sound &= jnp.isfinite(column)
                column = jnp.where(jnp.isfinite(column), column, 0)
            block = {"all": None, "within_parts": part, "none": len(terms)}[factor.correlated]
            blocks.append(numbers.setdefault((number, block), len(numbers)))
            owners.append(number)
            terms.append(Grouped(part, codes, factor.levels, column))
    check_crossing(
        names,
        [owners.count(number) * factor.levels for number, factor in enumerate(factors)],
        " In solve all the rows count as linked, even if factors are nested; in fit they do not.",
    )
    y = jnp.where(is_sound.reshape(-1, *[1] * (problem.y.ndim - 1)), problem.y, jnp.nan)
    structure = Structure(tuple(term.part for term in terms), tuple(owners), tuple(blocks))
    return replace(problem, y=y, groups=tuple(terms)), structure
