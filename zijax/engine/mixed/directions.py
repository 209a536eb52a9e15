"""The chain rule from the rows' predictors to the parameters, when the effects move with them.

The parameters are the coefficients and then θ. A change in one of them moves a predictor through X,
and through the effects. Arrays here have a first axis of parameters.
"""

import itertools
import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.numerics.arrays import matmul
from zijax.numerics.fusion import in_one_loop
from zijax.terms.factors import ByFactor
from zijax.terms.rows import ByPair, ByPart, Rows


def with_part(second: ByPair, part: str) -> dict[str, Array]:
    """One row of a symmetric matrix that is kept by pairs of parts."""
    return {b if a == part else a: each for (a, b), each in second.items() if part in (a, b)}


def add(left: ByFactor, right: ByFactor) -> ByFactor:
    return tuple(a + b for a, b in zip(left, right, strict=True))


def weighted_sum(weights: Mapping[Any, Array], values: Mapping[Any, Array]) -> Array:
    """Σ weight × value, over the keys of the weights."""
    return reduce(operator.add, (weight * values[key] for key, weight in weights.items()))


def along(shift: Float[Array, " p"], changes: Float[Array, "p ..."]) -> Array:
    """The change in something, to first order, for a shift in the parameters."""
    return matmul(shift, changes.reshape(len(changes), -1)).reshape(changes.shape[1:])


def inner_products(rows: Rows, left: ByFactor, right: ByFactor) -> Float[Array, "p p"]:
    """For each pair of parameters, a sum over all the other axes. `rows` know the quickest way."""

    def product(a: Array, b: Array) -> Array:
        # Stored, or XLA would work out each line once for each of its partners.
        a, b = (in_one_loop(each).reshape(len(each), -1) for each in (a, b))
        return jax.vmap(rows.sum_rows, (None, 0))(b, a)

    return reduce(operator.add, itertools.starmap(product, zip(left, right, strict=True)))


def plus_transpose(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return matrix + matrix.T


def through_designs(rows: Rows, values: ByPart, *rest: Float[Array, "t n"]) -> Float[Array, "p n"]:
    """Each row's share of Xᵀr, followed by any `rest`, which stands for θ."""
    return jnp.concatenate(
        [*(term.columns * values[term.part] for term in rows.dense_terms), *rest]
    )


class PredictorSlopes(NamedTuple):
    """J, the derivative of each row's predictors in the parameters."""

    rows: Rows
    through_effects: dict[str, Float[Array, "p n"]]
    """For each part that varies, J less the part's own X."""

    @property
    def _no_variances(self) -> Float[Array, "t n"]:
        return jnp.zeros_like(
            next(iter(self.through_effects.values()))[sum(self.rows.widths.values()) :]
        )

    def direct(self, values: ByPart) -> Float[Array, "p n"]:
        """As `chain`, with the effects held still."""
        return through_designs(self.rows, values, self._no_variances)

    def chain(self, values: ByPart) -> Float[Array, "p n"]:
        """The derivatives of something in each row, given those in the predictors."""
        return self.direct(values) + weighted_sum(self.through_effects, values)

    def hessian(self, second: ByPair) -> Float[Array, "p p"]:
        """ΣJᵀWJ over the rows."""
        total = jnp.pad(self.rows.cross_products(second), (0, len(self._no_variances)))
        for part, move in self.through_effects.items():
            own = with_part(second, part)
            half = self.direct(own) + weighted_sum(self.through_effects, own) / 2
            total += plus_transpose(inner_products(self.rows, (move,), (half,)))
        return total
