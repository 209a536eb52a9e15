"""The log-likelihood, score and observed information.

Autodiff works on the few predictors of each row. The chain rule to the coefficients is then one
XᵀWZ product for each pair of parts.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zijax.engine.rows import Rows, sum_over_chunks
from zijax.families.base import Distribution, Predictors, role_of
from zijax.numerics.elementary import Values
from zijax.numerics.fusion import in_one_loop

Cut = TypeVar("Cut", bound=Any)  # A NumPy or a JAX array.
PartPairs = dict[tuple[str, str], Values]
RowDerivatives = tuple[Values, dict[str, Values], PartPairs]
Product = Callable[[Rows, str, str, Values], Array]
"""Forms XᵀWZ, given a chunk, two parts and the diagonal of W."""


class Evaluation(NamedTuple):
    """The log-likelihood less its constant, and its derivatives. Additive over rows."""

    value: Float[Array, ""]
    score: Float[Array, " p"]
    information: Float[Array, "p p"]


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision; a GPU would round float32 inputs to ten bits."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _row_slopes(
    model: Distribution, y: Values, at: Predictors, wanted: Sequence[str]
) -> tuple[dict[str, Values], Values]:
    """Each row's derivative in each wanted predictor, and its log-kernel."""

    def kernel(free: Predictors) -> Values:
        return model.log_kernel(y, {**at, **free})

    slopes, values = {}, jnp.zeros(())
    for name in (name for name in wanted if at[name].ndim == 0):
        values, slopes[name] = jax.jvp(kernel, ({name: at[name]},), ({name: _ones(at[name])},))
    if varying := {name: at[name] for name in wanted if at[name].ndim > 0}:
        # Rows are independent, so the gradient of their sum holds each row's own derivative.
        values, pull_back = jax.vjp(kernel, varying)
        slopes.update(pull_back(_ones(values))[0])
    return slopes, values


def _ones(like: Values) -> Values:
    return jnp.ones(like.shape, like.dtype)


def row_derivatives(model: Distribution, y: Values, at: Predictors) -> RowDerivatives:
    """Each row's log-kernel, and its first and second derivatives in the predictors.

    Second derivatives are keyed by pairs of parts in the model's order. A predictor is a scalar
    or has one element for each row; work that depends on scalars alone is done once.
    """
    position = model.parts.index
    order = sorted(model.parts, key=lambda name: at[name].ndim)
    values, first, second = jnp.zeros(()), {}, {}
    for index, name in enumerate(order):
        # Seeding one predictor at a time leaves the others' tangents as symbolic zeros.
        slopes, curvatures, kernel = jax.jvp(
            lambda x, name=name, index=index: _row_slopes(model, y, {**at, name: x}, order[index:]),
            (at[name],),
            (_ones(at[name]),),
            has_aux=True,
        )
        if index == 0:
            values, first = kernel, slopes
        for other, curvature in curvatures.items():
            second[min(name, other, key=position), max(name, other, key=position)] = curvature
    return values, first, second


def split_coefficients(coefficients: Cut, widths: Mapping[str, int]) -> dict[str, Cut]:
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
        design = chunk.designs[part]
        linear = beta[0] * design[0, 0] if part in chunk.constant else matmul(beta, design)
        at[part] = linear + chunk.offsets[part] if part in chunk.offsets else linear
    return at


def weigh(weights: Values, values: Values) -> Values:
    """weights × values, where a row of zero weight gives 0 even if its value is not finite."""
    return jnp.where(weights == 0, 0, weights * values)


def _weighted_product(chunk: Rows, left: str, right: str, curvature: Values) -> Array:
    return matmul(chunk.designs[left], (chunk.designs[right] * curvature).T)


def weigh_derivatives(chunk: Rows, derivatives: RowDerivatives) -> RowDerivatives:
    """Each row's derivatives times its weight."""
    return in_one_loop(jax.tree.map(lambda leaf: weigh(chunk.weights, leaf), derivatives))


def sum_derivatives(
    model: Distribution,
    chunk: Rows,
    weighted: RowDerivatives,
    product: Product = _weighted_product,
) -> Evaluation:
    """The chain rule from the predictors to the coefficients, summed over one chunk."""
    (values, first, second), blocks = weighted, {}
    for (left, right), curvature in second.items():
        block = product(chunk, left, right, curvature)
        blocks[right, left], blocks[left, right] = block.T, block
    parts = model.parts
    return Evaluation(
        value=values.sum(),
        score=jnp.concatenate([matmul(chunk.designs[part], first[part]) for part in parts]),
        information=-jnp.block([[blocks[left, right] for right in parts] for left in parts]),
    )


def least_curvature(dtype: Any) -> float:
    """The least curvature of a row in a zero part, over its squared slope: 1e-10 in float64."""
    return float(jnp.finfo(dtype).eps) ** 0.64


def _with_least_curvature(derivatives: RowDerivatives) -> RowDerivatives:
    """Keep some curvature in the rows that a zero part fits so badly that their loss is straight.

    Such rows can pull equally both ways, and leave a plateau with a finite maximum. Without this
    it would look like a run to infinity, on which each row's slope vanishes with its curvature.
    """
    values, first, second = derivatives
    for part in (part for part in first if role_of(part) == "zero"):
        least, own = least_curvature(values.dtype) * first[part] ** 2, second[part, part]
        second = second | {(part, part): jnp.where(jnp.abs(own) < least, -least, own)}
    return values, first, second


def evaluate_chunk(
    model: Distribution,
    chunk: Rows,
    coefficients: Float[Array, " p"],
    product: Product = _weighted_product,
) -> Evaluation:
    """The sums over one chunk."""
    per_row = row_derivatives(model, chunk.y, predictors(model, chunk, coefficients))
    weighted = weigh_derivatives(chunk, _with_least_curvature(per_row))
    return sum_derivatives(model, chunk, weighted, product)


def evaluate(
    model: Distribution,
    rows: Rows,
    coefficients: Float[Array, " p"],
    used: Int[Array, ""] | int | None = None,
) -> Evaluation:
    """One pass over the data."""
    return sum_over_chunks(lambda chunk: evaluate_chunk(model, chunk, coefficients), rows, used)
