"""The lengths by which the solver measures its predictors.

On a log or logit scale, a move of 1 means the same in any data, and every tolerance relies on
that. A normal mean is in the units of the response, so it is measured in the unit that its family
gives. A link whose tails fall faster than the logit's has a shorter unit. A zero part that must
cancel the log of a minute π₀ keeps its unit, but has far to go, and so takes longer strides.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zijax.engine.totals import Totals, solved_parts, statistic_means
from zijax.families.base import role_of, unit_key
from zijax.models.base import Model

_ORDINARY_LEVEL = 30.0  # A zero part that starts beyond this takes strides in proportion.


class Units(NamedTuple):
    """The unit of each predictor that is not 1. Its methods take NumPy or JAX arrays."""

    of_part: Mapping[str, Any]
    of_coefficient: Any
    """(internal,), or None if every unit is 1, which then costs nothing."""

    def divide(self, moves: Any) -> Any:
        """Internal coefficients, or directions in columns, as numbers of units."""
        return moves if self.of_coefficient is None else moves / self._against(moves)

    def multiply(self, moves: Any) -> Any:
        """The inverse of `divide`."""
        return moves if self.of_coefficient is None else moves * self._against(moves)

    def _against(self, moves: Any) -> Any:
        return self.of_coefficient.reshape(-1, *[1] * (moves.ndim - 1))


NO_UNITS = Units({}, None)


def _by_coefficient(
    model: Model, totals: Totals, free: Bool[Array, " p"], lengths: Mapping[str, Array]
) -> Float[Array, " p"]:
    """Each coefficient's length: its part's, or 1 if it is idle or its part has none."""
    parts = solved_parts(model, totals)
    each = [jnp.full_like(totals.columns[part], lengths.get(part, 1)) for part in parts]
    joined = jnp.concatenate(each)
    return jnp.where(free & jnp.isfinite(joined), joined, 1)


def part_units(model: Model, totals: Totals) -> dict[str, Array]:
    """The units that the model's start declares."""
    start = model.start(statistic_means(totals))
    return {part: start[unit_key(part)] for part in model.parts if unit_key(part) in start}


def find_units(model: Model, totals: Totals, free: Bool[Array, " p"]) -> Units:
    """Each part's unit, and each coefficient's."""
    units = part_units(model, totals)
    return Units(units, _by_coefficient(model, totals, free, units)) if units else NO_UNITS


def find_strides(model: Model, totals: Totals, free: Bool[Array, " p"]) -> Float[Array, " p"]:
    """For each coefficient, the number of units that a step counts as a length of 1."""
    start = model.start(statistic_means(totals))
    strides = {
        part: jnp.maximum(jnp.abs(start[part]) / _ORDINARY_LEVEL, 1)
        for part in model.parts
        if role_of(part) == "zero"
    }
    return _by_coefficient(model, totals, free, strides)
