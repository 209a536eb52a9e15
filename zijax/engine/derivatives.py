"""The log-likelihood, score and observed information.

Autodiff works on the few predictors of each row. The chain rule to the coefficients is then one
XᵀWZ product for each pair of parts.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zijax.engine.rows import Rows, sum_over_chunks
from zijax.families.base import Distribution, Predictors, Values

PartPairs = dict[tuple[str, str], Values]


class Evaluation(NamedTuple):
    """The log-likelihood less its constant, and its derivatives. Additive over rows."""

    value: Float[Array, ""]
    score: Float[Array, " p"]
    information: Float[Array, "p p"]


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision; a GPU would round float32 inputs to ten bits."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def row_derivatives(
    model: Distribution, y: Values, at: Predictors
) -> tuple[Values, dict[str, Values], PartPairs]:
    """Each row's log-kernel, and its first and second derivatives in the predictors.

    Second derivatives are keyed by pairs of parts in the model's order. The predictors must have
    one element for each row.
    """

    def slopes_given(name: str, wanted: tuple[str, ...]) -> Callable:
        def total(free: dict[str, Values]) -> tuple[Values, Values]:
            values = model.log_kernel(y, {**at, **free})
            return values.sum(), values

        # Rows are independent, so the gradient of the sum holds each row's own derivative.
        return lambda x: jax.grad(total, has_aux=True)({**{k: at[k] for k in wanted}, name: x})

    parts = model.parts
    values, first, second = jnp.zeros(()), {}, {}
    for index, name in enumerate(parts):
        # Seeding one predictor at a time leaves the others' tangents as symbolic zeros.
        slopes, curvatures, kernel = jax.jvp(
            slopes_given(name, parts[index:]), (at[name],), (jnp.ones_like(at[name]),), has_aux=True
        )
        if index == 0:
            values, first = kernel, slopes
        second.update({(name, other): curvatures[other] for other in parts[index:]})
    return values, first, second


def split_coefficients(coefficients: Array, widths: Mapping[str, int]) -> dict[str, Array]:
    """Cut the last axis into parts of the given widths, in order."""
    pieces, position = {}, 0
    for part, width in widths.items():
        pieces[part] = coefficients[..., position : position + width]
        position += width
    return pieces


def part_widths(model: Distribution, rows: Rows) -> dict[str, int]:
    """The number of coefficients in each part, in the model's order."""
    return {part: rows.designs[part].shape[-2] for part in model.parts}


def predictors(model: Distribution, chunk: Rows, coefficients: Float[Array, " p"]) -> Predictors:
    """The predictors of one chunk."""
    at = {} if chunk.trials is None else {"trials": chunk.trials}
    for part, beta in split_coefficients(coefficients, part_widths(model, chunk)).items():
        linear = matmul(beta, chunk.designs[part])
        at[part] = linear + chunk.offsets[part] if part in chunk.offsets else linear
    return at


def weigh(weights: Values, values: Values) -> Values:
    """weights × values, where a row of zero weight gives 0 even if its value is not finite."""
    return jnp.where(weights == 0, 0, weights * values)


def _evaluate_chunk(model: Distribution, chunk: Rows, coefficients: Array) -> Evaluation:
    values, first, second = row_derivatives(model, chunk.y, predictors(model, chunk, coefficients))
    designs, weights = chunk.designs, chunk.weights
    blocks = {}
    for (left, right), curvature in second.items():
        block = matmul(designs[left], (designs[right] * weigh(weights, curvature)).T)
        blocks[right, left], blocks[left, right] = block.T, block
    parts = model.parts
    return Evaluation(
        value=weigh(weights, values).sum(),
        score=jnp.concatenate([matmul(designs[k], weigh(weights, first[k])) for k in parts]),
        information=-jnp.block([[blocks[left, right] for right in parts] for left in parts]),
    )


def evaluate(
    model: Distribution,
    rows: Rows,
    coefficients: Float[Array, " p"],
    used: Int[Array, ""] | int | None = None,
) -> Evaluation:
    """One pass over the data."""
    return sum_over_chunks(lambda chunk: _evaluate_chunk(model, chunk, coefficients), rows, used)
